"""Assess the steps of a study: their base cases, then their outages, then remedies that hold after those.

No step starts from another's solution, and the plan alone decides which outages are bounded together. So the
result is the same however the work is shared out.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

from gridwatch.bounds.outages.analysis import ContingencyAnalysis
from gridwatch.bounds.result import OutageBounds
from gridwatch.dispatch.remedy.result import Remedy
from gridwatch.errors import InputError
from gridwatch.network.contingency import Contingency, Criterion
from gridwatch.security.assess import NO_DATA, assess, remedy_for
from gridwatch.security.result import CaseResult, Verdict
from gridwatch.security.step import Case, Step
from gridwatch.security.step_result import StepResult
from gridwatch.security.verdict import judge_outages, whole_step
from gridwatch.study.plan import Plan

if TYPE_CHECKING:
    from gridwatch.dispatch.reserve import Reserve

Item = TypeVar("Item")
Result = TypeVar("Result")
_Place = tuple[int, int]  # of a step in the study, and of a case in the step

_PARCELS = 256  # of outages in a study, where it has enough: work for a cluster, however few the steps
_LEAST_IN_A_PARCEL = 32  # they are much quicker together


class Sharing(Protocol):
    """Gets `work` done on some items at a time, and gives one result for each item, in order."""

    def __call__(
        self, work: Callable[[Plan, Sequence[Item]], list[Result]], plan: Plan, items: Sequence[Item]
    ) -> list[Result]: ...


@dataclass(frozen=True, eq=False)
class StudiedStep:
    result: StepResult
    remedy: Remedy | None = None
    reserve: "Reserve | None" = None


class _Parcel(NamedTuple):
    place: _Place
    case: Case
    base: CaseResult
    contingencies: Sequence[Contingency]
    informed: bool


def _in_place(
    work: Callable[[Plan, Sequence[Item]], list[Result]], plan: Plan, items: Sequence[Item]
) -> list[Result]:
    return work(plan, items)


def assess_steps(plan: Plan, share: Sharing = _in_place) -> list[StudiedStep]:
    bare = replace(plan, steps=())  # it goes with every task
    studied = share(_base_cases, bare, plan.steps)
    if plan.options.criterion is None:
        return studied
    parcels = list(_parcels([each.result for each in studied], plan.options.criterion))
    outages: defaultdict[_Place, tuple[OutageBounds, ...]] = defaultdict(tuple)
    for parcel, found in zip(parcels, share(_outages, bare, parcels), strict=True):
        outages[parcel.place] += found
    studied = [replace(each, result=_whole(row, each.result, outages)) for row, each in enumerate(studied)]
    if not (plan.request.remedy and plan.request.remedy_after_outages):
        return studied
    unsafe = [each.result for each in studied if _needs_remedy(each.result)]
    remedies = dict(zip(unsafe, share(_remedies_after_outages, bare, unsafe), strict=True))
    return [replace(each, remedy=_better(each.remedy, remedies.get(each.result))) for each in studied]


def _base_cases(plan: Plan, steps: Sequence[Step]) -> list[StudiedStep]:
    return [_study(plan, step) for step in steps]


def _study(plan: Plan, step: Step) -> StudiedStep:
    result, request = assess(step, plan.options), plan.request
    if not result.advisable:
        return StudiedStep(result)
    wanted = request.remedy and _needs_remedy(result)
    remedy = remedy_for(result, plan.flexibility, plan.options) if wanted else None
    return StudiedStep(result, remedy, _reserve(plan, step) if request.reserve else None)


def _needs_remedy(result: StepResult) -> bool:
    return result.advisable and result.verdict is not Verdict.SAFE


def _parcels(results: Sequence[StepResult], criterion: Criterion) -> Iterator[_Parcel]:
    for_each = math.ceil(_PARCELS / sum(len(result.cases) for result in results))
    for row, result in enumerate(results):
        for number, (case, base) in enumerate(zip(result.step.cases, result.cases, strict=True)):
            every = criterion.contingencies(case.network)
            size = max(math.ceil(len(every) / for_each), _LEAST_IN_A_PARCEL)
            for at in range(0, len(every), size):
                yield _Parcel(
                    (row, number), case, base, every[at : at + size], not result.evidence.beyond_data
                )


def _outages(plan: Plan, parcels: Sequence[_Parcel]) -> list[tuple[OutageBounds, ...]]:
    found = []
    for (case, base), own in groupby(parcels, lambda parcel: (parcel.case, parcel.base)):
        analysis = ContingencyAnalysis(case.network, case.injections, plan.options, base)
        for *_, some, informed in own:
            found.append(
                tuple(analysis.bound(some) if informed else (analysis.left_out(c, NO_DATA) for c in some))
            )
    return found


def _whole(row: int, base: StepResult, outages: Mapping[_Place, tuple[OutageBounds, ...]]) -> StepResult:
    cases = [judge_outages(found, outages[row, at], base.evidence) for at, found in enumerate(base.cases)]
    return whole_step(base, cases)


def _remedies_after_outages(plan: Plan, results: Sequence[StepResult]) -> list[Remedy]:
    return [remedy_for(result, plan.flexibility, plan.options, after_outages=True) for result in results]


def _better(for_base: Remedy | None, after_outages: Remedy | None) -> Remedy | None:
    return after_outages.or_else(for_base) if after_outages else for_base


def _reserve(plan: Plan, step: Step) -> "Reserve":
    """Of the state that needs most. That it cannot be had is no reason to lose the rest of the study."""
    from gridwatch.dispatch.reserve import Reserve, reserve

    networks = [case.network for case in step.cases]
    for generator in plan.taken_over:
        networks = [network.with_generator(generator, p_min=0.0, p_max=0.0) for network in networks]
    try:
        found = [
            reserve(network, case.injections) for network, case in zip(networks, step.cases, strict=True)
        ]
    except InputError as error:
        return Reserve(reason=error.cause)
    return max(
        found, key=lambda one: (bool(one.reason), one.total.up_mw + one.total.down_mw if one.total else 0)
    )

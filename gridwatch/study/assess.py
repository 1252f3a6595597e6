"""Assess the steps of a study. This is what the workers run.

No step starts from another's solution, so the result is the same however the steps are shared out.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from gridwatch.dispatch.remedy.result import Remedy
from gridwatch.errors import InputError
from gridwatch.security.assess import assess, remedy_for
from gridwatch.security.result import StepResult, Verdict
from gridwatch.security.step import Step
from gridwatch.study.plan import Plan

if TYPE_CHECKING:
    from gridwatch.dispatch.reserve import Reserve


@dataclass(frozen=True, eq=False)
class StudiedStep:
    result: StepResult
    remedy: Remedy | None = None
    reserve: "Reserve | None" = None


def assess_steps(plan: Plan) -> list[StudiedStep]:
    return [_study(plan, step) for step in plan.steps]


def _study(plan: Plan, step: Step) -> StudiedStep:
    result, request = assess(step, plan.options), plan.request
    if not result.advisable:
        return StudiedStep(result)
    needs_remedy = request.remedy and result.verdict is not Verdict.SAFE
    remedy = remedy_for(result, plan.flexibility, plan.options) if needs_remedy else None
    return StudiedStep(result, remedy, _reserve(plan, step) if request.reserve else None)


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

"""Assess the steps of a study. This is what the workers run.

No step starts from another's solution, so the result is the same however the steps are shared out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.injections import Scenario
from gridwatch.bounds.result import Side, Witness
from gridwatch.dispatch.remedy.search import Remedy, find_remedy
from gridwatch.errors import InputError
from gridwatch.monitor.study.plan import Key, Plan, Step
from gridwatch.network.derived import derived
from gridwatch.powerflow.catalogue import Catalogue
from gridwatch.security.assess import assess_network
from gridwatch.security.result import CaseResult, Guarantee, Verdict, worst

if TYPE_CHECKING:
    from gridwatch.dispatch.reserve import Reserve


@dataclass(frozen=True, eq=False)
class Watched:
    """The quantities of a network that have a limit."""

    positions: Ints
    keys: tuple[Key, ...]
    names: tuple[str, ...]
    limits: Floats  # low, high


@dataclass(frozen=True, eq=False)
class State:
    """What is kept of one assessment: only what has a limit, which is a small part of a large grid."""

    watched: Watched
    values: Floats  # nominal, lower, upper
    ranks: Ints  # of the low and the high limit's verdict
    witnesses: Mapping[tuple[Key, Side], Witness]


@dataclass(frozen=True, eq=False)
class StepResult:
    verdict: Verdict
    guarantee: Guarantee
    reason: str | None  # why it is only estimated, or unknown
    states: tuple[State, ...] = ()
    unsupplied: tuple[str, ...] = ()
    unsolvable: Scenario | None = None
    assumptions: tuple[str, ...] = ()
    remedy: Remedy | None = None
    reserve: "Reserve | None" = None
    solved: bool = False  # there was enough input, and the forecast has a power flow


def assess_steps(plan: Plan) -> list[StepResult]:
    return [_assess_step(plan, step) for step in plan.steps]


def _assess_step(plan: Plan, step: Step) -> StepResult:
    if step.blind:
        return StepResult(Verdict.UNKNOWN, "estimated", "no asset has a forecast")
    options = replace(plan.options, settle_all=False)
    found = [assess_network(network, step.injections, options) for network in step.networks]
    verdict = worst(assessment.verdict for assessment in found)
    proven = all(assessment.guarantee == "proven" for assessment in found)
    reason = next((assessment.reason for assessment in found if assessment.reason), None)
    remedy = None
    if step.unbounded:
        verdict, proven = worst([verdict, Verdict.UNKNOWN]), False
        reason = f"{step.unbounded[0]} has neither a forecast nor a capacity"
    elif verdict is not Verdict.SAFE and plan.request.remedy:
        remedy = find_remedy(
            list(zip(step.networks, found, strict=True)), step.injections, plan.controls, plan.options
        )
    return StepResult(
        verdict,
        "proven" if proven else "estimated",
        reason,
        tuple(_state(assessment, trusted=not step.unbounded) for assessment in found),
        unsupplied=tuple(dict.fromkeys(bus for assessment in found for bus in assessment.unsupplied)),
        unsolvable=next((assessment.unsolvable for assessment in found if assessment.unsolvable), None),
        assumptions=tuple(dict.fromkeys(text for assessment in found for text in assessment.assumptions)),
        remedy=remedy,
        reserve=_reserve(plan, step) if plan.request.reserve and not step.unbounded else None,
        solved=not step.unbounded and all(assessment.solved for assessment in found),
    )


def _reserve(plan: Plan, step: Step) -> "Reserve":
    """Of the state that needs most. That it cannot be had is no reason to lose the rest of the study."""
    from gridwatch.dispatch.reserve import Reserve, reserve

    networks = list(step.networks)
    for generator in plan.taken_over:
        networks = [network.with_generator(generator, p_min=0.0, p_max=0.0) for network in networks]
    try:
        found = [reserve(network, step.injections) for network in networks]
    except InputError as error:
        return Reserve(reason=error.cause)
    return max(
        found, key=lambda one: (bool(one.reason), one.total.up_mw + one.total.down_mw if one.total else 0)
    )


def _state(found: CaseResult, trusted: bool) -> State:
    listed = found.catalogue
    watched = derived(listed, "watched", lambda: _watched(listed))
    ranks = found.ranks[:, watched.positions]
    return State(
        watched,
        np.stack([found.nominal, found.lower, found.upper])[:, watched.positions],
        ranks if trusted else np.maximum(ranks, Verdict.UNKNOWN.rank),
        {
            ((listed.kinds[position], listed.elements[position]), side): witness
            for (position, side), witness in found.witnesses.items()
        },
    )


def _watched(listed: Catalogue) -> Watched:
    limits = np.stack([listed.limit_low, listed.limit_high])
    positions = np.flatnonzero(np.isfinite(limits).any(axis=0))
    keys = tuple((listed.kinds[position], listed.elements[position]) for position in positions)
    return Watched(
        positions, keys, tuple(listed.names[position] for position in positions), limits[:, positions]
    )

"""From bounds, witnesses and evidence to the verdict and the guarantee. Nothing later changes either."""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial

import numpy as np

from gridwatch.arrays import Ints
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.result import CaseBounds
from gridwatch.network.derived import derived
from gridwatch.security.result import VERDICTS, CaseResult, StepResult, Verdict, weakest, worst
from gridwatch.security.step import Evidence, Step
from gridwatch.wording import listed

_FACTS = tuple(field.name for field in fields(CaseBounds))


def judge(step: Step, bounds: Sequence[CaseBounds]) -> StepResult:
    """`bounds` has an entry for each of the step's cases."""
    # Most bounds last for many cycles, and then so does their result.
    cases = tuple(
        derived(found, step.evidence, partial(judge_case, found, step.evidence)) for found in bounds
    )
    return StepResult(step, cases, worst(c.verdict for c in cases), weakest(c.guarantee for c in cases))


def judge_case(bounds: CaseBounds, evidence: Evidence) -> CaseResult:
    ranks = _limit_ranks(bounds)
    if evidence.beyond_data:  # the whole range of every asset would break limits for ever, and say nothing
        ranks[:] = Verdict.UNKNOWN.rank
    lack = _lack_of_input(evidence)
    if lack or not (bounds.solved and bounds.meters.agree):
        at_best = Verdict.UNKNOWN
    else:
        at_best = Verdict.UNDECIDED if bounds.doubtful else Verdict.SAFE
    shown = VERDICTS[ranks[:, ~np.isnan(bounds.nominal)].max(initial=0)]
    whole = Verdict.UNKNOWN if bounds.unsupplied or bounds.unsolvable else Verdict.SAFE
    facts = {name: getattr(bounds, name) for name in _FACTS}
    facts["reason"] = "; ".join(filter(None, [lack, bounds.meters.fault, bounds.reason])) or None
    return CaseResult(
        **facts,
        verdict=worst([shown, whole, at_best]),
        guarantee="proven" if bounds.proven and not lack else "estimated",
        ranks=ranks,
        verdicts=np.maximum(ranks.max(axis=0), at_best.rank),
    )


def _lack_of_input(evidence: Evidence) -> str | None:
    if evidence.blind:
        return "no asset has a forecast"
    if evidence.unbounded:
        return f"there is neither a forecast nor a capacity for {listed(evidence.unbounded)}"
    return None


def _limit_ranks(bounds: CaseBounds) -> Ints:
    """What the bounds and the AC solutions show of each limit."""
    catalogue = bounds.catalogue
    ranks = np.where(
        crossing(catalogue, bounds.lower, bounds.upper), Verdict.UNDECIDED.rank, Verdict.SAFE.rank
    )
    if bounds.unsolvable:  # then no bound is worth a `safe`
        ranks[:] = Verdict.UNKNOWN.rank
    ranks[:, np.isnan(bounds.lower) | np.isnan(bounds.upper)] = Verdict.UNKNOWN.rank
    ranks[crossing(catalogue, *bounds.reached)] = Verdict.AT_RISK.rank
    low, high = (bounds.nominal, bounds.nominal) if bounds.at_forecast is None else bounds.at_forecast
    ranks[crossing(catalogue, high, low)] = Verdict.VIOLATED.rank
    return ranks

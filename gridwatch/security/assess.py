"""Bound each case of a step, and judge it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.injections import Injections
from gridwatch.bounds.options import Options
from gridwatch.bounds.outages.analysis import with_outages
from gridwatch.dispatch.remedy.levers import Flexibility
from gridwatch.dispatch.remedy.result import Remedy
from gridwatch.dispatch.remedy.search import find_remedy
from gridwatch.network.derived import derived
from gridwatch.network.limits import with_default_limits
from gridwatch.network.model import Network
from gridwatch.security.likelihood import combined, has_likelihood, likelihood_of
from gridwatch.security.result import CaseResult
from gridwatch.security.step import Evidence, Step, taken_as_exact
from gridwatch.security.step_result import StepResult
from gridwatch.security.verdict import judge, judge_case
from gridwatch.sets.covers import CoverCache

_DEFAULTS = Options()
NO_DATA = "outages are not assessed without a forecast"  # in a step that is beyond all data


def assess(step: Step, options: Options, covers: CoverCache | None = None) -> StepResult:
    """Its base cases. A failed solve or proof is part of the result, never an exception."""
    bounds = [bound_case(case.network, case.injections, options, covers=covers) for case in step.cases]
    result = judge(step, bounds)
    if not has_likelihood(step):
        return result
    cases = zip(step.cases, bounds, strict=True)
    return replace(result, likelihood=combined(likelihood_of(case, found, options) for case, found in cases))


def remedy_for(
    result: StepResult,
    flexibility: Flexibility,
    options: Options,
    out_of_time: Callable[[], bool] | None = None,
    after_outages: bool = False,
) -> Remedy:
    """One that holds in every case of the step, and if asked, after each contingency of each."""
    cases = [
        (case.network, case.injections, found)
        for case, found in zip(result.step.cases, result.cases, strict=True)
    ]
    return find_remedy(cases, flexibility, options, out_of_time, after_outages)


def assess_network(
    network: Network, injections: Injections, options: Options = _DEFAULTS, **hints: Any
) -> CaseResult:
    """One case at no particular time, whose injections are all that is known. `hints` go to `bound_case`."""
    network = with_default_limits(network)
    evidence = derived(network, "evidence", lambda: Evidence(exact=taken_as_exact(network, loads=True)))
    base = bound_case(network, injections, options, **hints)
    return judge_case(with_outages(network, injections, options, base), evidence)

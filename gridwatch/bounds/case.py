"""Bound one network over one set of injections: run the method, then search for witnesses."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

import numpy as np

from gridwatch.bounds import witnesses
from gridwatch.bounds.injections import Injections
from gridwatch.bounds.interface import AnyAnchor, SomeProblem
from gridwatch.bounds.options import Options
from gridwatch.bounds.phases.problem import require_supported
from gridwatch.bounds.problem import Bounds, Problem, model_for
from gridwatch.bounds.problems import problem_for, with_source_inputs, with_start_inputs
from gridwatch.bounds.result import CaseBounds
from gridwatch.bounds.sources import held_at, source_errors
from gridwatch.bounds.supply import may_run_out, stand_in_short_of_q
from gridwatch.bounds.unforecast import range_at_forecast
from gridwatch.network.model import Network
from gridwatch.powerflow.point import Start
from gridwatch.sets.covers import CoverCache

_DEFAULTS = Options()
_HOLD_SOURCES = ("affine", "range", "lmi")  # their equations have no place for a source that moves
_HOLD_REGULATORS = (*_HOLD_SOURCES, "ellipsoid")
_SECOND_OPINIONS = 4
_SOLVER_NOISE = 1e-6


def bound_case(
    network: Network,
    injections: Injections,
    options: Options = _DEFAULTS,
    *,
    start: Start | None = None,
    covers: CoverCache | None = None,
    out_of_time: Callable[[], bool] | None = None,
    known: Bounds | None = None,
) -> CaseBounds:
    """Bound every quantity over the set, or take the bounds that are `known` and only search.

    A failed solve or proof is part of the result, never an exception. `start` and `covers` only save
    time. Once `out_of_time()` is true, the work ends soon, and the result says what was left undone.
    """
    network, injections, held = _for_method(network, injections, options, start)
    problem = problem_for(network, injections, options, start, covers, out_of_time)
    if not problem.size:
        return _result(problem, Bounds.none(problem.catalogue, "no bus is connected to a running source"))
    with np.errstate(all="ignore"):  # a singular model shows as NaN, which is judged `unknown`
        nominal = problem.nominal
        if nominal is None:
            reason = _with_cause(problem, "the power flow has no solution at the forecast")
            found = _result(problem, Bounds.none(problem.catalogue, reason))
            return replace(found, unsolvable=problem.scenario(injections.forecast))
        bounds: Bounds = known or import_module(f"gridwatch.bounds.methods.{options.method}").bound(problem)
        if options.witnesses:
            witnesses.search(problem, bounds.lower, bounds.upper)
        if held:
            reason = f"the method {options.method} holds {' and '.join(held)}"
            bounds = replace(bounds, proven=False, reason="; ".join(filter(None, [bounds.reason, reason])))
        if isinstance(problem, Problem):
            bounds = _checked_against_supply(problem, bounds)
        if bounds.proven:
            bounds = _checked_against_findings(problem, bounds)
        if not bounds.proven:
            _confirm_unsolved(problem)
        found = _result(problem, bounds, nominal)
        if injections.measurements:
            from gridwatch.bounds.measured import narrowed  # SciPy's optimisers are slow to import

            found = narrowed(problem, bounds, found)
        at_forecast = range_at_forecast(problem, nominal, found)
        return found if at_forecast is None else replace(found, at_forecast=at_forecast)


def _for_method(
    network: Network, injections: Injections, options: Options, start: Start | None
) -> tuple[Network, Injections, list[str]]:
    """With the controls as inputs, or held where the method has no place for them, and what is held."""
    held = []
    if network.wiring:
        require_supported(network, options)
    if options.method in _HOLD_REGULATORS and model_for(network, options).devices.stepped:
        acting = Problem(network, injections, options, start)
        acting.visit(injections.forecast)
        network = held_at(network, acting.scenario(injections.forecast))
        network = network.with_controls(network.controls.held())
        held.append("taps and switched shunts where they rest at the forecast")
    if options.method not in _HOLD_SOURCES:
        injections = with_source_inputs(injections, network, options)
    elif source_errors(network, model_for(network, options)):
        held.append("each source at its set-point")
    return network, with_start_inputs(injections, network, options), held


def _checked_against_supply(problem: Problem, bounds: Bounds) -> Bounds:
    network, options = problem.network, problem.options
    if may_run_out(network, problem.model, bounds.lower, bounds.upper):
        witnesses.probe_corners(problem)
        reason = "the generators that balance the grid may all reach their active limits"
        bounds = replace(bounds, proven=False, reason=reason, doubtful=True)
    if options.q_limits and (
        short := stand_in_short_of_q(network, problem.model, bounds.lower, bounds.upper)
    ):
        bounds = replace(bounds, proven=False, reason=short, doubtful=True)
    return bounds


def _checked_against_findings(problem: SomeProblem, bounds: Bounds) -> Bounds:
    """A proof shows that a solution exists, not that it is the only one. Another that turns up counts."""
    lower, upper = problem.findings.holding(bounds.lower, bounds.upper)
    wider = ((lower < bounds.lower) | (upper > bounds.upper)).nonzero()[0]
    low, high = lower[wider], upper[wider]
    slack = _SOLVER_NOISE * (1 + np.abs(low) + np.abs(high))
    if ((low < bounds.lower[wider] - slack) | (high > bounds.upper[wider] + slack)).any():
        reason = "the set also holds an AC solution that the proof is not about"
        return Bounds(
            lower, upper, reason=reason, assumptions=bounds.assumptions, doubtful=True, rests=bounds.rests
        )
    return replace(bounds, lower=lower, upper=upper)


def _confirm_unsolved(problem: SomeProblem) -> None:
    for values in problem.findings.unsolved[:_SECOND_OPINIONS]:
        if problem.insist(values) is None:
            return


def _with_cause(problem: SomeProblem, reason: str) -> str:
    return f"{reason}: {problem.overdrawn}" if problem.overdrawn else reason


def _result(problem: SomeProblem, bounds: Bounds, nominal: AnyAnchor | None = None) -> CaseBounds:
    findings, values = problem.findings, nominal.readout.values if nominal else bounds.lower
    # Under a proof every point has a solution, so a failed solve there is only the solver's failure.
    unsolved = findings.unsolved[0] if nominal and findings.unsolved and not bounds.proven else None
    in_part = _with_cause(problem, "part of the set has no power-flow solution")
    return CaseBounds(
        method=problem.options.method,
        catalogue=problem.catalogue,
        nominal=values,
        lower=np.minimum(bounds.lower, values),
        upper=np.maximum(bounds.upper, values),
        reached=findings.reached if nominal else np.stack([values, values]),
        proven=bounds.proven,
        witnesses=witnesses.collect(problem),
        reason=bounds.reason if unsolved is None else in_part,
        out_of_time=problem.ran_out_of_time,
        doubtful=bounds.doubtful,
        unsolvable=None if unsolved is None else problem.scenario(unsolved),
        shortfalls=problem.shortfalls(),
        unsupplied=problem.unsupplied(),
        assumptions=problem.assumptions() + bounds.assumptions,
        regulation=problem.regulation(nominal, bounds.rests) if nominal else (),
        start=nominal.point.as_start() if nominal else None,
    )

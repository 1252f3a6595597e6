"""On MATPOWER's cases, proven bounds hold the extremes that AC solutions attain, and are little wider."""

import numpy as np
import pytest

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.bounds.replay import frozen
from gridwatch.formats.matpower.statements import interpret
from gridwatch.formats.matpower.writer import matpower_text
from tests.support import papers
from tests.support.pypower import solve_with_pypower

# The case, its plants (or None for ±10% on each load), the balance, and the most that the median bound may
# exceed the attained range, for voltages and for active flows.
CASES = [
    ("case14", None, "generators", 1.03, 1.02),
    ("case30", None, "slack", 1.02, 1.02),
    ("case57", None, "generators", 1.31, 1.09),
    ("case118", None, "generators", 1.17, 1.04),
    ("case_ACTIVSg200", 20, "generators", 1.45, 1.03),
    ("case33bw", 10, "slack", 1.005, 1.002),
    ("case69", None, "slack", 1.005, 1.002),
    ("case136ma", 70, "slack", 1.005, 1.002),
]
SCORED = ("vm_pu", "p_from_mw")


def corners(problem):
    """Those that push each voltage and each active flow to either extreme."""
    positions = np.flatnonzero(np.isin(problem.catalogue.kinds, SCORED))
    rows = problem.nominal.slopes(positions)
    return np.unique([problem.injections.region.extreme(row) for row in (*rows, *-rows)], axis=0)


def by_pypower(problem, values):
    text = matpower_text(frozen(problem, problem.injections.scenario(values)), "corner")
    tables = interpret(text, "corner").values
    return solve_with_pypower({name.removeprefix("mpc."): table for name, table in tables.items()})


@pytest.mark.parametrize(("name", "plants", "balance", "most_vm", "most_flow"), CASES)
def test_the_attained_extremes_are_enclosed_tightly(name, plants, balance, most_vm, most_flow):
    grid, options = papers.case(name), Options(balance=balance, witnesses=False, p_limits=False)
    injections = papers.spread_plants(grid, plants, 0.3, 0.5) if plants else papers.uncertain_loads(grid, 0.1)
    found, problem = bound_case(grid, injections, options), Problem(grid, injections, options)
    assert found.proven

    inputs = corners(problem)
    points = [problem.solve(values) for values in inputs]
    assert max(map(papers.worst_condition, points)) < 1e-7
    attained = np.array([problem.measure(point) for point in points])
    assert np.all((found.lower - 1e-8 <= attained) & (attained <= found.upper + 1e-8))

    for kind, most in zip(SCORED, (most_vm, most_flow), strict=True):
        span = found.catalogue.spans[kind]
        ranges, widths = np.ptp(attained[:, span], axis=0), (found.upper - found.lower)[span]
        moving = ranges > 0.01 * ranges.max()
        assert np.median(widths[moving] / ranges[moving]) < most
        furthest = attained[:, span][:, ranges.argmax()].argmin()
        theirs = by_pypower(problem, inputs[furthest])[kind]
        assert theirs == pytest.approx(attained[furthest, span], abs=1e-5)

"""`range`: the two boundary problems of Vaccaro, Cañizares and Bhattacharya.

The lower problem has every net injection at its least, the upper one at its most. Each is a complementarity
power flow, so reactive limits hold in both. The range between them is exact for a quantity that moves the
same way with every injection, and too narrow for any other.
"""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.problem import Bounds, Problem
from gridwatch.powerflow import complementarity

MOST_BUSES = 10_000


def bound(problem: Problem) -> Bounds:
    problem.require_at_most(MOST_BUSES, problem.model.circuit.size, "buses")
    region = problem.injections.region
    solutions = [problem.anchor_for(region).readout.values]
    for sign, name in ((-1, "lower"), (1, "upper")):
        values = region.extreme(sign * net_injection(problem))
        measured = None if values is None else _boundary_solution(problem, values)
        if measured is None:
            return problem.no_bounds(f"the {name} boundary problem was not solved")
        solutions.append(measured)
    reason = "two boundary problems miss the extremes of whatever rises with one input and falls with another"
    return Bounds(np.min(solutions, axis=0), np.max(solutions, axis=0), reason=reason)


def net_injection(problem: Problem) -> Floats:
    """What each input adds to the total: its active power, or its reactive power if it has no other."""
    totals = np.array([sum(item.weights) for item in problem.injections.inputs], complex)
    return np.where(totals.real != 0, totals.real, totals.imag)


def _boundary_solution(problem: Problem, values: Floats) -> Floats | None:
    injection = problem.placement.injection(values)
    point = complementarity.solve(problem.model_at(values), injection, out_of_time=problem.out_of_time).point
    measured = None if point is None else problem.measure(point)
    if not problem.ran_out_of_time:
        problem.findings.note(values, measured)
    return measured

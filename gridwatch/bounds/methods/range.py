"""`range`: the two boundary problems of Vaccaro, Cañizares and Bhattacharya.

The lower problem has every net injection at its least, the upper one at its most. Each is a complementarity
power flow, so reactive limits hold in both. The range between them is exact for a quantity that moves the
same way with every injection, and too narrow for any other.
"""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.injections import roles_of
from gridwatch.bounds.interface import SomeProblem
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
        if values is not None and measured is not None and roles_of(problem.injections.inputs).groups:
            solutions.append(measured)
            measured = _boundary_solution(problem, _every_member(problem, values, sign), inside=False)
        if measured is None:
            return Bounds.none(problem.catalogue, f"the {name} boundary problem was not solved")
        solutions.append(measured)
    reason = "two boundary problems miss the extremes of whatever rises with one input and falls with another"
    return Bounds(np.min(solutions, axis=0), np.max(solutions, axis=0), reason=reason)


def net_injection(problem: SomeProblem) -> Floats:
    """What each input adds to the total: its active power, or its reactive power if it has no other."""
    totals = np.array([sum(item.weights) for item in problem.injections.inputs], complex)
    return np.where(totals.real != 0, totals.real, totals.imag)


def _every_member(problem: Problem, values: Floats, sign: int) -> Floats:
    """Each member of a group at its own extreme. Any may get there, but not all at once: it is no witness."""
    region, values, directions = problem.injections.region, values.copy(), sign * net_injection(problem)
    for total, (members, shares) in roles_of(problem.injections.inputs).groups.items():
        for member, share in zip(members, shares, strict=True):
            row = np.zeros(len(values))
            row[[total, member]] = share, 1
            reach = region.spread(row[None])[int(directions[member] > 0)][0]
            values[member] = row @ region.centre + reach - share * values[total]
    return values


def _boundary_solution(problem: Problem, values: Floats, inside: bool = True) -> Floats | None:
    injection = problem.placement.injection(values)
    point = complementarity.solve(problem.model_at(values), injection, out_of_time=problem.out_of_time).point
    measured = None if point is None else problem.measure(point)
    if inside and not problem.ran_out_of_time:
        problem.findings.note(values, measured)
    return measured

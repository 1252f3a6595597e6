"""`linear`: the exact range of the linear model. An estimate, since it leaves out all curvature."""

from gridwatch.bounds.interface import SomeProblem
from gridwatch.bounds.partition import even_parts, union
from gridwatch.bounds.problem import Bounds
from gridwatch.bounds.provers import prover_of


def bound(problem: SomeProblem) -> Bounds:
    parts = even_parts(problem.injections.region, problem.options.split)
    found = [prover_of(problem).estimate(problem.anchor_for(part), part) for part in parts]
    lower, upper = union(each[:2] for each in found)
    rests = tuple(each[2] for each in found if each[2])
    return Bounds(
        lower, upper, reason="the linear model leaves out the curvature of the AC equations", rests=rests
    )

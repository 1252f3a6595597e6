"""`sampling`: the extremes of AC solutions at random points of the set. Always too narrow, never too wide."""

from collections.abc import Iterator

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.interface import SomeProblem
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.problem import Bounds
from gridwatch.sets.convex import InputSet

MOST_BUS_SAMPLES = 100_000_000
_DRAWN_AT_ONCE = 500


def bound(problem: SomeProblem) -> Bounds:
    options, region, findings = problem.options, problem.injections.region, problem.findings
    work = options.samples * problem.size
    problem.require_at_most(MOST_BUS_SAMPLES, work, "samples × buses")
    lower = problem.anchor_for(region).readout.values.copy()
    upper, solved = lower.copy(), 0
    for values in draw(region, options.samples if len(region.centre) else 0, options.seed):
        if problem.out_of_time():
            break
        point = problem.solve(values)
        if point is None:
            if not findings.unsolved:
                findings.note(values, None)
            continue
        measured = problem.measure(point)
        record = np.stack([measured < lower, measured > upper])
        if (record & crossing(problem.catalogue, measured, measured)).any():  # the best witness so far
            findings.note(values, measured)
        lower, upper, solved = np.minimum(lower, measured), np.maximum(upper, measured), solved + 1
    reason = f"the extremes of the set lie beyond those of {solved:,} random samples"
    return Bounds(lower, upper, reason=reason)


def draw(region: InputSet, count: int, seed: int) -> Iterator[Floats]:
    rng = np.random.default_rng(seed)
    for first in range(0, count, _DRAWN_AT_ONCE):
        yield from region.sample(rng, min(_DRAWN_AT_ONCE, count - first))

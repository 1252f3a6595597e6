"""`ellipsoid`: cover the set with ellipsoids and map them through the linear model.

The method of Chen, Jiang and Domínguez-García. An estimate, and wider than `linear`.
"""

from collections.abc import Iterator

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.partition import even_parts, union
from gridwatch.bounds.problem import Bounds, Problem
from gridwatch.sets.convex import InputSet, Zonotope
from gridwatch.sets.covers import face_tight, minimum_trace, minimum_volume, moving_axes


def bound(problem: Problem) -> Bounds:
    parts = even_parts(problem.injections.region, problem.options.split)
    lower, upper = union(_intersection_of_images(problem, part) for part in parts)
    return Bounds(lower, upper, reason="the ellipsoids are mapped through the linear model")


def _intersection_of_images(problem: Problem, region: InputSet) -> tuple[Floats, Floats]:
    anchor = problem.anchor_for(region)
    lower, upper = np.full((2, len(problem.catalogue)), np.inf) * [[-1], [1]]
    for cover in _covers(problem, region):
        low, high = anchor.linear_range(cover)
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        if not crossing(problem.catalogue, lower, upper).any():
            break  # further ellipsoids could only confirm it
    return lower, upper


def _covers(problem: Problem, region: InputSet) -> Iterator[InputSet]:
    if not isinstance(region, Zonotope):  # given or learned as an ellipsoid, and inside every cover
        yield region
        return
    choice = problem.options.cover
    yield minimum_volume(region) if choice == "volume" else minimum_trace(region, problem.covers)
    if choice == "faces":
        for face in range(moving_axes(region).shape[1]):
            yield face_tight(region, face)

"""Cutting the input set into parts, each small enough for its own linearisation."""

from collections.abc import Iterable
from functools import reduce
from itertools import product

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.errors import InputError
from gridwatch.sets.convex import InputSet

MOST_PARTS = 4096


def even_parts(region: InputSet, segments: int) -> list[InputSet]:
    """Equal parts, `segments` along each axis that has a length."""
    if segments == 1:
        return [region]
    outline = region.outline()
    moving = np.flatnonzero(outline.matrix.any(axis=0))
    if segments ** len(moving) > MOST_PARTS:
        raise InputError(
            f"{segments} segments on each of {len(moving)} axes make more than {MOST_PARTS} parts; "
            "leave the splitting to the adaptive default"
        )
    parts = []
    for cell in product(range(segments), repeat=len(moving)):
        lower = np.full(outline.axis_count, -1.0)
        lower[moving] += 2 * np.array(cell) / segments
        parts.append(region.within(outline.slice(lower, lower + 2 / segments)))
    return _occupied(parts) or [region]


def halves(region: InputSet, axis: int) -> list[InputSet]:
    outline = region.outline()
    ends, cut = np.ones(outline.axis_count), np.ones(outline.axis_count)
    cut[axis] = 0
    return _occupied(region.within(outline.slice(*span)) for span in ((-ends, cut), (-cut, ends))) or [region]


def _occupied(parts: Iterable[InputSet]) -> list[InputSet]:
    return [part for part in parts if not part.is_empty]


def union(ranges: Iterable[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    lowers, uppers = zip(*ranges, strict=True)
    return reduce(np.minimum, lowers), reduce(np.maximum, uppers)

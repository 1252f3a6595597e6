"""Arithmetic on ranges, which have two rows: low and high."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array

from gridwatch.arrays import Floats, Ints
from gridwatch.compiled import kernel

OUTWARD: Floats = np.array([[-1.0], [1.0]])


def common(first: Floats, second: Floats) -> Floats:
    """The overlap of two ranges. Where rounding or an empty region leaves none, the gap between them."""
    low, high = np.maximum(first[0], second[0]), np.minimum(first[1], second[1])
    return np.array([np.minimum(low, high), np.maximum(low, high)])


@kernel
def cut_to(box: Floats, rows: Ints, ranges: Floats) -> None:
    """Replace these rows of a box by what they have in `common` with the ranges."""
    for k, row in enumerate(rows):
        low, high = np.maximum(box[0, row], ranges[0, k]), np.minimum(box[1, row], ranges[1, k])
        box[0, row], box[1, row] = np.minimum(low, high), np.maximum(low, high)


@kernel
def widened(ranges: Floats, share: float) -> Floats:
    """Each end moves out by this share of its size."""
    found = np.empty(ranges.shape)
    for k in range(ranges.shape[1]):
        low, high = ranges[0, k], ranges[1, k]
        found[0, k], found[1, k] = low - share * abs(low), high + share * abs(high)
    return found


@kernel
def lies_within(inner: Floats, outer: Floats) -> bool:
    """Never with a NaN."""
    inside = True
    for k in range(inner.shape[1]):
        inside &= (inner[0, k] >= outer[0, k]) & (inner[1, k] <= outer[1, k])
    return inside


def scaled(ranges: Floats, factor: Floats) -> Floats:
    return np.sort(ranges * factor, axis=0)


def product(matrix: Any, ranges: Floats) -> Floats:
    """The range of matrix·x. The matrix may be sparse."""
    if isinstance(matrix, csc_array):  # SciPy's overhead would be most of a round on a small feeder
        return _by_columns(matrix.indptr, matrix.indices, matrix.data, matrix.shape[0], ranges)
    return np.asarray(matrix @ ranges.mean(axis=0) + abs(matrix) @ (np.ptp(ranges, axis=0) / 2) * OUTWARD)


@kernel
def _by_columns(starts: Any, rows: Any, values: Floats, size: int, ranges: Floats) -> Floats:
    found = np.zeros((2, size))
    for column in range(len(starts) - 1):
        for entry in range(starts[column], starts[column + 1]):
            turned = int(values[entry] < 0)
            found[0, rows[entry]] += values[entry] * ranges[turned, column]
            found[1, rows[entry]] += values[entry] * ranges[1 - turned, column]
    return found

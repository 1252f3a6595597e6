"""Arithmetic on ranges, which have two rows: low and high."""

from typing import Any

import numpy as np

from gridwatch.arrays import Floats

OUTWARD: Floats = np.array([[-1.0], [1.0]])


def common(first: Floats, second: Floats) -> Floats:
    """The overlap of two ranges. Where rounding or an empty region leaves none, the gap between them."""
    low, high = np.maximum(first[0], second[0]), np.minimum(first[1], second[1])
    return np.stack([np.minimum(low, high), np.maximum(low, high)])


def scaled(ranges: Floats, factor: Floats) -> Floats:
    return np.sort(ranges * factor, axis=0)


def product(matrix: Any, ranges: Floats) -> Floats:
    """The range of matrix·x. The matrix may be sparse."""
    return np.asarray(matrix @ ranges.mean(axis=0) + abs(matrix) @ (np.ptp(ranges, axis=0) / 2) * OUTWARD)

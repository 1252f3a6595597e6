"""Maximise many linear functions at once over a box and an ellipsoid together.

    maximise c·x   where  lower ≤ x ≤ upper  and  x = F·u, ‖u‖ ≤ 1

For any split c = y + (c − y), the maximum is at most ‖y·F‖ + Σ max((c − y)·lower, (c − y)·upper), and
the best split attains it. ADMM looks for that split, projecting on the box and the ellipsoid in turn.
Callers evaluate the split themselves, so stopping early or working in single precision costs only width.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gridwatch.arrays import Floats

_RELAXATION = 1.6
_STEP = 3.0
_FLATTEST = 1e-12  # of the longest axis, squared


@dataclass(frozen=True, eq=False)
class Axes:
    """An ellipsoid about the origin. The search is quickest where each coordinate's reach is about 1."""

    directions: Floats  # one to a column
    squares: Floats  # of the semi-axes

    @classmethod
    def of(cls, shape: Floats) -> Self:
        squares, directions = np.linalg.eigh(shape)
        return cls(directions, np.maximum(squares, _FLATTEST * squares.max(initial=1.0)))


@dataclass(frozen=True, eq=False)
class Search:
    """One row for each function. The two points meet as the search converges."""

    share: NDArray[Any]  # y, the part of c that the ellipsoid bounds
    in_box: NDArray[Any]
    in_ellipsoid: NDArray[Any]


def search(
    rows: Floats,
    lower: Floats,
    upper: Floats,
    axes: Axes,
    rounds: int,
    precision: type[np.floating[Any]] = np.float64,
) -> Search:
    """`lower` and `upper` hold one box for all rows, or one for each."""
    size = np.linalg.norm(rows, axis=1, keepdims=True) / _STEP
    size[size == 0] = 1
    pull: NDArray[Any] = (rows / size).astype(precision)
    low, high, directions, squares = (
        array.astype(precision) for array in (lower, upper, axes.directions, axes.squares)
    )
    pressure = np.zeros((len(rows), 1), precision)
    along = pull @ directions
    reach = np.sqrt(np.square(along) @ squares + _FLATTEST)
    target = pull + (along * squares) @ directions.T / reach[:, None]
    in_box = in_ellipsoid = target
    for done in range(rounds):
        along = target @ directions
        for _ in range(1 if done else 3):
            pressure = _towards_surface(along, squares, pressure)
        in_ellipsoid = (along * (squares / (squares + pressure))) @ directions.T
        in_box = 2 * in_ellipsoid - target + pull
        np.minimum(np.maximum(in_box, low, out=in_box), high, out=in_box)
        share = target - in_ellipsoid
        target = target + _RELAXATION * (in_box - in_ellipsoid)
    return Search(share * size, in_box, in_ellipsoid)


def _towards_surface(along: NDArray[Any], squares: NDArray[Any], pressure: NDArray[Any]) -> NDArray[Any]:
    """A Newton step on the multiplier μ at which the projection, along·s/(s + μ), has norm 1."""
    inverse = 1 / (squares + (pressure + 1e-6))
    terms = np.square(along * inverse)
    norm_squared = terms @ squares
    slope = (terms * inverse) @ squares + 1e-30
    step = (np.sqrt(norm_squared) - 1) * (norm_squared / slope)
    moved: NDArray[Any] = np.maximum(pressure + step[:, None], 0)
    return moved

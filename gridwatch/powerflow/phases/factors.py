"""A sparse LU factorisation that solves for many right sides at once."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import tril, triu
from scipy.sparse.linalg import splu

from gridwatch.arrays import Floats, Ints
from gridwatch.compiled import kernel

_WORTH_THE_KERNEL = 20_000  # numbers in the right sides


class Factors:
    """A singular matrix gives NaN."""

    def __init__(self, matrix: Any) -> None:
        try:
            self._lu = splu(matrix.tocsc(), relax=1, panel_size=1)
        except RuntimeError:
            self._lu = None  # type: ignore[assignment]

    @cached_property
    def _triangles(self) -> tuple[Any, ...]:
        lower, upper = tril(self._lu.L, -1, "csr"), triu(self._lu.U, 1, "csr")
        rows = [part for each in (lower, upper) for part in (each.indptr, each.indices, each.data)]
        return *rows, 1 / self._lu.U.diagonal(), self._lu.perm_r, self._lu.perm_c

    def solve(self, causes: Floats) -> Floats:
        if self._lu is None:
            return np.full(causes.shape, np.nan)
        if causes.ndim == 1 or causes.size < _WORTH_THE_KERNEL:
            return np.ascontiguousarray(self._lu.solve(causes))
        arguments: tuple[Any, ...] = (*self._triangles, np.ascontiguousarray(causes))
        return _solve(*arguments)


def columns_of(matrix: Any, columns: Ints) -> Floats:
    """Of a CSC array, as right sides."""
    return _dense(matrix.indptr, matrix.indices, matrix.data, columns, matrix.shape[0])


@kernel
def _dense(starts: Ints, rows: Ints, values: Floats, columns: Ints, height: int) -> Floats:
    found = np.zeros((height, len(columns)))
    for place, column in enumerate(columns):
        for entry in range(starts[column], starts[column + 1]):
            found[rows[entry], place] += values[entry]
    return found


@kernel
def _solve(
    lower_starts: Ints, lower_columns: Ints, lower: Floats, upper_starts: Ints, upper_columns: Ints,
    upper: Floats, pivots: Floats, row_order: Ints, column_order: Ints, causes: Floats,
) -> Floats:  # fmt: skip
    size, width = causes.shape
    work, found, own = np.empty((size, width)), np.empty((size, width)), np.empty(width)
    for row in range(size):
        target = row_order[row]
        for k in range(width):
            work[target, k] = causes[row, k]
    for row in range(2 * size):
        forward = row < size
        at = row if forward else 2 * size - 1 - row
        starts, columns, values = (
            (lower_starts, lower_columns, lower) if forward else (upper_starts, upper_columns, upper)
        )
        for k in range(width):
            own[k] = work[at, k]
        for entry in range(starts[at], starts[at + 1]):
            value, column = values[entry], columns[entry]
            for k in range(width):
                own[k] -= value * work[column, k]
        scale = 1.0 if forward else pivots[at]
        for k in range(width):
            work[at, k] = own[k] * scale
    for row in range(size):
        source = column_order[row]
        for k in range(width):
            found[row, k] = work[source, k]
    return found

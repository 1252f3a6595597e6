"""Many laws side by side: their values, their slopes, and how far each departs from a line."""

from collections.abc import Sequence

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.network.wiring import Law

_LEAST = 1e-9


class Laws:
    """Arguments have an entry for each law, and ranges two rows: low and high."""

    def __init__(self, laws: Sequence[Law]) -> None:
        numbers = {law: number for number, law in enumerate(dict.fromkeys(laws))}
        width = max((len(law.pieces) for law in numbers), default=1)
        edges, pieces = np.full((len(numbers), width + 1), np.inf), np.zeros((len(numbers), width, 4))
        edges[:, 0] = -np.inf
        for law, number in numbers.items():
            edges[number, 1 : len(law.pieces)], pieces[number, : len(law.pieces)] = law.edges, law.pieces
        own = np.array([numbers[law] for law in laws], np.int64)
        self._starts, self._ends = edges[own, :-1].T.copy(), edges[own, 1:].T.copy()  # a row for each piece
        self._pieces, self._every = pieces[own].T.copy(), np.arange(len(own))
        self.pieced: Bools = np.array([len(law.pieces) > 1 for law in laws], bool)
        self.floor: Floats = np.array([law.floor for law in laws], float)

    def _piece_at(self, x: Floats) -> Floats:
        return self._pieces[:, (x > self._ends).sum(axis=0), self._every]

    def values(self, x: Floats) -> Floats:
        constant, linear, factor, exponent = self._piece_at(x)
        return np.asarray(constant + linear * x + factor * x**exponent)

    def slopes(self, x: Floats) -> Floats:
        _, linear, factor, exponent = self._piece_at(x)
        return np.asarray(linear + factor * exponent * x ** (exponent - 1))

    def chords(self, x: Floats) -> Floats:
        wide = x[1] - x[0] > 1e-6
        rise = self.values(x[1]) - self.values(x[0])
        return np.where(wide, rise / np.where(wide, x[1] - x[0], 1), self.slopes(x[0]))

    def departures(self, x: Floats, slopes: Floats) -> Floats:
        """The range of law − slope·x. On each piece that is extreme at an end, or where it is level."""
        constant, linear, factor, exponent = self._pieces
        low, high = np.maximum(x[0], self._starts), np.minimum(x[1], self._ends)
        empty = low > high
        low, high = np.where(empty, 1, np.maximum(low, _LEAST)), np.where(empty, 1, np.maximum(high, _LEAST))
        with np.errstate(all="ignore"):
            level = ((slopes - linear) / (factor * exponent)) ** (1 / (exponent - 1))
        points = np.stack([low, high, np.fmax(np.fmin(level, high), low)])
        found = constant + (linear - slopes) * points + factor * points**exponent
        least, most = np.where(empty, np.inf, found.min(axis=0)), np.where(empty, -np.inf, found.max(axis=0))
        return np.stack([least.min(axis=0), most.max(axis=0)])

    def jumps_within(self, x: Floats) -> Bools:
        inside = (x[0] <= self._ends[:-1]) & (self._ends[:-1] <= x[1])
        edges = np.where(inside, self._ends[:-1], 1)
        below, above = (
            constant + linear * edges + factor * edges**exponent
            for constant, linear, factor, exponent in (self._pieces[:, :-1], self._pieces[:, 1:])
        )
        return np.asarray((inside & (np.abs(above - below) > 1e-9)).any(axis=0))

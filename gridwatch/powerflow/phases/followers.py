"""Reactive power that follows a plant's active power: by cos φ(P), or as the rating that is left to spare."""

from dataclasses import dataclass

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.network.controls import PowerFactorCurve, VoltVar

_PIECES = 256


@dataclass(frozen=True, eq=False)
class Follower:
    """The power of some terms is multiplied by `size`, a function of the plant's output p."""

    curve: PowerFactorCurve | VoltVar
    terms: list[int]
    scheduled: float
    by_input: Floats  # p is `scheduled`, and this times the inputs

    def output(self, values: Floats) -> float:
        return self.scheduled + float(self.by_input @ values)

    def _factors(self, p: Floats) -> tuple[Floats, Floats]:
        """The size is their product. Each is monotone between the `_kinks`."""
        if isinstance(self.curve, PowerFactorCurve):
            return np.abs(p), self.curve.tan_phi(p / self.curve.rated)
        return np.ones_like(p), np.sqrt(np.maximum(self.curve.rated**2 - p**2, 0))

    @property
    def _kinks(self) -> list[float]:
        points = self.curve.p_ratio if isinstance(self.curve, PowerFactorCurve) else ()
        return [0.0, *(self.curve.rated * point for point in points)]

    def size(self, p: float) -> float:
        return float(np.prod(self._factors(np.array(p))))

    def chord(self, low: float, high: float) -> float:
        low, high = min(low, high - 1e-4 * self.curve.rated), max(high, low + 1e-4 * self.curve.rated)
        return (self.size(high) - self.size(low)) / (high - low)

    def departure(self, low: float, high: float, slope: float) -> Floats:
        """The range of size − slope·p. With the second factor at an end of its range, that is linear in p."""
        grid = np.unique(np.clip([*np.linspace(low, high, _PIECES + 1), *self._kinks], low, high))
        grid = np.append(grid, high)
        first, second = self._factors(grid)
        sides = (slice(None, -1), slice(1, None))
        found = [first[end] * second[other] - slope * grid[end] for end in sides for other in sides]
        return np.array([np.min(found), np.max(found)])

"""Each asset's mean output over each step, and its swings about that, from its telemetry."""

import math
from threading import Lock

import numpy as np

from gridwatch.arrays import Floats


class _Sums:
    def __init__(self, assets: int) -> None:
        self.totals = [0.0] * assets  # NaN once a reading was curtailed or not good
        self.counts = [0] * assets
        self.lowest, self.highest = [math.inf] * assets, [-math.inf] * assets

    @property
    def means(self) -> Floats:
        counts = np.array(self.counts)
        means: Floats = np.array(self.totals) / np.where(counts > 0, counts, np.nan)
        return means

    @property
    def summary(self) -> Floats:
        ends = np.where(np.array(self.counts) > 1, [self.lowest, self.highest], np.nan)
        return np.vstack([self.means, ends])


class StepMeans:
    """Thread-safe, and never slow."""

    def __init__(self, assets: int) -> None:
        self._assets = assets
        self._lock = Lock()
        self._steps: dict[int, _Sums] = {}

    def add(self, start: int, column: int, p_mw: float) -> None:
        with self._lock:
            sums = self._steps.get(start)
            if sums is None:
                sums = self._steps[start] = _Sums(self._assets)
            sums.totals[column] += p_mw
            sums.counts[column] += 1
            sums.lowest[column] = min(sums.lowest[column], p_mw)
            sums.highest[column] = max(sums.highest[column], p_mw)

    def so_far(self, start: int) -> tuple[Floats, Floats]:
        """A step's means, and how many readings each has."""
        with self._lock:
            sums = self._steps.get(start) or _Sums(self._assets)
            return sums.means, np.array(sums.counts, float)

    def take(self, until: float) -> dict[int, Floats]:
        """Rows of mean, lowest and highest for the steps that began before `until`. They are then forgotten.

        One reading says nothing of the lowest and the highest, so those are NaN.
        """
        with self._lock:
            return {start: self._steps.pop(start).summary for start in list(self._steps) if start < until}

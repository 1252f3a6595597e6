"""Each asset's mean output over each step, from its telemetry."""

from dataclasses import dataclass
from threading import Lock

import numpy as np

from gridwatch.arrays import Floats


@dataclass(frozen=True)
class _Sums:
    totals: list[float]  # NaN once a reading was curtailed or not good
    counts: list[int]

    @property
    def means(self) -> Floats:
        counts = np.array(self.counts)
        means: Floats = np.array(self.totals) / np.where(counts > 0, counts, np.nan)
        return means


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
                sums = self._steps[start] = _Sums([0.0] * self._assets, [0] * self._assets)
            sums.totals[column] += p_mw
            sums.counts[column] += 1

    def so_far(self, start: int) -> tuple[Floats, Floats]:
        """A step's means, and how many readings each has."""
        with self._lock:
            sums = self._steps.get(start) or _Sums([0.0] * self._assets, [0] * self._assets)
            return sums.means, np.array(sums.counts, float)

    def take(self, until: float) -> dict[int, Floats]:
        """The means of the steps that began before `until`, which are then forgotten."""
        with self._lock:
            return {start: self._steps.pop(start).means for start in list(self._steps) if start < until}

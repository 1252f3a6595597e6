"""What may happen in an interval: the joint errors of past intervals like it, rescaled to its forecast."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gridwatch.arrays import Bools, Floats
from gridwatch.forecasts.learned.levels import Levels
from gridwatch.forecasts.learned.swings import Spans

_MOST, _SHARE, _LEAST = 200, 1 / 3, 100  # of the history's intervals, to take as outcomes
_IDLE, _UNKNOWN = -1.0, -2.0  # in place of a level


@dataclass(frozen=True, eq=False)
class PastErrors:
    """Held-out errors in scales, by interval and asset. Single precision, since a daemon holds many."""

    levels: Levels
    shares: NDArray[np.float32]  # each forecast within its range
    errors: NDArray[np.float32]  # begins with an axis for the middle and the radius

    @classmethod
    def of(cls, levels: Levels, forecast: Floats, z: Spans) -> Self:
        return cls(levels, _shares(levels, forecast).astype(np.float32), np.array(z, np.float32))

    def like(self, forecast: Floats, known: Bools) -> Floats:
        """Errors are skewed near the ends of a range, so only those after the nearest forecasts are taken."""
        wanted = _shares(self.levels, forecast)[known].astype(np.float32)
        apart = self.shares[:, known] - wanted
        distance = np.square(apart).mean(axis=1) + np.square(apart.mean(axis=1))
        count = int(np.clip(_SHARE * len(distance), _LEAST, _MOST))
        rows = len(distance) - 1 - np.argsort(distance[::-1], kind="stable")[:count]  # of equals, the latest
        errors = self.errors[:, rows][:, :, known].astype(float)
        shares = self.shares[:, known]
        usable = (shares != _UNKNOWN) & ((shares == _IDLE) == (wanted == _IDLE))
        for column in np.flatnonzero(~usable[rows].all(axis=0)).tolist():
            gaps, others = ~usable[rows, column], np.flatnonzero(usable[:, column])
            nearest = others[np.argsort(np.abs(apart[others, column]), kind="stable")]
            own = self.errors[:, :, np.flatnonzero(known)[column]]
            errors[:, gaps, column] = own[:, np.resize(nearest, gaps.sum())] if len(nearest) else 0
        return errors


def _shares(levels: Levels, forecast: Floats) -> Floats:
    shares = ((forecast - levels.low) / np.where(levels.span > 0, levels.span, 1)).clip(0, 1)
    return np.where(levels.plants.idle(forecast), _IDLE, np.nan_to_num(shares, nan=_UNKNOWN))


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Of one interval. Arrays run over the assets, in MW, with NaN for one that is not learned."""

    past: PastErrors
    forecast: Floats
    centre: Floats
    scale: Floats

    @property
    def learned(self) -> Bools:
        return np.isfinite(self.centre)

    @property
    def fingerprint(self) -> Hashable:
        return self.past, self.centre.tobytes(), self.scale.tobytes()

    def only(self, chosen: Bools) -> Self:
        return replace(self, centre=np.where(chosen, self.centre, np.nan))

    def draw(self) -> Spans:
        """Equally likely spans, [outcome, learned asset]. They are the same each time."""
        known, plants = self.learned, self.past.levels.plants
        if not known.any():
            return Spans(np.zeros((_LEAST, 0)), np.zeros((_LEAST, 0)))
        middle, radius = self.past.like(self.forecast, known) * self.scale[known]
        least, most = np.minimum(plants.low, self.forecast), np.maximum(plants.high, self.forecast)
        low, high = (self.centre[known] + [middle - radius, middle + radius]).clip(least[known], most[known])
        return Spans((low + high) / 2, (high - low) / 2)

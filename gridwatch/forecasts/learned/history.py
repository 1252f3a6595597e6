"""Forecasts beside what then happened: the material that error sets are learned from."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from gridwatch.arrays import Bools, Floats, Ints

if TYPE_CHECKING:  # `gridwatch bound` starts quicker without pydantic
    from gridwatch.config.learning import LearningConfig

HOUR, DAY = 3600, 86400

_METER_NOISE = 0.02  # of the physical range


@dataclass(frozen=True)
class LearnerSettings:
    confidence: float  # that all assets are inside the set together
    window: float  # how much history to keep, in seconds; gaps do not count
    min_history: float  # from an asset's first error to its last, before it is learned

    @classmethod
    def of(cls, config: "LearningConfig") -> Self:
        return cls(config.confidence, config.window.total_seconds(), config.min_history.total_seconds())

    @property
    def min_samples(self) -> int:
        """Enough for two of them to lie beyond the quantile."""
        return max(30, math.ceil(round(2 / (1 - self.confidence), 6)))


@dataclass(frozen=True, eq=False)
class Plants:
    """What is known of the assets beforehand, one entry each."""

    low: Floats
    high: Floats  # +inf for a load with no capacity
    solar: Bools

    def __len__(self) -> int:
        return len(self.low)

    def settled(self, values: Floats) -> Floats:
        """With a value that is only just outside the physical range, as on standby, moved to its end."""
        nearest = values.clip(self.low, self.high)
        noise = _METER_NOISE * np.where(np.isfinite(self.high), self.high - self.low, 0)
        return np.where(np.abs(values - nearest) <= noise, nearest, values)

    def idle(self, forecast: Floats) -> Bools:
        """Solar at night."""
        return self.solar & (forecast <= 0)


@dataclass(frozen=True, eq=False)
class Predictors:
    """What is known before an interval. Arrays are [interval, asset] in MW, with NaN for what is not."""

    forecast: Floats
    band: Floats  # from the vendor's lowest quantile to its highest
    recent: Floats  # the latest error that telemetry has shown

    @classmethod
    def plain(cls, forecast: Floats) -> Self:
        nothing = np.full(forecast.shape, np.nan)
        return cls(forecast, nothing, nothing)

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        return type(self)(self.forecast[rows], self.band[rows], self.recent[rows])


@dataclass(frozen=True, eq=False)
class History:
    """One row to an interval, in order of time. Single precision, since a daemon holds many."""

    times: Ints  # each interval's start, in Unix seconds
    values: NDArray[np.float32]  # [interval, forecast | band | recent | actual | fall | rise, asset]

    @classmethod
    def empty(cls, assets: int) -> Self:
        return cls(np.zeros(0, np.int64), np.zeros((0, 6, assets), np.float32))

    @classmethod
    def of(cls, times: Ints, predictors: Predictors, actual: Floats, swings: Floats | None = None) -> Self:
        """Without the intervals in which no asset has both a forecast and an actual."""
        swings = np.full((2, *actual.shape), np.nan) if swings is None else swings
        values = np.stack([predictors.forecast, predictors.band, predictors.recent, actual, *swings], axis=1)
        paired = np.isfinite(predictors.forecast - actual).any(axis=1)
        return cls(times[paired], values[paired].astype(np.float32))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        return type(self)(self.times[rows], self.values[rows])

    @property
    def predictors(self) -> Predictors:
        return Predictors(*(self.values[:, column].astype(float) for column in range(3)))

    @property
    def actual(self) -> Floats:
        return self.values[:, 3].astype(float)

    @property
    def swings(self) -> Floats:
        """[fall | rise, interval, asset]: how far the readings went from their mean. NaN with only one."""
        return self.values[:, 4:].transpose(1, 0, 2).astype(float)

    @property
    def swinging(self) -> Bools:
        """Where the swing is known."""
        return np.asarray(np.isfinite(self.values[:, 0] + self.values[:, 4]))

    def joined(self, other: Self) -> Self:
        """Where both have an asset's error for an interval, this one's stays."""
        times, rows = np.unique(np.concatenate([self.times, other.times]), return_index=True)
        values = np.concatenate([self.values, other.values])[rows]
        shared = np.searchsorted(times, other.times)
        unpaired = np.isnan(values[shared, :1] - values[shared, 3:4])
        values[shared] = np.where(unpaired, other.values, values[shared])
        return type(self)(times, values)

    def thinned(self, spacing: int, most: int) -> Self:
        """At most so many rows. First go old ones that are not the first within their `spacing`."""
        if len(self) <= most:
            return self
        crowded = np.flatnonzero(np.diff(self.times // spacing) == 0) + 1
        return self[np.delete(np.arange(len(self)), crowded[: len(self) - most])[-most:]]


def recent_errors(start: Ints, end: Ints, errors: Floats, lead: float) -> Floats:
    """For each interval, the errors of the last one to have ended `lead` seconds before it began."""
    last = np.searchsorted(end, start - lead, side="right") - 1
    fresh = (last >= 0) & (start - lead - end[last] < end - start)
    return np.where(fresh[:, None], errors[last], np.nan)

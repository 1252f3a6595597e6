"""Size the set by how much is forecast, so that its confidence holds at each level and not only overall.

Solar plants, other plants and loads each have a level: their total forecast as a share of its range. The
logarithm of the size is straight between knots of each, and is fitted by quantile regression. A night, when
every asset is solar and idle, is a level of its own, or its easy hours would pay for misses at noon.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.forecasts.learned.history import LearnerSettings, Plants
from gridwatch.forecasts.learned.joint import conformal_quantile

_KNOTS = np.array([0, 0.05, 0.25, 0.5, 0.75, 1])
LEVELS = 3 * len(_KNOTS) + 1  # the last is the night

_PRIOR = 100.0  # belief that the level changes nothing
_SMOOTHING = 0.05  # of the quantile's loss, in the logarithm of the score
_ROUNDS = 30
_LEAST, _LEAST_AT_NIGHT = 0.5, 0.002  # sizes, for when forecasts have been perfect


@dataclass(frozen=True, eq=False)
class Levels:
    plants: Plants
    low: Floats
    span: Floats

    @classmethod
    def of(cls, plants: Plants, forecast: Floats) -> Self:
        """An asset with no capacity has the range of its past forecasts."""
        low, high = np.fmin.reduce(forecast, initial=np.inf), np.fmax.reduce(forecast, initial=-np.inf)
        low, high = np.nan_to_num([low, high], posinf=0, neginf=0)
        bounded = np.isfinite(plants.high)
        low, high = np.where(bounded, plants.low, low), np.where(bounded, plants.high, high)
        return cls(plants, low, high - low)

    def weights(self, forecast: Floats) -> Floats:
        """[interval, level], adding up to one where there is a forecast. NaN leaves an asset out."""
        plants, known = self.plants, np.isfinite(forecast)
        bounded = np.isfinite(plants.high)
        kinds = np.array([plants.solar, bounded & ~plants.solar, ~bounded & ~plants.solar], float).T
        span = (known * self.span) @ kinds
        level = np.where(known, forecast - self.low, 0) @ kinds / np.where(span > 0, span, 1)
        hats = np.stack([np.interp(level, _KNOTS, knot) for knot in np.eye(len(_KNOTS))], axis=2)
        working = (known & ~plants.idle(forecast)) @ kinds > 0
        night = known.any(axis=1) & ~working.any(axis=1)
        weights = np.column_stack([(hats * working[:, :, None]).reshape(len(known), LEVELS - 1), night])
        return np.asarray(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1))


def at_night(weights: Floats) -> Bools:
    return weights[:, -1] > 0


def fit_sizes(weights: Floats, scores: Floats, settings: LearnerSettings) -> Floats:
    """For each level, the logarithm of the size that holds these scores with the confidence."""
    confidence, night = settings.confidence, at_night(weights)
    features, logs = weights[~night, :-1], np.log(np.maximum(scores[~night], _LEAST))
    sizes, middle = np.zeros(LEVELS), conformal_quantile(logs, confidence)
    slopes = np.zeros(LEVELS - 1)
    for _ in range(_ROUNDS):  # iteratively reweighted least squares
        weight = 0.5 / np.hypot(logs - middle - features @ slopes, _SMOOTHING)
        gram = (features.T * weight) @ features + _PRIOR * np.eye(LEVELS - 1)
        slopes[:] = np.linalg.solve(gram, features.T @ (weight * (logs - middle) + confidence - 0.5))
    sizes[:-1] = slopes + conformal_quantile(logs - features @ slopes, confidence)
    if night.sum() >= settings.min_samples:
        sizes[-1] = np.log(max(conformal_quantile(scores[night], confidence), _LEAST_AT_NIGHT))
    return sizes

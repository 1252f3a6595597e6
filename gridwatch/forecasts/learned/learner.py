"""Learn the joint set of forecast errors at one lead time, and keep its coverage on target.

A fit is a function of the history alone. Its size is then corrected by adaptive conformal prediction, in
the form that tracks the threshold itself: after each interval

    offset += rate·(missed − (1 − confidence)),      size = fitted size·exp(offset)

While the offset stays within its limits, the share of misses over any stretch differs from the target by
the offset's change divided by the sum of the rates, whatever the errors do. Each forecast level has a
further offset, which moves in the same way in that level's intervals. Nights move only their own.
"""

from dataclasses import dataclass

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.forecasts.learned.history import DAY, HOUR, History, LearnerSettings, Plants, Predictors
from gridwatch.forecasts.learned.joint import Joint, Norm
from gridwatch.forecasts.learned.levels import LEVELS, Levels, at_night, fit_sizes
from gridwatch.forecasts.learned.marginals import Marginals
from gridwatch.forecasts.learned.outcomes import PastErrors
from gridwatch.forecasts.learned.prediction import Prediction
from gridwatch.forecasts.learned.swings import Spans, filled_swings, spans

OFFSET_LIMITS = (-0.7, 2.0)

_RATE = 0.22 / DAY
_LEVEL_RATE = 0.12 / DAY
_NIGHT_RATE = 0.3 / DAY
_REFIT_SHARE = 0.02  # of the history that must be new
_MORE_SWINGS = 1.5  # or so many times as many of an asset's swings known


@dataclass(frozen=True, eq=False)
class _Fit:
    marginals: Marginals
    joint: Joint
    levels: Levels
    sizes: Floats  # logarithms, by level
    past: PastErrors


class Learner:
    def __init__(
        self, plants: Plants, step: int, settings: LearnerSettings, waits_its_turn: bool = False
    ) -> None:
        """`step` is in seconds. With `waits_its_turn`, an outdated fit serves until `refit` is called."""
        self.plants, self.step, self.settings = plants, step, settings
        self.history = History.empty(len(plants))
        self.swings_from: Learner | None = None  # one that sees them sooner: they are alike at any lead time
        self._swings_fitted = np.zeros(len(plants), np.int64)
        self._swings_seen = self._swings_fitted
        self.offset, self.level_offsets = 0.0, np.zeros(LEVELS)
        self.hits = self.misses = 0  # of the cached fit
        self._waits_its_turn = waits_its_turn
        self._fit: _Fit | None = None
        self.new_rows = 0  # since the fit
        self._spacing = max(step, min(HOUR, int(settings.window) // 1000))
        self._most_rows = max(int(settings.window) // self._spacing, 4 * settings.min_samples)

    def remember(self, history: History) -> None:
        """Add intervals to the history. An error that it already has is left as it is."""
        self.new_rows += len(history)
        self.history = self.history.joined(history).thinned(self._spacing, self._most_rows)
        self._swings_seen = self.history.swinging.sum(axis=0)

    def adapt(self, levels: Floats, held: Bools) -> None:
        """Take in whether the sets given out for some intervals held what happened."""
        moves = min(self.step, DAY) * (self.settings.confidence - held)
        for weights, night, move in zip(levels, at_night(levels), moves.tolist(), strict=True):
            rate = _NIGHT_RATE if night else _LEVEL_RATE
            self.level_offsets = (self.level_offsets + rate * move * weights).clip(*OFFSET_LIMITS)
            if not night:
                self.offset = min(max(self.offset + _RATE * move, OFFSET_LIMITS[0]), OFFSET_LIMITS[1])

    @property
    def ready(self) -> Bools:
        """The assets that the last fit had enough history of."""
        return self._fit.marginals.ready if self._fit else np.zeros(len(self.plants), bool)

    def predict(self, predictors: Predictors) -> Prediction:
        """The sets for these intervals, each over the assets that have a forecast and enough history."""
        forecast = predictors.forecast
        fit = self._fitted()
        if fit is None:
            nothing = np.full(forecast.shape, np.nan)
            unit = np.eye(len(self.plants))
            levels = np.zeros((len(forecast), LEVELS))
            return Prediction(Norm(unit, unit), nothing, nothing, nothing, nothing, levels, forecast, nothing)
        centre, scale = fit.marginals.predict(predictors)
        levels = fit.levels.weights(forecast + 0 * centre)
        offset = (levels @ self.level_offsets + self.offset * ~at_night(levels)).clip(*OFFSET_LIMITS)
        adapted = scale * np.exp(offset)[:, None]
        scale = adapted * np.exp(levels @ fit.sizes)[:, None]
        members = np.isfinite(centre) & ~self.plants.idle(forecast)
        radius = fit.joint.ellipsoid * fit.joint.norm.usual(members)[:, None]
        stretch = np.where(members, radius * scale, np.nan)
        reach = np.fmin(fit.joint.box * scale, stretch * np.sqrt(np.diag(fit.joint.norm.shape)))
        plants = fit.marginals.plants
        lower = np.maximum(centre - reach, np.minimum(plants.low, forecast))
        upper = np.minimum(centre + reach, np.maximum(plants.high, forecast))
        return Prediction(fit.joint.norm, lower, upper, centre, stretch, levels, forecast, adapted, fit.past)

    @property
    def outdated(self) -> bool:
        """There is a fit, and the history has moved since."""
        return self._fit is not None and self._has_moved()

    def _has_moved(self) -> bool:
        rows = len(self.history)
        first_swings = ((self.swings_from or self)._swings_seen > _MORE_SWINGS * self._swings_fitted).any()
        return bool(self.new_rows > _REFIT_SHARE * rows or first_swings) and rows >= self.settings.min_samples

    def refit(self) -> None:
        history, source = self.history, self.swings_from or self
        plants = _with_exports(self.plants, history)
        happened = spans(plants, history.actual, filled_swings(history, source.history))
        marginals, z, sizes = Marginals.fit(plants, history, happened, self.settings)
        self._fit, self.new_rows, self._swings_fitted = None, 0, source._swings_seen
        if marginals.ready.any():
            rows = np.isfinite(z.middle).any(axis=1)
            z = Spans(z.middle[rows], z.radius[rows])
            forecast = history.predictors.forecast[rows] + 0 * z.middle
            joint, needed = Joint.fit(z, sizes, plants.idle(forecast), self.settings.confidence)
            levels = Levels.of(plants, forecast)
            by_level = fit_sizes(levels.weights(forecast), needed, self.settings)
            self._fit = _Fit(marginals, joint, levels, by_level, PastErrors.of(levels, forecast, z))
            self.misses += 1

    def _fitted(self) -> _Fit | None:
        if self._has_moved() and not (self._fit and self._waits_its_turn):
            self.refit()
        elif self._fit:
            self.hits += 1
        return self._fit


def _with_exports(plants: Plants, history: History) -> Plants:
    """A load of no stated size that has been seen below its lower limit has generation behind it."""
    lowest = history.actual - np.nan_to_num(history.swings[0])
    below = (np.fmin(lowest, history.predictors.forecast) < plants.low).any(axis=0)
    return Plants(np.where(below & np.isinf(plants.high), -np.inf, plants.low), plants.high, plants.solar)

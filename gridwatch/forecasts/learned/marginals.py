"""Each asset's error by itself: where it is centred and how large it is, given what was known before.

    error = bias(level) + b·recent + scale·z,      scale = band·√(size(level) + d·|recent|)

`bias` and `size` are straight between a few knots of the forecast level. The terms in `recent` and `band`
exist only in the variants that have them, and each forecast gets the richest variant that it can.
Where an interval's readings are known, the error is that of their middle, and its size that of the furthest.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.forecasts.learned.history import History, LearnerSettings, Plants, Predictors
from gridwatch.forecasts.learned.swings import Spans

FOLDS = 5

_KNOTS = 6
_PRIOR = 50.0  # samples' worth of belief that the level changes nothing
_LEAST_SIZE = 0.16  # of the asset's mean square
_LEAST_BAND = 0.1  # of its mean, since vendors do send bands of no width
_LEAST_SCALE = 1e-4  # of capacity, or of the largest forecast
_WILD_ONE_IN, _WILD_FACTOR = 300, 2
_NIGHT_QUANTILE, _NIGHT_SCALES = 0.998, 4  # a box reaches at least about this many scales


def folds(count: int) -> list[slice]:
    """Runs of consecutive rows. Neighbouring errors are alike, so random folds would flatter a fit."""
    cuts = np.linspace(0, count, FOLDS + 1).astype(int).tolist()
    return [slice(cuts[k], cuts[k + 1]) for k in range(FOLDS)]


def _regress(features: Floats, target: Floats, known: Bools) -> tuple[Floats, Floats]:
    """Ridge coefficients [asset, feature], and each row as predicted without its own fold."""
    features = (features.mT * known.T.copy()[:, None]).mT
    target = np.where(known, target, 0).T[:, :, None]
    runs = folds(len(known))
    grams = np.array([features[:, run].mT @ features[:, run] for run in runs])
    moments = np.array([features[:, run].mT @ target[:, run] for run in runs])
    gram, moment = grams.sum(axis=0) + _PRIOR * np.eye(features.shape[2]), moments.sum(axis=0)
    without = np.linalg.solve(gram - grams, moment - moments)
    held_out = np.concatenate([features[:, run] @ without[k] for k, run in enumerate(runs)], axis=1)
    return np.linalg.solve(gram, moment)[:, :, 0], held_out[:, :, 0].T


def _mean(values: Floats, known: Bools) -> Floats:
    mean: Floats = np.where(known, values, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return mean


def _tamed(values: Floats) -> Floats:
    """With each asset's few wildest values cut down, so that a faulty reading cannot rule a fit."""
    sizes = -np.abs(values.T, order="C")
    sizes.sort()  # NaN goes last
    rank = 1 + np.isfinite(values).sum(axis=0) // _WILD_ONE_IN
    limit = -_WILD_FACTOR * np.nan_to_num(sizes[np.arange(len(sizes)), rank])
    return values.clip(-limit, limit)


def _enough(times: Ints, known: Bools, settings: LearnerSettings) -> Bools:
    first, last = times[known.argmax(axis=0)], times[::-1][known[::-1].argmax(axis=0)]
    enough: Bools = (known.sum(axis=0) >= settings.min_samples) & (last - first >= settings.min_history)
    return enough


@dataclass(frozen=True, eq=False)
class _Terms:
    """Turns an predictors into features. The arrays run over the assets, and are None for a term left out."""

    lowest: Floats
    highest: Floats
    usual_recent: Floats | None
    usual_band: Floats | None

    def features(self, predictors: Predictors) -> Floats:
        """[asset, interval, feature]: a hat for each knot, then the recent error."""
        span = np.where(self.highest > self.lowest, self.highest - self.lowest, 1)
        level = np.nan_to_num((predictors.forecast - self.lowest) / span).clip(0, 1).T.copy() * (_KNOTS - 1)
        features = np.zeros((len(level), _KNOTS + 1, level.shape[1]))
        for knot in range(_KNOTS):
            np.maximum(1 - np.abs(level - knot), 0, out=features[:, knot])
        if self.usual_recent is not None:
            features[:, _KNOTS] = np.nan_to_num(predictors.recent / self.usual_recent).T
        return features.mT

    def base(self, predictors: Predictors) -> Floats:
        """What the scale is proportional to. Beyond the levels seen, errors are taken to grow with it."""
        if self.usual_band is not None:
            return np.maximum(predictors.band / self.usual_band, _LEAST_BAND)
        largest = np.maximum(np.abs(self.lowest), np.abs(self.highest))
        return np.maximum(np.abs(predictors.forecast) / np.where(largest > 0, largest, np.inf), 1)


def _present(predictors: Predictors, recent: bool, band: bool) -> Bools:
    return np.isfinite(
        predictors.forecast + (predictors.recent if recent else 0) + (predictors.band if band else 0)
    )


@dataclass(frozen=True, eq=False)
class _Variant:
    terms: _Terms
    ready: Bools
    bias: Floats  # coefficients
    usual_size: Floats
    size: Floats  # coefficients, of the departure from the usual size

    def predict(self, predictors: Predictors) -> tuple[Bools, Floats, Floats]:
        """Where it applies, the bias and the scale."""
        terms = self.terms
        features = terms.features(predictors)
        bias = np.einsum("aif,af->ia", features, self.bias)
        size = np.einsum("aif,af->ia", np.abs(features), self.size)
        applies = self.ready & _present(
            predictors, terms.usual_recent is not None, terms.usual_band is not None
        )
        return applies, bias, _scale(terms.base(predictors), self.usual_size, size)


def _scale(base: Floats, usual_size: Floats, departure: Floats) -> Floats:
    scale: Floats = base * np.sqrt(np.maximum(usual_size + departure, _LEAST_SIZE * usual_size))
    return scale


def _fit_variant(
    predictors: Predictors, errors: Spans, known: Bools, ready: Bools, recent: bool, band: bool
) -> tuple[_Variant, Floats, Floats]:
    """The variant, with its held-out bias and scale for every row."""
    terms = _Terms(
        lowest=np.where(ready, np.where(known, predictors.forecast, np.inf).min(axis=0), 0),
        highest=np.where(ready, np.where(known, predictors.forecast, -np.inf).max(axis=0), 0),
        usual_recent=_mean(np.abs(predictors.recent), known) + 1e-9 if recent else None,
        usual_band=_mean(predictors.band, known) + 1e-9 if band else None,
    )
    features, base = terms.features(predictors), terms.base(predictors)
    bias, held_out_bias = _regress(features, errors.middle, known)
    sizes = np.square((np.abs(errors.middle - held_out_bias) + errors.radius) / base)
    usual_size = _mean(sizes, known)
    size, held_out_size = _regress(np.abs(features), sizes - usual_size, known)
    variant = _Variant(terms, ready, bias, usual_size, size)
    return variant, held_out_bias, _scale(base, usual_size, held_out_size)


@dataclass(frozen=True, eq=False)
class Marginals:
    plants: Plants
    variants: tuple[_Variant, ...]  # the richest last
    least_scale: Floats
    night_scale: Floats  # NaN for an asset that has not been seen idle often enough

    @classmethod
    def fit(
        cls, plants: Plants, history: History, happened: Spans, settings: LearnerSettings
    ) -> tuple[Self, Spans, Floats]:
        """The model; every row's held-out z, NaN where unknown or not learned; each asset's mean scale."""
        predictors, actual, radius = history.predictors, happened.middle, _tamed(happened.radius)
        predictors, errors = (
            replace(predictors, recent=_tamed(predictors.recent)),
            _tamed(actual - predictors.forecast),
        )
        idle = plants.idle(predictors.forecast)
        largest = np.nan_to_num(np.abs(_tamed(predictors.forecast))).max(axis=0)
        least = _LEAST_SCALE * np.maximum(np.where(np.isfinite(plants.high), plants.high, largest), 1e-3)
        z, scales = np.full((2, *errors.shape), np.nan)
        variants = []
        for recent, band in ((False, False), (False, True), (True, False), (True, True)):
            known = np.isfinite(errors) & ~idle & _present(predictors, recent, band)
            ready = _enough(history.times, known, settings)
            if ready.any():
                variant, bias, scale = _fit_variant(
                    predictors, Spans(errors, radius), known & ready, ready, recent, band
                )
                variants.append(variant)
                centre = _physical(plants, predictors.forecast, bias)
                scales = np.where(known & ready, np.maximum(scale, least), scales)
                z = np.where(known & ready, (actual - centre) / scales, z)
        night = np.full(len(plants), np.nan)
        idle &= np.isfinite(errors)
        furthest = np.abs(errors) + radius
        for asset in np.flatnonzero(_enough(history.times, idle, settings)):
            reach = np.quantile(furthest[idle[:, asset], asset], _NIGHT_QUANTILE)
            night[asset] = max(reach / _NIGHT_SCALES, least[asset])
        z = np.where(idle, (actual - predictors.forecast) / night, z)
        held_out = Spans(z, np.nan_to_num(happened.radius / np.where(idle, night, scales)))
        return cls(plants, tuple(variants), least, night), held_out, _mean(scales, np.isfinite(scales))

    @property
    def ready(self) -> Bools:
        return self.variants[0].ready if self.variants else np.zeros(len(self.plants), bool)

    def predict(self, predictors: Predictors) -> tuple[Floats, Floats]:
        """The centre and the scale, in MW. NaN where nothing is learned."""
        bias, scale = np.full((2, *predictors.forecast.shape), np.nan)
        for variant in self.variants:
            applies, its_bias, its_scale = variant.predict(predictors)
            bias, scale = np.where(applies, its_bias, bias), np.where(applies, its_scale, scale)
        idle = self.plants.idle(predictors.forecast)
        centre = _physical(self.plants, predictors.forecast, np.where(idle, 0 * self.night_scale, bias))
        return centre, np.where(idle, self.night_scale, np.maximum(scale, self.least_scale))


def _physical(plants: Plants, forecast: Floats, bias: Floats) -> Floats:
    return (forecast + bias).clip(np.minimum(plants.low, forecast), np.maximum(plants.high, forecast))

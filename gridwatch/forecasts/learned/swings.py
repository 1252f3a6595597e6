"""What an asset did within an interval: the span from its lowest reading to its highest."""

from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.forecasts.learned.history import History, Plants

_BETWEEN_READINGS = 1.05  # readings are samples, so the true extremes lie a little further out
_NEIGHBOURS = 12  # on each side, by forecast level


class Spans(NamedTuple):
    """[interval, asset], in MW. Where only a mean is known, that is the middle, and the radius is zero."""

    middle: Floats
    radius: Floats


def swings_of(mean: Floats, lowest: Floats, highest: Floats) -> Floats:
    return np.array([mean - lowest, highest - mean]).clip(min=0)


def spans(plants: Plants, actual: Floats, swings: Floats) -> Spans:
    fall, rise = _BETWEEN_READINGS * np.nan_to_num(swings)
    fall = np.minimum(fall, np.where(actual < plants.low, np.inf, actual - plants.low))
    rise = np.minimum(rise, np.where(actual > plants.high, np.inf, plants.high - actual))
    return Spans(actual + (rise - fall) / 2, np.nan_to_num(rise + fall) / 2)


def filled_swings(history: History, seen: History) -> Floats:
    """An interval of which only the mean is known takes the swing of one in `seen` with a like forecast.

    Otherwise months of means, from a seed or an older store, would outvote what telemetry shows today.
    """
    swings, theirs, known = history.swings, seen.swings, seen.swinging
    forecast, levels = history.predictors.forecast, seen.predictors.forecast
    rng = np.random.default_rng(0)
    for asset in np.flatnonzero(known.any(axis=0)).tolist():
        lacking, donors = np.flatnonzero(np.isnan(swings[0, :, asset])), np.flatnonzero(known[:, asset])
        donors = donors[np.argsort(levels[donors, asset], kind="stable")]
        ordered, wanted = levels[donors, asset], forecast[lacking, asset]
        reach = min(1 + len(donors) // 8, _NEIGHBOURS)
        first = np.maximum(np.searchsorted(ordered, wanted, "left") - reach, 0)
        last = np.minimum(np.searchsorted(ordered, wanted, "right") + reach, len(donors))
        swings[:, lacking, asset] = theirs[:, donors[rng.integers(first, last)], asset]
    return swings

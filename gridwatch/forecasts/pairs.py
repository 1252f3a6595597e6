"""Forecast and actual series laid side by side, for a backtest or to seed a daemon's history."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.errors import InputError
from gridwatch.forecasts.learned.history import Plants, Predictors, recent_errors
from gridwatch.forecasts.learned.swings import swings_of
from gridwatch.forecasts.profile import Profile
from gridwatch.tables.series import Series
from gridwatch.times import instant

log = logging.getLogger(__name__)


def plants_of(assets: Sequence[Profile]) -> Plants:
    low, high = np.array([(asset.low, asset.high) for asset in assets], float).reshape(-1, 2).T
    return Plants(low, high, np.array([asset.kind == "solar" for asset in assets], bool))


@dataclass(frozen=True, eq=False)
class Pairs:
    """Arrays are [interval, asset] in MW, with NaN for no value."""

    start: Ints
    end: Ints
    zone: tzinfo
    expected: Floats  # begins with an axis for the rows of `values_of`
    actual: Floats
    swings: Floats  # begins with an axis for the fall and the rise of finer actuals, from their mean

    @property
    def forecast(self) -> Floats:
        return np.asarray(self.expected[0])

    @property
    def step(self) -> int:
        """The length of the first interval, which no later data can change."""
        return int(self.end[0] - self.start[0])

    def predictors(self, telemetry_age: float | None) -> Predictors:
        """What a learner may know. A forecast with a range of its own is not its business."""
        _, lower, _, quantile_low, quantile_high = self.expected
        forecast = np.where(np.isnan(lower), self.forecast, np.nan)
        recent = np.full(forecast.shape, np.nan)
        if telemetry_age is not None:
            recent = recent_errors(self.start, self.end, self.actual - forecast, telemetry_age)
        return Predictors(forecast, quantile_high - quantile_low, recent)


def paired(assets: Sequence[Profile], forecast: Series, actual: Series, step: int = 0) -> Pairs:
    """On the intervals of the coarser of the two, or on steps of so many seconds if those are coarser still.

    An asset that a series lacks has no values in it.
    """
    coarser = actual if _usual_length(actual) > _usual_length(forecast) else forecast
    start, end = coarser.start, coarser.end
    if _usual_length(coarser) < step:
        offset = instant(start[0]).astimezone(forecast.zone).utcoffset() or timedelta(0)
        start = np.unique(start - (start + int(offset.total_seconds())) % step)
        end = start + step
    expected = [mean_over(forecast, part, start, end) for part in _plausible_values(assets, forecast)]
    values = _plausible_values(assets, actual)[0]
    happened = mean_over(actual, values, start, end)
    if not np.isfinite(expected[0] - happened).any():
        cause = f"no interval has both a value here ({_span(actual)}) and a forecast ({_span(forecast)})"
        raise InputError(cause, actual.source)
    seen = plants_of(assets).settled(np.array([happened, *_ends_over(actual, values, start, end)]))
    return Pairs(start, end, forecast.zone, np.array(expected), seen[0], swings_of(*seen))


def _overlapping(series: Series, start: Ints, end: Ints) -> tuple[Ints, Ints]:
    """Each pair of one of these intervals and one of the series' that overlap."""
    firsts, lasts = np.searchsorted(series.end, start, "right"), np.searchsorted(series.start, end)
    counts = np.maximum(lasts - firsts, 0)
    targets = np.repeat(np.arange(len(start)), counts)
    return targets, np.arange(len(targets)) + np.repeat(firsts - counts.cumsum() + counts, counts)


def _ends_over(series: Series, values: Floats, start: Ints, end: Ints) -> Floats:
    """The lowest and the highest of the series' `values` in each interval that has more than one."""
    targets, sources = _overlapping(series, start, end)
    several = np.bincount(targets)[targets] > 1
    ends = np.full((2, len(start), values.shape[1]), np.nan)
    np.fmin.at(ends[0], targets[several], values[sources[several]])
    np.fmax.at(ends[1], targets[several], values[sources[several]])
    return ends


def mean_over(series: Series, values: Floats, start: Ints, end: Ints) -> Floats:
    """The series' `values` averaged over other intervals. NaN where they leave part of one open."""
    targets, sources = _overlapping(series, start, end)
    overlap = np.minimum(series.end[sources], end[targets]) - np.maximum(
        series.start[sources], start[targets]
    )
    means = np.zeros((len(start), values.shape[1]))
    np.add.at(means, targets, values[sources] * (overlap / (end - start)[targets])[:, None])
    means[np.bincount(targets, overlap, len(start)) < end - start] = np.nan
    return means


def _usual_length(series: Series) -> float:
    return float(np.median(series.end - series.start))


def _span(series: Series) -> str:
    return f"{instant(series.start[0]):%Y-%m-%d %H:%M} to {instant(series.end[-1]):%Y-%m-%d %H:%M} UTC"


def values_of(series: Series, name: str) -> Floats:
    """Rows of value, lower, upper, lowest and highest quantile. A missing value is its band's middle."""
    column, values = series.names.index(name), np.full((5, len(series.start)), np.nan)
    values[:3] = [part[:, column] for part in (series.p_mw, series.p_min_mw, series.p_max_mw)]
    if quantiles := list(series.quantiles.get(name, {}).values()):
        values[3:] = np.fmin.reduce(quantiles), np.fmax.reduce(quantiles)
    for band in (values[1:3], values[3:]):
        values[0] = np.where(np.isnan(values[0]), band.mean(axis=0), values[0])
    return values


def _plausible_values(assets: Sequence[Profile], series: Series) -> Floats:
    """`values_of` each asset, along the last axis. What the daemon would refuse is left out."""
    table = np.full((5, len(series.start), len(assets)), np.nan)
    for position, asset in enumerate(assets):
        if asset.name not in series.names:
            continue
        values = values_of(series, asset.name)
        least, most = asset.plausible
        wild = np.flatnonzero(((values < least) | (values > most)).any(axis=0))
        if len(wild):
            physical = f"far outside what {asset.name!r} can do, {asset.low:g} to {asset.high:g} MW"
            first = instant(series.start[wild[0]]).astimezone(series.zone).isoformat()
            if len(wild) > 0.2 * np.count_nonzero(np.nan_to_num(values[0])):
                cause = f"{len(wild)} values are {physical}; check the unit and the capacity"
                raise InputError(cause, series.source, first)
            log.warning(
                "%s: left out %d values %s, the first at %s", series.source, len(wild), physical, first
            )
        table[:, :, position] = values
        table[:, wild, position] = np.nan
    return table

"""Plan a study from a forecast file's series."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.config.grid import GridConfig
from gridwatch.errors import InputError
from gridwatch.monitor.learning.files import values_of
from gridwatch.monitor.learning.live import Learning
from gridwatch.monitor.model import GridModel
from gridwatch.monitor.study.plan import Plan, Request, make_plan
from gridwatch.monitor.study.schedule import day_span
from gridwatch.tables.series import Series, instant
from gridwatch.wording import listed

# A file does not say when it was issued, and errors grow with the lead time.
ISSUED_BEFORE_THE_DAY = timedelta(hours=12)


def column_names(grids: Sequence[GridConfig]) -> list[str]:
    """Every name that these grids may find in a file."""
    names = (
        name for grid in grids for asset in grid.assets for name in reversed(_spellings(grid, asset.name))
    )
    return list(dict.fromkeys(names))


def _spellings(grid: GridConfig, asset: str) -> tuple[str, str]:
    """The first tells apart the assets of different grids that share a name."""
    return f"{grid.name}/{asset}", asset


def series_plan(model: GridModel, request: Request, series: Series) -> Plan:
    rows = _rows_of_day(model, request, series)
    spans = [(instant(series.start[row]), instant(series.end[row])) for row in rows]
    forecast, lower, upper, quantile_low, quantile_high = _values_of_day(model, series, rows)
    issued = (day_span(request.day, model.config.zone)[0] - ISSUED_BEFORE_THE_DAY).timestamp()
    leads = (series.end[rows] - issued).astype(np.float64)
    known = ~np.isnan(forecast)
    wanted = known & np.isnan(lower)
    for column, asset in enumerate(model.assets):
        low, high = asset.configured_range(forecast[:, column], leads)
        lower[:, column] = np.where(
            wanted[:, column], np.fmin(low, quantile_low[:, column]), lower[:, column]
        )
        upper[:, column] = np.where(
            wanted[:, column], np.fmax(high, quantile_high[:, column]), upper[:, column]
        )

    injections = [model.injections(*step) for step in zip(forecast, lower, upper, strict=True)]
    learned, settings = np.zeros_like(wanted), model.config.learning
    if settings.seed and wanted.any():
        # With the whole physical range filled in where there is no forecast.
        lower, upper = np.array([step.region.limits() for step in injections]).swapaxes(0, 1)[
            ..., : len(model.assets)
        ]
        starts, band = series.start[rows].astype(float), quantile_high - quantile_low
        sets = Learning(model).sets(
            issued, starts, forecast, lower, upper, band=band, wanted=wanted, remember=False
        )
        for step, found in enumerate(sets):
            if found is not None:
                injections[step] = model.injections(forecast[step], found.lower, found.upper, found.region)
                learned[step] = found.learned
    names = np.array([asset.name for asset in model.assets], object)
    origins = {
        "are the file's own, taken as they stand": known & ~wanted,
        f"are learned from past errors, to hold together {settings.confidence * 100:g}% of the time": learned,
        "are the configured error, with no stated confidence": wanted & ~learned,
    }
    assumptions = [
        f"The ranges of {listed(names[where.any(axis=0)])} {origin}."
        for origin, where in origins.items()
        if where.any()
    ]
    prospects = [
        (model.network, step, tuple(names[~has])) for step, has in zip(injections, known, strict=True)
    ]
    return make_plan(model, request, spans, prospects, assumptions)


def _rows_of_day(model: GridModel, request: Request, series: Series) -> Ints:
    zone = model.config.zone
    start, end = day_span(request.day, zone)
    rows = np.flatnonzero((series.start >= start.timestamp()) & (series.start < end.timestamp()))
    if not len(rows):
        cause = f"no interval lies on {request.day} in {zone.key}"
        if len(series.start):
            first, last = (instant(series.start[row]).astimezone(zone).date() for row in (0, -1))
            cause += f"; the file runs from {first} to {last}"
        raise InputError(cause, series.source)
    return rows


def _values_of_day(model: GridModel, series: Series, rows: Ints) -> Floats:
    """Forecast, lower, upper, lowest and highest quantile, each by step and asset."""
    table = np.full((5, len(rows), len(model.assets)), np.nan)
    columns = set(series.names)
    found = [
        next((name for name in _spellings(model.config, asset.name) if name in columns), None)
        for asset in model.assets
    ]
    if found and not any(found):
        cause = f"no column for any asset of grid {model.config.name!r}, such as {model.assets[0].name!r}"
        raise InputError(cause, series.source)
    for position, (asset, name) in enumerate(zip(model.assets, found, strict=True)):
        if name is None:
            continue
        values = table[:, :, position] = values_of(series, name)[:, rows]
        least, most = asset.plausible
        for part, row in np.argwhere((values < least) | (values > most)):
            cause = (
                f"{values[part, row]:g} MW is far outside what {asset.name!r} can do, {asset.low:g} to "
                f"{asset.high:g} MW; if the file is in another unit, give --unit"
            )
            raise InputError(
                cause, series.source, instant(series.start[rows[row]]).astimezone(series.zone).isoformat()
            )
    return table

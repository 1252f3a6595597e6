"""Plan a study from a forecast file's series."""

from collections.abc import Sequence
from datetime import timedelta
from itertools import pairwise

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.config.grid import GridConfig
from gridwatch.errors import InputError
from gridwatch.forecasts.online.learning import Learning
from gridwatch.forecasts.pairs import values_of
from gridwatch.forecasts.ranges import ranges_in_file
from gridwatch.forecasts.timeline import SLIVER
from gridwatch.grid.model import GridModel
from gridwatch.grid.steps import build_steps, learned_sets
from gridwatch.study.plan import Plan, Request, make_plan
from gridwatch.tables.series import Series
from gridwatch.times import day_span, instant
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
    rows, starts, ends = _whole_day(model, request, series, rows)
    spans = list(zip(map(instant, starts), map(instant, ends), strict=True))
    issued = (day_span(request.day, model.config.zone)[0] - ISSUED_BEFORE_THE_DAY).timestamp()
    ranges = ranges_in_file(model.assets, _values_of_day(model, series, rows), ends - issued)
    learning, settings = Learning(model.config, model.assets), model.config.learning
    sets = learned_sets(model, learning, issued, starts, ranges)
    learned = np.array([found.learned if found else np.zeros(len(model.assets), bool) for found in sets])
    names = np.array([asset.name for asset in model.assets], object)
    origins = {
        "are the file's own, taken as they stand": ranges.given,
        f"are learned from past errors, to hold together {settings.confidence * 100:g}% of the time": learned,
        "are the configured error, with no stated confidence": ranges.to_learn & ~learned,
    }
    assumptions = [
        f"The ranges of {listed(names[where.any(axis=0)])} {origin}."
        for origin, where in origins.items()
        if where.any()
    ]
    steps = build_steps(model, spans, [model.network] * len(spans), ranges, sets)
    return make_plan(model, request, steps, assumptions)


def _rows_of_day(model: GridModel, request: Request, series: Series) -> Ints:
    zone = model.config.zone
    start, end = day_span(request.day, zone)
    rows = np.flatnonzero((series.end > start.timestamp()) & (series.start < end.timestamp()))
    if not len(rows):
        cause = f"no interval lies on {request.day} in {zone.key}"
        if len(series.start):
            first, last = (instant(series.start[row]).astimezone(zone).date() for row in (0, -1))
            cause += f"; the file runs from {first} to {last}"
        raise InputError(cause, series.source)
    return rows


def _whole_day(model: GridModel, request: Request, series: Series, rows: Ints) -> tuple[Ints, Floats, Floats]:
    """The rows with their starts and ends, and a row of -1 for each step that the file leaves out."""
    first, last = (edge.timestamp() for edge in day_span(request.day, model.config.zone))
    starts, ends = series.start[rows].clip(first, last), series.end[rows].clip(first, last)
    usual = float(np.median(series.end[rows] - series.start[rows]))
    steps = list(zip(starts.tolist(), ends.tolist(), rows.tolist(), strict=True))
    for start, end in zip([first, *ends], [*starts, last], strict=True):
        if end - start > SLIVER:
            steps += [(*span, -1) for span in pairwise([*np.arange(start, end, usual).tolist(), end])]
    table = np.array(sorted(steps), float)
    return table[:, 2].astype(np.int64), table[:, 0], table[:, 1]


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
        values = table[:, :, position] = np.where(rows < 0, np.nan, values_of(series, name)[:, rows])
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

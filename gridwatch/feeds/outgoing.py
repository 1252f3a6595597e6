"""A series file's columns as forecast messages."""

import math
from datetime import datetime
from typing import Any

import numpy as np

from gridwatch.tables.series import Series
from gridwatch.times import instant


def forecast_points(series: Series, name: str, since: datetime, until: datetime) -> list[dict[str, Any]]:
    """The asset's intervals that have a value, are not over at `since`, and begin before `until`."""
    asset = series.names.index(name)
    columns = {"p_mw": series.p_mw, "p_min_mw": series.p_min_mw, "p_max_mw": series.p_max_mw}
    points = []
    for row in np.flatnonzero((series.end > since.timestamp()) & (series.start < until.timestamp())):
        values: dict[str, Any] = _given({key: column[row, asset] for key, column in columns.items()})
        levels = series.quantiles.get(name, {})
        if quantiles := _given({f"{level:g}": column[row] for level, column in levels.items()}):
            values["quantiles"] = quantiles
        if values:
            start, end = (instant(edge[row]).isoformat() for edge in (series.start, series.end))
            points.append({"start": start, "end": end, **values})
    return points


def _given(values: dict[str, float]) -> dict[str, float]:
    return {key: float(value) for key, value in values.items() if not math.isnan(value)}

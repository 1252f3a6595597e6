"""Series files: power by asset and interval, with ranges and quantiles where the file gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import partial

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.files import StrPath
from gridwatch.tables import extent, layout
from gridwatch.tables.intervals import Intervals, TimeAxis
from gridwatch.tables.layout import Cells, Part
from gridwatch.tables.numbers import decimal_mark, numbers, refuse_sentinels
from gridwatch.tables.options import DEFAULT_OPTIONS, TableOptions
from gridwatch.tables.table import Table, read_table
from gridwatch.tables.time_columns import find_time_columns, with_calendar_joined

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Series:
    """Intervals in order, with no overlap but perhaps with holes. NaN stands for no value."""

    start: Ints  # Unix seconds
    end: Ints
    names: tuple[str, ...]
    p_mw: Floats  # [interval, asset]
    p_min_mw: Floats
    p_max_mw: Floats
    quantiles: Mapping[str, Mapping[float, Floats]]  # by asset and level; only for the assets that have any
    zone: tzinfo  # the one that the file or the user gave, else UTC
    source: str


@dataclass(frozen=True)
class _Column:
    """One part of one asset, in MW, on its own intervals."""

    intervals: Intervals
    values: Floats


def read_series(
    path: StrPath,
    names: Sequence[str] | None = None,
    options: TableOptions = DEFAULT_OPTIONS,
    *,
    required: bool = True,
) -> Series:
    """Read the assets called `names`, or all. Unless `required`, one that the file lacks is left out."""
    find_header = partial(extent.find_header, time_header=options.columns.get("time"))
    table = read_table(path, options, find_header, "a column of times, and one for each asset")
    table = with_calendar_joined(extent.without_footer(table))
    times = find_time_columns(table)
    places = layout.find_layout(table, times.all, names, required)
    timeline = TimeAxis(table, times)
    columns = _read_columns(table, timeline, places, others=set(range(len(table.headers))) - times.all)
    start, end = _common_intervals({id(c.intervals): c.intervals for c in columns.values()})

    def spread(name: str, part: Part) -> Floats:
        column = columns.get((name, part))
        return np.full(len(start), np.nan) if column is None else _spread(column, start)

    value, low, high = (
        np.column_stack([spread(name, part) for name in places]) for part in ("value", "min", "max")
    )
    quantiles = {
        name: _in_order({part: spread(name, part) for part in parts if isinstance(part, float)})
        for name, parts in places.items()
        if any(isinstance(part, float) for part in parts)
    }
    for position, (name, parts) in enumerate(places.items()):
        if "value" not in parts:
            middle = (low[:, position] + high[:, position]) / 2
            value[:, position] = quantiles.get(name, {}).get(0.5, middle)
        if "min" in parts:
            rows = _spread(_Column(at := columns[name, "min"].intervals, at.rows.astype(float)), start)
            _check_range(table, name, rows, value[:, position], low[:, position], high[:, position])
    half_given = np.isnan(low) | np.isnan(high)
    low[half_given] = high[half_given] = np.nan
    return Series(start, end, tuple(places), value, low, high, quantiles, timeline.zone, str(path))


def _read_columns(
    table: Table, timeline: TimeAxis, places: layout.Layout, others: set[int]
) -> dict[tuple[str, Part], _Column]:
    wanted = {(name, part): cells for name, parts in places.items() for part, cells in parts.items()}
    used = sorted({cells.column for cells in wanted.values()})
    mark = decimal_mark(table, used, sorted(others))
    parsed = {column: numbers(table, column, mark) for column in used}
    sharing_rows: dict[int, list[tuple[str, Part]]] = {}
    for which, cells in wanted.items():
        sharing_rows.setdefault(id(cells.rows), []).append(which)

    columns, by_row = {}, layout.unit_column(table)
    for group in sharing_rows.values():
        rows = wanted[group[0]].rows
        intervals = timeline.intervals(
            rows, np.column_stack([parsed[wanted[w].column][0][rows] for w in group])
        )
        for which in group:
            cells = wanted[which]
            values, in_cells = parsed[cells.column]
            refuse_sentinels(table, cells.column, values, intervals.rows)
            cells = replace(cells, unit=in_cells.symbol) if in_cells else cells
            columns[which] = _Column(
                intervals, _in_mw(table, cells, by_row, values[intervals.rows], intervals)
            )
    return columns


def _in_mw(table: Table, cells: Cells, by_row: int | None, values: Floats, intervals: Intervals) -> Floats:
    """`by_row` is the column of units, if there is one."""
    seconds = (intervals.end - intervals.start).astype(float)
    if cells.unit or by_row is None:
        return table.unit(cells.column, cells.unit).to_mega(values, seconds)
    symbols = np.array([table.rows[row][by_row] for row in intervals.rows.tolist()])
    for symbol in set(symbols[~np.isnan(values)].tolist()):
        same = symbols == symbol
        if not symbol and symbols.any():
            raise table.error("the unit is missing", int(intervals.rows[same.argmax()]), by_row)
        values[same] = table.unit(by_row, symbol).to_mega(values[same], seconds[same])
    return values


def _common_intervals(distinct: Mapping[int, Intervals]) -> tuple[Ints, Ints]:
    """In a long table each asset has its own intervals. The finest pieces serve them all."""
    starts = np.concatenate([intervals.start for intervals in distinct.values()])
    ends = np.concatenate([intervals.end for intervals in distinct.values()])
    edges = np.union1d(starts, ends)
    begun, over = (np.searchsorted(np.sort(times), edges[:-1], side="right") for times in (starts, ends))
    return edges[:-1][begun > over], edges[1:][begun > over]


def _spread(column: _Column, start: Ints) -> Floats:
    at = np.searchsorted(column.intervals.start, start, side="right") - 1
    return np.where((at >= 0) & (start < column.intervals.end[at]), column.values[at], np.nan)


def _in_order(quantiles: dict[float, Floats]) -> dict[float, Floats]:
    """Yield studies call P90 the value that is exceeded nine times in ten, which is the 0.1 quantile."""
    levels = sorted(quantiles)
    rise = quantiles[levels[-1]] - quantiles[levels[0]]
    if (rise < 0).any() and not (rise > 0).any():
        return {round(1 - level, 12): quantiles[level] for level in reversed(levels)}
    return {level: quantiles[level] for level in levels}


def _check_range(table: Table, name: str, rows: Floats, value: Floats, low: Floats, high: Floats) -> None:
    for at in np.flatnonzero(low > high).tolist():
        raise table.error(f"{name}_min ({low[at]:.10g}) is above {name}_max ({high[at]:.10g})", int(rows[at]))
    slack = _ROUNDING * (1 + np.abs(value))
    for at in np.flatnonzero((value < low - slack) | (value > high + slack)).tolist():
        if not np.isnan(low[at] + high[at]):
            cause = f"{name} ({value[at]:.10g}) is outside its range, {low[at]:.10g} to {high[at]:.10g}"
            raise table.error(cause, int(rows[at]))
    np.copyto(value, np.clip(value, low, high), where=~np.isnan(low + high))

"""Which columns of a table hold its times."""

import re
from dataclasses import dataclass, replace

import numpy as np

from gridwatch.tables.clocks import read_clocks
from gridwatch.tables.headers import Header, key, words
from gridwatch.tables.numbers import is_number
from gridwatch.tables.stamps import parse_span
from gridwatch.tables.table import Table

_TIME_NAME = re.compile(
    r"(?:utc|local)?(?:(?:date)?time(?:stamp)?|date|datum|zeit(?:stempel|punkt)?|mtu|ts|epoch|unix(?:time)?"
    r"|(?:interval|period)?(?:start|end)(?:time|date)?)(?:utc|local|m?s)?"
)
_START = re.compile(r"start|begin|\bfrom\b|\bvon\b|anfang")
_END = re.compile(r"\bend(?:e|ing|time|date)?\b|(?:period|interval|hour)end|\b(?:to|until|bis|he)\b")
_ISSUED = re.compile(r"issue|creat|publish|updat|reference|\brun\b|\borigin\b")
_END_OF_DAY = re.compile(r"^(?:\S+[ T])?24:00")
_HOUR_NAMES = frozenset({"hour", "hourending", "hourbeginning", "he", "hr", "stunde"})
_LENGTH_NAMES = frozenset({"period", "resolution", "resolutioncode", "duration"})


@dataclass(frozen=True)
class TimeColumns:
    """A time is one column, or a date and a time of day in two."""

    stamp: tuple[int, ...]
    marks_end: bool
    end: tuple[int, ...]  # empty unless a second column gives the end
    length: int | None  # a column of lengths such as PT30M
    issued: int | None
    all: frozenset[int]  # every column that holds times, used or not


def is_time_name(text: str) -> bool:
    return _TIME_NAME.fullmatch(key(re.sub(r"[(\[].*", "", text))) is not None


def has_date(cell: str) -> bool:
    span = parse_span(cell)
    return span is not None and bool(span[0].date)


def with_calendar_joined(table: Table) -> Table:
    """Turn columns for the year, month and day into a date, and those for hour and minute into a time."""
    found = {key(header.text): at for at, header in enumerate(table.headers)}
    if not {"year", "month", "day"} <= found.keys() or _columns_with_times(table)[0]:
        return table
    headers, rows = list(table.headers), [list(cells) for cells in table.rows]
    for fields, separator in ((("year", "month", "day"), "-"), (("hour", "minute"), ":")):
        if set(fields) <= found.keys():
            first, *others = (found[field] for field in fields)
            for cells in rows:
                cells[first] = separator.join(cells[at].zfill(2) for at in (first, *others))
                for at in others:
                    cells[at], headers[at] = "", Header.parse("")
    return replace(table, headers=tuple(headers), rows=rows)


def find_time_columns(table: Table) -> TimeColumns:
    dated, clocks = _columns_with_times(table)
    found = {*dated, *(column for column in clocks if not is_number(table.rows[0][column]))}
    issues = [column for column in dated if len(dated) > 1 and _says(table, column, _ISSUED)]
    if (issued := table.chosen("issued")) is None:
        issued = next(iter(issues), None)
    dated = [column for column in dated if column not in (issued, *issues)]

    stamp = _stamp_columns(table, dated, clocks)
    marks_end = (
        _is_end(table, stamp[-1])
        or (len(stamp) == 2 and _counts_hours_from_one(table, stamp[-1]))
        or any(map(_END_OF_DAY.search, table.columns[stamp[-1]]))
    )
    end = () if marks_end else _end_columns(table, stamp, dated, clocks)
    return TimeColumns(
        stamp, marks_end, end, _length_column(table), issued, frozenset({*found, *stamp, *end})
    )


def _stamp_columns(table: Table, dated: list[int], clocks: list[int]) -> tuple[int, ...]:
    def start_among(columns: list[int]) -> int:
        return _likeliest(table, [at for at in columns if not _is_end(table, at)] or columns, "time")

    chosen = table.chosen("time")
    if chosen is not None and chosen not in clocks:
        date = chosen
    elif dated:
        date = start_among(dated)
    else:
        raise table.error(f"no column holds dates. There are: {table.labels()}. Add --column time=HEADER")
    if clocks and _dates_only(table, date):
        return date, start_among([at for at in clocks if at == chosen] or clocks)
    return (date,)


def _end_columns(
    table: Table, stamp: tuple[int, ...], dated: list[int], clocks: list[int]
) -> tuple[int, ...]:
    if (end := table.chosen("end")) is None:
        ends = [column for column in dated + clocks if _is_end(table, column) and column not in stamp]
        if not ends:
            return ()
        end = _likeliest(table, [column for column in ends if column in clocks] or ends, "end")
    return (stamp[0], end) if end in clocks and len(stamp) == 2 else (end,)


def _says(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    return pattern.search(words(table.headers[column].text)) is not None


def _is_end(table: Table, column: int) -> bool:
    return _says(table, column, _END) and not _says(table, column, _START)


def _sample(table: Table, column: int) -> list[str]:
    return [cells[column] for cells in table.rows[:6] if cells[column]]


def _columns_with_times(table: Table) -> tuple[list[int], list[int]]:
    """Those with dates, and those with only a time of day. Bare numbers count only under a telling header."""
    dated, clocks = [], []
    for column, header in enumerate(table.headers):
        sample = _sample(table, column)
        if any(map(has_date, sample)):
            dated.append(column)
        elif any(map(parse_span, sample)) or (key(header.text) in _HOUR_NAMES and sample):
            clocks.append(column)
        elif (is_time_name(header.text) or not (column or header.text)) and any(
            is_large_number(cell) for cell in sample
        ):
            dated.append(column)
    return dated, clocks


def is_large_number(cell: str) -> bool:
    return is_number(cell) and re.match(r"\d{5}|.*[eE]", cell) is not None


def _dates_only(table: Table, column: int) -> bool:
    """A workbook stores a date as its midnight."""
    spans = map(parse_span, set(table.columns[column]))
    return all(span is None or not span[0].seconds for span in spans)


def _counts_hours_from_one(table: Table, column: int) -> bool:
    hours = {cell.lstrip("0") or "0" for cell in table.columns[column]}
    if not all(map(str.isdecimal, hours)) or "0" in hours or "begin" in key(table.headers[column].text):
        return False
    if "24" not in hours and table.options.stamp is None:
        raise table.error("hours may count from 0 or from 1. Add --stamp start or --stamp end", column=column)
    return "24" in hours


def _length_column(table: Table) -> int | None:
    named = (at for at, header in enumerate(table.headers) if key(header.text) in _LENGTH_NAMES)
    return next((at for at in named if any(cell.startswith("PT") for cell in _sample(table, at))), None)


def _likeliest(table: Table, columns: list[int], name: str) -> int:
    """Of several columns of times, the one called `time`, or a start, or one that states its offset."""
    columns = [column for column in columns if key(table.headers[column].text) == name] or columns
    columns = [column for column in columns if _says(table, column, _START)] or columns
    if len(columns) == 1:
        return columns[0]
    exact = {column: instants for column in columns if (instants := _stated_instants(table, column))}
    if len(set(exact.values())) != 1:
        raise table.error(f"the columns {table.labels(columns)} all hold times. Add --column {name}=HEADER")
    return next(iter(exact))


def _stated_instants(table: Table, column: int) -> tuple[float, ...]:
    clocks, _ = read_clocks(table, (column,))
    fixed = clocks.zone.utcoffset(None) if clocks.zone else None
    instants = clocks.reading - (clocks.offset if fixed is None else fixed.total_seconds())
    return () if np.isnan(instants).any() else tuple(instants.tolist())

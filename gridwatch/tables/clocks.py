"""What a column of times says by itself: clock readings, and their offsets or zone if it gives them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import accumulate

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.tables import stamps, zones
from gridwatch.tables.headers import key, words
from gridwatch.tables.numbers import is_number
from gridwatch.tables.options import DateOrder
from gridwatch.tables.stamps import DAY_S, HOUR_S, Stamp, parse_span
from gridwatch.tables.table import Table
from gridwatch.times import instant

_DECLARED_ZONE = re.compile(
    r"(?:time ?zone|zeitzone|times (?:are )?in)\W+([\w/]+(?: ?[+-][\d:]+)?)", re.IGNORECASE
)
_ZONE_IN_TITLE = re.compile(r"(?:\bin |(?<!\d\d:\d\d )[(\[])((?:UTC|GMT)(?: ?[+-][\d:]+)?|CET(?:/CEST)?)\b")


@dataclass(frozen=True)
class Clocks:
    """A column of times, as far as the cells alone settle them."""

    reading: Floats  # the clock's, in seconds since 1970
    offset: Floats  # east of UTC, in seconds; NaN where the cell gives none
    zone: tzinfo | None  # for those, if the file names one

    def take(self, rows: Ints) -> "Clocks":
        return Clocks(self.reading[rows], self.offset[rows], self.zone)


def read_clocks(
    table: Table, columns: tuple[int, ...], day_of: Clocks | None = None
) -> tuple[Clocks, Clocks | None]:
    """The times in a column, and the ends if its cells are intervals. `day_of` dates a bare time of day."""
    column = columns[0]
    cells: Sequence[str] = table.columns[column]
    named = _zone_in_headers(table, columns)
    if len(columns) == 1 and is_number(cells[0]):
        return _numeric_clocks(table, column, named), None
    if len(columns) == 2:
        cells = list(map(_joined, accumulate(cells, _carried_down), table.columns[columns[1]]))
    tails = {cell[-6:] for cell in cells}
    if len(tails) > 2 and all(re.fullmatch(r"-\d\d:\d\d", tail) for tail in tails):  # too many for offsets
        cells = [f"{cell[:-6]} - {cell[-5:]}" for cell in cells]
    spans = {}
    for row, cell in enumerate(cells):
        if cell not in spans:
            span = parse_span(cell)
            if span is None or not (span[0].date or day_of):
                cause = f"{cell[:60]!r} is not a date and time" if cell else "the time is missing"
                raise table.error(cause, row, column)
            spans[cell] = span
    labelled = _with_zone_column(table, column, [spans[cell][0] for cell in cells])
    starts = _clocks(table, column, labelled, named, day_of)
    ends = [end for cell in cells if (end := spans[cell][1])]
    if ends and len(ends) < len(cells):
        row = next(row for row, cell in enumerate(cells) if not spans[cell][1])
        raise table.error(f"{cells[row]!r} has no end, unlike the other rows", row, column)
    return starts, _clocks(table, column, ends, named, starts) if ends else None


def _with_zone_column(table: Table, column: int, found: list[Stamp]) -> list[Stamp]:
    """Label the times from a column of zones: the next one to their right, or else the first."""
    named = [
        at for at, header in enumerate(table.headers) if re.match(r"timezone|zeitzone|tz$", key(header.text))
    ]
    if not named or _zone_in_headers(table, [column], and_notes=False):
        return found
    labels = table.columns[next((at for at in named if at > column), named[0])]
    return [stamp._replace(label=stamp.label or label) for stamp, label in zip(found, labels, strict=True)]


def _carried_down(above: str, date: str) -> str:
    """Merged cells give a date only once."""
    return date or above


def _joined(date: str, clock: str) -> str:
    date = re.sub(r"[T ]00:00(:00)?$", "", date)
    if clock.isdecimal():
        clock += ":00"
    elif clock.startswith(("1900-01-01T00:00", "1899-12-31T00:00")):  # a workbook's 24:00
        clock = "24:00"
    elif re.fullmatch(r"[\d:]+-[\d:]+", clock):
        clock = clock.replace("-", " - ")
    return f"{date} {clock}" if clock else ""


def _numeric_clocks(table: Table, column: int, named: tzinfo | None) -> Clocks:
    cells = table.columns[column]
    unknown = np.full(len(cells), np.nan)
    compact = [stamps.compact_clock(cell) for cell in cells]
    if None not in compact:
        return Clocks(np.array(compact), unknown, named)
    readings, offsets = [], []
    for row, cell in enumerate(cells):
        # A spreadsheet saves a long count as 1.77E+12, and the hour is gone.
        plain = re.fullmatch(r"\d+(?:[.,]\d+)?|\d[.,]\d{9,}[eE]\+?\d\d?", cell)
        count = float(cell.replace(",", ".")) if plain else 0.0
        clock, instant = stamps.spreadsheet_clock(count), stamps.unix_seconds(count)
        if clock is None and instant is None:
            raise table.error(f"{cell[:60]!r} is not a date and time", row, column)
        readings.append(instant or _to_the_minute(clock or 0.0))
        offsets.append(0.0 if instant else np.nan)
    return Clocks(np.round(readings), np.array(offsets), named)


def _to_the_minute(seconds: float) -> float:
    """Day numbers are saved with as few as four decimals, which is 4.3 s out at worst."""
    nearest = round(seconds / 60) * 60
    return nearest if abs(seconds - nearest) < 4.5 else seconds


def _clocks(
    table: Table, column: int, found: list[Stamp], named: tzinfo | None, day_of: Clocks | None
) -> Clocks:
    order = _date_order(table, column, [stamp.date for stamp in found])
    days = {text: stamps.day_number(text, order) for text in {stamp.date for stamp in found} if text}
    reading = np.array([stamp.seconds or 0.0 for stamp in found])
    for row, stamp in enumerate(found):
        if stamp.date:
            if (day := days[stamp.date]) is None:
                hint = " (see --date-order)" if stamps.date_orders(stamp.date) else ""
                raise table.error(f"there is no such date as {stamp.date!r}{hint}", row, column)
            reading[row] += day * DAY_S
        elif day_of is not None:
            reading[row] += day_of.reading[row] // DAY_S * DAY_S
    offsets, in_cells = _labels(table, column, [stamp.label for stamp in found])
    return Clocks(np.round(reading), offsets, in_cells or named)


def _date_order(table: Table, column: int, dates: list[str]) -> DateOrder:
    if table.options.date_order:
        return table.options.date_order
    open_dates = [text for text in dict.fromkeys(dates) if stamps.date_orders(text)]
    if not open_dates:
        return "ymd"
    orders = {order for text in open_dates for order in stamps.date_orders(text)}
    readings = {order: [stamps.day_number(text, order) for text in open_dates] for order in sorted(orders)}
    fewest = min(days.count(None) for days in readings.values())
    fitting = [order for order, days in readings.items() if days.count(None) == fewest]
    for position, text in enumerate(open_dates):
        if not fewest and len({readings[order][position] for order in fitting}) > 1:
            choices = (
                f"{instant((readings[o][position] or 0) * DAY_S):%d %B %Y} with --date-order {o}"
                for o in fitting
            )
            cause = f"{text!r} may have the day or the month first. It is {', and '.join(choices)}"
            raise table.error(cause, dates.index(text), column)
    return fitting[0]


def _labels(table: Table, column: int, labels: list[str]) -> tuple[Floats, tzinfo | None]:
    """Each row's own offset, and the zone that the rows without one name."""
    distinct = {label.upper() for label in labels}
    has_summer_label = bool(distinct & {"CEST", "MESZ", "EEST", "WEST", "CDT"})
    offsets, named = {"": np.nan}, None
    for label in filter(None, dict.fromkeys(labels)):
        zone = _zone_of_label(table, label)
        if has_summer_label and label.upper() in (*zones.LOOSE_LABELS, "CST"):
            offsets[label] = (zones.HOURS_EAST | {"CST": -6})[label.upper()] * HOUR_S
        elif zone is None and not table.options.timezone:
            raise table.error(f"the zone {label!r} is not known. Add --timezone", labels.index(label), column)
        elif zone is not None and (fixed := zone.utcoffset(None)) is not None:
            offsets[label] = fixed.total_seconds()
        elif named not in (None, zone):
            raise table.error(f"the rows above are not in the zone {label!r}", labels.index(label), column)
        else:
            offsets[label], named = np.nan, zone
    return np.array([offsets[label] for label in labels]), named


def _zone_of_label(table: Table, label: str) -> tzinfo | None:
    """A label as loose as CET gives way to the user's word."""
    return None if table.options.timezone and label.upper() in zones.LOOSE_LABELS else zones.find_zone(label)


def _zone_in_headers(table: Table, columns: Sequence[int], and_notes: bool = True) -> tzinfo | None:
    labels = []
    for text in (table.headers[column].text for column in columns):
        labels += re.findall(r"[(\[](?:in )?(.+?)[)\]]", text) + re.findall(r"(?:UTC|GMT) ?[+-][\d:]+", text)
        labels += re.findall(r"\b(?:utc|gmt|cet|mez|eet|est|[ecmp]pt)\b", words(text))
    labels += [table.headers[column].below.strip("[]()") for column in columns]
    if and_notes:
        labels += _DECLARED_ZONE.findall(table.notes) + _ZONE_IN_TITLE.findall(table.notes)
    return next((zone for label in labels if (zone := _zone_of_label(table, label))), None)

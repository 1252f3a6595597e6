"""A table: the rows under a header, found among the titles and notes around them."""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

from gridwatch.errors import InputError, suggestion
from gridwatch.files import StrPath
from gridwatch.tables.headers import Header, key, unit_symbol
from gridwatch.tables.options import TableOptions
from gridwatch.tables.sheets import Row, Sheet, read_sheets
from gridwatch.tables.units import MW, Unit, find_unit

HeaderFinder = Callable[[list[list[str]]], int | None]

SUMMARY_LABELS = frozenset(
    {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale", "somme", "suma"}
    | {"average", "mean", "mittelwert", "min", "minimum", "max", "maximum"}
)
_DECLARED_UNIT = re.compile(r"\b(?:units?|einheit|values in|werte in)\W+([kmg]?wh?)\b", re.IGNORECASE)
_MENTIONED_UNIT = re.compile(
    r"(?<!\b\d )(?<!\b\d\d )(?<!\b\d\d\d )"  # "a 500 kW roof" gives a size, and "forecast 2026 kW" a unit
    r"\b([kmg]?wh|[kg]w|(?:kilo)?watts?|(?<=[\[(])w(?=[\])])|(?<=\bin )w)\b",
    re.IGNORECASE,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    options: TableOptions
    sheet: Sheet
    notes: str  # the titles, comments and footers around it
    header_line: int
    headers: tuple[Header, ...]
    lines: list[int]
    rows: list[list[str]]  # each at least as long as the header

    @cached_property
    def columns(self) -> list[tuple[str, ...]]:
        return list(zip(*self.rows, strict=False))[: len(self.headers)]

    def only(self, rows: Iterable[int]) -> "Table":
        rows = list(rows)
        return replace(self, lines=[self.lines[row] for row in rows], rows=[self.rows[row] for row in rows])

    def line(self, row: int | None) -> str:
        """How a person finds a row, or the header."""
        return _line(self.sheet, self.header_line if row is None else self.lines[row])

    def error(self, cause: str, row: int | None = None, column: int | None = None) -> InputError:
        place = self.line(row) if column is None else f"{self.line(row)}, column {self.label(column)}"
        return InputError(cause, self.source, place)

    def label(self, column: int) -> str:
        return repr(self.headers[column].text) if self.headers[column].text else str(column + 1)

    def labels(self, columns: Iterable[int] | None = None) -> str:
        labels = [self.label(column) for column in (range(len(self.headers)) if columns is None else columns)]
        return ", ".join(labels[:30]) + (f" and {len(labels) - 30} more" if len(labels) > 30 else "")

    def named(self, name: str) -> int | None:
        """The column of that name: as spelled, else in any spelling, else with a unit after it."""
        for lookup, wanted in zip(self._lookups, (name, key(name), key(name)), strict=True):
            if wanted and wanted in lookup:
                return self._single(lookup[wanted], name)
        return None

    def chosen(self, name: str) -> int | None:
        """The column that the user picked for `name`: by its header, a part of that, or its number."""
        wanted = self.options.columns.get(name)
        if wanted is None:
            return None
        if (column := self.named(wanted)) is not None:
            return column
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.headers):
            return int(wanted) - 1
        partly = [
            at for at, header in enumerate(self.headers) if key(wanted) and key(wanted) in key(header.text)
        ]
        if not partly:
            hint = suggestion(wanted, [header.text for header in self.headers])
            raise self.error(f"no column {wanted!r} to read {name} from{hint}. There are: {self.labels()}")
        return self._single(partly, wanted)

    def unit(self, column: int, stated: str | None, reactive: bool = False) -> Unit:
        """The unit of a column: the one `stated` for it, else the user's, else the title's, else MW."""
        symbol = stated or ("Mvar" if reactive else self.options.unit or self._unit_in_notes())
        unit = find_unit(symbol)
        if unit is None or unit.is_reactive != reactive:
            wanted = "reactive power" if reactive else "active power"
            raise self.error(f"{symbol} is not a unit of {wanted}", column=column)
        return unit

    def _unit_in_notes(self) -> str:
        declared = {symbol.lower() for symbol in _DECLARED_UNIT.findall(self.notes)}
        if len(declared) == 1:
            return str(declared.pop())
        if mentioned := _MENTIONED_UNIT.search(self.notes):
            raise self.error(
                f"the lines around the table mention {mentioned[1]}, but the columns state no unit. "
                f"Say which it is: --unit {mentioned[1]} or --unit MW"
            )
        return MW.symbol

    @cached_property
    def _lookups(self) -> tuple[dict[str, list[int]], ...]:
        lookups: tuple[dict[str, list[int]], ...] = ({}, {}, {})
        for column, header in enumerate(self.headers):
            for lookup, name in zip(lookups, (header.text, key(header.text), key(header.stem)), strict=True):
                lookup.setdefault(name, []).append(column)
        return lookups

    def _single(self, columns: Sequence[int], name: str) -> int:
        columns = [column for column in columns if not self.headers[column].is_reactive] or columns
        if len(columns) > 1:
            listed = ", ".join(f"{column + 1} ({self.headers[column].text!r})" for column in columns)
            raise self.error(f"{name!r} fits the columns {listed}. Pick one with --column NAME=NUMBER")
        return columns[0]


def read_table(path: StrPath, options: TableOptions, find_header: HeaderFinder, expected: str) -> Table:
    """Read the sheet in which `find_header` recognises a header. `expected` describes one, for messages."""
    sheets = read_sheets(path, options)
    found = []
    for sheet in sheets:
        if (position := find_header(sheet.head())) is not None:
            found.append((sheet, position))
            if sheet.name is None:
                break
    if not found:
        _raise_if_malformed(sheets)
        raise InputError(f"found no header: expected {expected}", path, "line 1")
    if len(found) > 1:
        names = ", ".join(repr(sheet.name) for sheet, _ in found)
        raise InputError(f"the sheets {names} all hold such a table. Pick one with --sheet", path)
    return _table(str(path), options, *found[0])


def is_units_row(cells: Sequence[str]) -> bool:
    """Units, dashes and labels such as `hh:mm`, with no figure among them."""
    filled = [cell for cell in cells if cell]
    units = [cell for cell in filled if unit_symbol(cell) or not cell.strip("-–[]() ")]
    labels = [cell for cell in filled if cell not in units]
    if not any(map(unit_symbol, units)):  # "town,-,load,-" is a plant
        return bool(units) and len(labels) <= (cells[0] not in labels) and not any(map(_has_digit, labels))
    return len(labels) <= 2 and not any(map(_has_digit, labels))


def width(cells: Sequence[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _raise_if_malformed(sheets: Sequence[Sheet]) -> None:
    for sheet in sheets[:1]:
        for _ in sheet.rows():
            pass


def _line(sheet: Sheet, number: int) -> str:
    return f"line {number}" if sheet.name is None else f"sheet {sheet.name!r}, row {number}"


def _table(source: str, options: TableOptions, sheet: Sheet, position: int) -> Table:
    rows = list(sheet.rows())
    header_line, names = rows[position]
    body = rows[position + 1 :]
    units = body.pop(0)[1] if body and is_units_row(body[0][1]) else []
    headers = tuple(Header.parse(*pair) for pair in zip_longest(names, units[: len(names)], fillvalue=""))
    notes = [cells for _, cells in rows[:position]] + [
        cells for _, cells in body if _is_note(cells, len(names))
    ]
    body = [row for row in body if row[1] not in (names, units) and not _is_note(row[1], len(names))]
    if not body:
        raise InputError("there are no rows under the header", source, _line(sheet, header_line))
    _square(body, len(names), source, sheet)
    lines, cells = map(list, zip(*body, strict=True))
    return Table(source, options, sheet, "\n".join(map(" ".join, notes)), header_line, headers, lines, cells)


def _is_note(cells: list[str], columns: int) -> bool:
    return cells[0].startswith(("#", "```")) and (len(cells) != columns or width(cells) == 1)


def _square(body: list[Row], columns: int, source: str, sheet: Sheet) -> None:
    """Pad the short rows. Refuse a long one, whose values would land in the wrong columns."""
    short = None
    for number, cells in body:
        if len(cells) > columns and width(cells) > columns and sheet.name is None:
            hint = ". Is a decimal comma or a name not in quotes?" if sheet.separator == "," else ""
            cause = f"this row has {width(cells)} cells, but the header has {columns}{hint}"
            raise InputError(cause, source, _line(sheet, number))
        if len(cells) < columns:
            short = short or (number if len(cells) > 1 else None)
            cells.extend([""] * (columns - len(cells)))
    if short and sheet.name is None:
        log.warning(
            "%s: line %d has fewer cells than the header: its last ones count as empty", source, short
        )

"""A table: the rows under a header, found among the titles and notes around them."""

import logging
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress, islice, zip_longest

import numpy as np

from gridwatch.arrays import Bools, Ints
from gridwatch.errors import InputError, suggestion
from gridwatch.files import StrPath
from gridwatch.tables.column import Column
from gridwatch.tables.headers import Header, key, unit_symbol
from gridwatch.tables.options import TableOptions
from gridwatch.tables.sheets import Row, Sheet, check_size, read_sheets
from gridwatch.tables.units import ACTIVE_SYMBOLS, MW, Unit, find_unit
from gridwatch.wording import listed

HeaderFinder = Callable[[list[list[str]]], int | None]

SUMMARY_LABELS = frozenset(
    {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale", "somme", "suma"}
    | {"average", "mean", "mittelwert", "min", "minimum", "max", "maximum"}
)
UNIT_NAME = re.compile(r"(?:units?(?:ofmeasure(?:ment)?)?|einheit|uom)$")  # at the end of a header's key
_DECLARED_UNIT = re.compile(
    r"\b(?:units?|einheit|(?:values|werte|angaben)(?: are)? in)\W+?([kmg]?(?:wh?|va)\b|p\.?u\b|%)",
    re.IGNORECASE,
)
_MENTIONED_UNIT = re.compile(
    r"(?<!\b\d )(?<!\b\d\d )(?<!\b\d\d\d )"  # "a 500 kW roof" gives a size, and "forecast 2026 kW" a unit
    r"\b([kmg]?wh|[kg]w|(?:kilo)?watts?|(?<=[\[(])w(?=[\])])|(?<=\bin )w)\b",
    re.IGNORECASE,
)
_BLOCK_CELLS = 2**17

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    options: TableOptions
    sheet: str | None  # None for a text file
    separator: str | None  # None for a workbook
    notes: str  # the titles, comments and footers around it
    header_line: int
    headers: tuple[Header, ...]
    lines: Ints
    columns: tuple[Column, ...]
    left_out: tuple[str, ...] = ()  # the labels of columns that it no longer has

    def __len__(self) -> int:
        return len(self.lines)

    def only(self, kept: Bools) -> "Table":
        if kept.all():
            return self
        flags = kept.tolist()
        columns = tuple(Column(compress(column, flags)) for column in self.columns)
        return replace(self, lines=self.lines[kept], columns=columns)

    def with_cells(self, cells: Mapping[int, Iterable[str]]) -> "Table":
        columns = (Column(cells[at]) if at in cells else column for at, column in enumerate(self.columns))
        return replace(self, columns=tuple(columns)) if cells else self

    def without(self, columns: Iterable[int]) -> "Table":
        """They stay as empty columns, so that the others keep their numbers."""
        blank = dict.fromkeys(columns, ("",) * len(self))
        headers = (Header.parse("") if at in blank else header for at, header in enumerate(self.headers))
        return replace(self.with_cells(blank), headers=tuple(headers))

    def line(self, row: int | None) -> str:
        """How a person finds a row, or the header."""
        return _line(self.sheet, self.header_line if row is None else int(self.lines[row]))

    def doubt(self, cause: str, row: int | None = None, column: int | None = None) -> None:
        """Of something that may matter, and cannot be used as it stands."""
        if self.options.strict:
            raise self.error(cause, row, column)
        log.warning("%s", self.error(cause, row, column))

    def tell(self, how: str, used: Iterable[int | None], labels: Iterable[str] = ()) -> None:
        """Say in one line how it was read. Every column and label that was not `used` is named."""
        used = [*used, *(self.named(header) for header, _ in self.options.where)]
        others = sorted(set(range(len(self.headers))).difference(used))
        unused = [self.label(at) for at in others if self.headers[at].text or any(self.columns[at])]
        unused += [*self.left_out, *map(repr, labels)]
        log.info(
            "%s: read with %s%s", self.source, how, f"; not used: {listed(unused, 30)}" if unused else ""
        )

    def error(self, cause: str, row: int | None = None, column: int | None = None) -> InputError:
        place = self.line(row) if column is None else f"{self.line(row)}, column {self.label(column)}"
        return InputError(cause, self.source, place)

    def label(self, column: int) -> str:
        return repr(self.headers[column].text) if self.headers[column].text else str(column + 1)

    def labels(self, columns: Iterable[int] | None = None) -> str:
        return listed(map(self.label, range(len(self.headers)) if columns is None else columns), 30)

    def named(self, name: str) -> int | None:
        """The column of that name: as spelled, else in any spelling, else with a unit after it."""
        for lookup, wanted in zip(self._lookups, (name, key(name), key(name)), strict=True):
            if wanted and wanted in lookup:
                return self._single(lookup[wanted], name)
        return None

    def chosen(self, name: str, required: bool = True) -> int | None:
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
        if not partly and required:
            hint = suggestion(wanted, [header.text for header in self.headers])
            raise self.error(f"no column {wanted!r} to read {name} from{hint}. There are: {self.labels()}")
        return self._single(partly, wanted) if partly else None

    def unit(self, column: int, stated: str | None, reactive: bool = False) -> Unit:
        """The unit of a column: the one `stated` for it, else the user's, else the title's, else MW."""
        symbol = stated or ("Mvar" if reactive else self.options.unit or self._unit_in_notes())
        unit = find_unit(symbol)
        if unit is None or unit.is_reactive != reactive:
            wanted = "reactive power" if reactive else "active power"
            raise self.error(f"{symbol} is not a unit of {wanted}", column=column)
        return unit

    @cached_property
    def unit_columns(self) -> list[int]:
        """By their header or their cells. A `unit` may also be a generating unit, and `W` the west."""

        def holds_units(header: Header, column: Column) -> bool:
            name, cells = key(header.text), set(column.head(1000)) - {""}
            if UNIT_NAME.fullmatch(name.removeprefix("measure")):
                return any(map(unit_symbol, cells))
            if UNIT_NAME.search(name):
                return bool(cells) and {*map(str.lower, cells)} <= {*map(str.lower, ACTIVE_SYMBOLS)}
            return bool(cells - {"W"}) and cells <= {*ACTIVE_SYMBOLS}

        return [
            at for at, pair in enumerate(zip(self.headers, self.columns, strict=True)) if holds_units(*pair)
        ]

    @property
    def unit_column(self) -> int | None:
        """The one that gives each row's unit."""
        if len(self.unit_columns) > 1:
            raise self.error(f"{self.labels(self.unit_columns)} all hold units. Leave one out with --ignore")
        return next(iter(self.unit_columns), None)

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
            fitting = ", ".join(f"{column + 1} ({self.headers[column].text!r})" for column in columns)
            raise self.error(f"{name!r} fits the columns {fitting}. Pick one with --column NAME=NUMBER")
        return columns[0]


def read_table(
    path: StrPath,
    options: TableOptions,
    find_header: HeaderFinder,
    expected: str,
    find_data: HeaderFinder | None = None,
) -> Table:
    """Read the sheet in which `find_header` recognises a header, or else `find_data` a first row with none.

    `expected` describes a header, for messages.
    """
    sheets = read_sheets(path, options)
    for find in filter(None, (find_header, find_data)):
        positions = ((sheet, at) for sheet in sheets if (at := find(sheet.head())) is not None)
        found = list(islice(positions, 1 if sheets and sheets[0].name is None else None))
        if len(found) > 1:
            names = ", ".join(repr(sheet.name) for sheet, _ in found)
            raise InputError(f"the sheets {names} all hold such a table. Pick one with --sheet", path)
        if found:
            return _without_ignored(_table(str(path), options, *found[0], has_header=find is find_header))
    _raise_if_malformed(sheets)
    raise InputError(f"found no header: expected {expected}", path, "line 1")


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


def _line(sheet: str | None, number: int) -> str:
    return f"line {number}" if sheet is None else f"sheet {sheet!r}, row {number}"


def _table(source: str, options: TableOptions, sheet: Sheet, position: int, has_header: bool) -> Table:
    rows = sheet.rows()
    notes = [cells for _, cells in islice(rows, position)]
    header_line, names = first = next(rows)
    top = list(islice(rows, 1)) if has_header else [first]
    check_size(0, 0, source, len(names))
    names = names if has_header else [""] * len(names)
    units = top.pop()[1] if top and is_units_row(top[0][1]) else []
    headers = tuple(Header.parse(*pair) for pair in zip_longest(names, units[: len(names)], fillvalue=""))
    lines, columns = array("q"), tuple(Column() for _ in names)

    def body() -> Iterator[Row]:
        for row in chain(top, rows):
            if _is_note(row[1], len(names)):
                notes.append(row[1])
            elif row[1] not in (names, units):
                lines.append(row[0])
                yield row

    square = _squared(body(), len(names), source, sheet)
    while block := list(islice(square, min(4096, _BLOCK_CELLS // len(names) + 1))):
        check_size(len(lines), len(lines) * len(names), source)
        for column, cells in zip(columns, zip(*block, strict=False), strict=False):
            column.add(cells)
    if not lines:
        raise InputError("there are no rows under the header", source, _line(sheet.name, header_line))
    text = "\n".join(map(" ".join, notes))
    return Table(
        source, options, sheet.name, sheet.separator, text, header_line, headers, np.array(lines), columns
    )


def _without_ignored(table: Table) -> Table:
    unwanted = set(map(key, table.options.ignore)) - {""}
    columns = [
        at for at, header in enumerate(table.headers) if {key(header.text), key(header.stem)} & unwanted
    ]
    return replace(table.without(columns), left_out=tuple(map(table.label, columns))) if columns else table


def _is_note(cells: list[str], columns: int) -> bool:
    return cells[0].startswith(("#", "```")) and (len(cells) != columns or width(cells) == 1)


def _squared(body: Iterable[Row], columns: int, source: str, sheet: Sheet) -> Iterator[list[str]]:
    """Pad the short rows. Refuse a long one, whose values would land in the wrong columns."""
    short = None
    for number, cells in body:
        if len(cells) > columns and width(cells) > columns and sheet.name is None:
            hint = ". Is a decimal comma or a name not in quotes?" if sheet.separator == "," else ""
            cause = f"this row has {width(cells)} cells, but the header has {columns}{hint}"
            raise InputError(cause, source, _line(sheet.name, number))
        if len(cells) < columns:
            short = short or (number if len(cells) > 1 else None)
            cells.extend([""] * (columns - len(cells)))
        yield cells
    if short and sheet.name is None:
        log.warning(
            "%s: line %d has fewer cells than the header: its last ones count as empty", source, short
        )

"""A file as rows of text cells, before anything is known of its header."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import partial
from itertools import islice
from typing import Any

from gridwatch import files
from gridwatch.errors import InputError
from gridwatch.tables.options import TableOptions

MAX_BYTES = 128 * files.MIB
MAX_CELLS = 20_000_000
HEAD_ROWS = 200  # the header must be among this many

_SEPARATORS = "\t;|, "
_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"

Row = tuple[int, list[str]]  # its number in the file, and its trimmed cells


class StoredNumber(str):
    """A workbook's own number, which has a decimal point whatever the text around it uses."""


@dataclass(frozen=True)
class Sheet:
    """A worksheet, or a text file split by one of the separators that it might use."""

    name: str | None  # None for a text file
    separator: str | None
    rows: Callable[[], Iterator[Row]]  # without the empty ones

    def head(self) -> list[list[str]]:
        try:
            return [cells for _, cells in islice(self.rows(), HEAD_ROWS)]
        except InputError:
            if self.name is None:  # the quotes make no sense with this separator, but may with another
                return []
            raise


def read_sheets(path: files.StrPath, options: TableOptions) -> list[Sheet]:
    """The ways to read the file, the likeliest first."""
    data = files.read_bytes(path, MAX_BYTES)
    if data.startswith(_OLD_OFFICE):
        raise InputError("this is an old .xls or an encrypted workbook: save it as .xlsx or CSV", path)
    if data.startswith(_ZIP):
        return _worksheets(data, path, options.sheet)
    text = files.decode(data, path, options.encoding, advice=" (see --encoding)")
    if not text or text.isspace():
        raise InputError("the file is empty", path)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text, separators = text[declared.end() - 1 :], [declared[1]]
    else:
        lines = text[: files.MIB].split("\n")[:HEAD_ROWS]
        uses = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
        separators = sorted(filter(uses.get, uses), key=lambda mark: (mark == " ", -uses[mark])) or [","]
    return [Sheet(None, mark, partial(_text_rows, text, mark, path)) for mark in separators]


def _text_rows(text: str, separator: str, path: files.StrPath) -> Iterator[Row]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line, count = 1, 0
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallowed_rows(cell, separator, len(cells)) for cell in cells):
                raise InputError("a quotation mark opens here and is not closed", path, f"line {line}")
            count = _counted(count + len(cells), path)
            trimmed = list(map(str.strip, cells))
            if any(trimmed):
                yield line, trimmed
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"cannot be read as CSV: {error}", path, f"line {line}") from error


def _swallowed_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a cell with line breaks holds table rows, rather than a note of several lines."""
    lines = [line for line in cell.split("\n") if re.search(r"\d", line)]
    return "\n" in cell and any(line.count(separator) >= max(width - 1, 1 + (width > 1)) for line in lines)


def _counted(cells: int, path: files.StrPath) -> int:
    if cells > MAX_CELLS:
        raise InputError(f"the table is larger than the limit of {MAX_CELLS:,} cells", path)
    return cells


def _worksheets(data: bytes, path: files.StrPath, chosen: str | None) -> list[Sheet]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except zipfile.BadZipFile as error:
        raise InputError("the workbook is damaged or cut short", path) from error
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise files.too_large(MAX_BYTES, path)
    if "[Content_Types].xml" not in archive.namelist():
        raise InputError("this archive is not an .xlsx workbook: unpack it, or save it as .xlsx or CSV", path)
    book = _open_workbook(data, path, saved_results=False)
    names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if chosen is not None:
        known = [sheet.title for sheet in book.worksheets]
        names = [name for name in known if name.strip().casefold() == chosen.strip().casefold()]
        if not names:
            raise InputError(f"there is no sheet {chosen!r}, only {', '.join(map(repr, known))}", path)
    return [Sheet(name, None, partial(_worksheet_rows, book[name], data, path)) for name in names]


def _open_workbook(data: bytes, path: files.StrPath, saved_results: bool) -> Any:
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
            return load_workbook(io.BytesIO(data), read_only=True, data_only=saved_results, keep_links=False)
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise InputError(f"the workbook cannot be read ({error})", path) from error


def _worksheet_rows(sheet: Any, data: bytes, path: files.StrPath) -> Iterator[Row]:
    """A formula gives its saved result. One that was never calculated stays a formula, not a blank."""
    results: Iterator[tuple[Any, ...]] | None = None
    count = 0
    try:
        for number, cells in enumerate(_cells(sheet), start=1):
            count = _counted(count + len(cells), path)
            values = [cell.value for cell in cells]
            if results is None and any(cell.data_type == "f" for cell in cells):
                saved = _open_workbook(data, path, saved_results=True)[sheet.title]
                results = islice(_cells(saved), number - 1, None)
            if results is not None:
                pairs = zip(values, next(results), strict=True)
                values = [
                    own if cell.value is None and cell.data_type == "n" else cell.value for own, cell in pairs
                ]
            texts = [_cell_text(value) for value in values]
            if any(texts):
                yield number, texts
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the sheet cannot be read ({error})", path, f"sheet {sheet.title!r}") from error


def _cells(sheet: Any) -> Iterable[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers declare too small a range, and the rest would be lost
    rows: Iterable[tuple[Any, ...]] = sheet.iter_rows()
    return rows


def _cell_text(value: object) -> str:
    match value:
        case None:
            return ""
        case float():
            return str(int(value)) if value.is_integer() else StoredNumber(value)
        case date() | time():
            return value.isoformat()
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        case _:
            return str(value).strip()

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
from itertools import chain, islice, pairwise
from typing import Any

from gridwatch import files
from gridwatch.errors import InputError, import_extra
from gridwatch.tables.column import StoredNumber
from gridwatch.tables.options import TableOptions
from gridwatch.wording import listed

MAX_BYTES = 256 * files.MIB
MAX_CELLS = 30_000_000
MAX_ROWS = 7_000_000
MAX_COLUMNS = 100_000
HEAD_ROWS = 200  # the header must be among this many

_SEPARATORS = "\t;|, "
_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_OTHER_FORMATS = {
    "JSON": re.compile(r'\s*(?:\[\s*[\[{]|\{\s*"|\[\s*\]|\{\s*\})'),
    "a web page (HTML)": re.compile(r"\s*<(?:!doctype html|html|table)\b", re.IGNORECASE),
    "XML": re.compile(r"\s*<(?:\?xml|!--|[\w:]+(?:\s[^<>]*)?>\s*<)"),
}

Row = tuple[int, list[str]]  # its number in the file, and its trimmed cells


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
    if data.startswith(_PARQUET) and b"\0" in data:
        data = _parquet_as_csv(data, path)
    text = files.decode(data, path, options.encoding, advice=" (see --encoding)")
    if not text or text.isspace():
        raise InputError("the file is empty", path)
    for name, opening in _OTHER_FORMATS.items():
        if opening.match(text, 0, 2000):
            raise InputError(f"this is {name}, and a table must be CSV, xlsx or Parquet", path)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text, separators = text[declared.end() - 1 :], [declared[1]]
    else:
        lines = text[: files.MIB].split("\n")[:HEAD_ROWS]
        uses = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
        separators = sorted(filter(uses.get, uses), key=lambda mark: (mark == " ", -uses[mark])) or [","]
    sheets = [Sheet(None, mark, partial(_text_rows, text, mark, path)) for mark in separators]
    if any((a[0], b[0], a[1:3]) == ("I", "D", b[1:3]) for a, b in pairwise(sheets[0].head())):
        return [_one_table_of_records(sheets[0], options.sheet, path)]
    return sheets


def check_size(rows: int, cells: int, path: files.StrPath, columns: int = 0) -> None:
    limits = ((cells, MAX_CELLS, "cells"), (rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns"))
    for count, limit, name in limits:
        if count > limit:
            raise InputError(f"the table is larger than the limit of {limit:,} {name}: split it", path)


def _picked(names: list[str], chosen: str, path: files.StrPath) -> str:
    for name in names:
        if name.strip().casefold() == chosen.strip().casefold():
            return name
    raise InputError(f"there is no sheet {chosen!r}, only {', '.join(map(repr, names))}", path)


def _text_rows(text: str, separator: str, path: files.StrPath) -> Iterator[Row]:
    def cells_in(part: str) -> int:
        """Counted before any is split off, so that a refusal is quick. Spaces may be mere padding."""
        padding = part.count("  ") * 2 if separator == " " else 0
        return part.count(separator) - padding + part.count("\n")

    def pieces() -> Iterator[io.StringIO]:
        for match in re.finditer(r"(?s:.{1,4096}).*\n?", text):  # of whole lines
            if len(piece := match[0]) > MAX_COLUMNS + 4096:
                check_size(1, 0, path, cells_in(piece) - 4096)
            yield io.StringIO(piece, newline="\n")

    check_size(text.count("\n") - 1, cells_in(text), path)
    reader = csv.reader(chain.from_iterable(pieces()), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallowed_rows(cell, separator, len(cells)) for cell in cells):
                raise InputError("a quotation mark opens here and is not closed", path, f"line {line}")
            trimmed = list(map(str.strip, cells))
            if any(trimmed):
                yield line, trimmed
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"cannot be read as CSV: {error}", path, f"line {line}") from error


def _one_table_of_records(sheet: Sheet, chosen: str | None, path: files.StrPath) -> Sheet:
    """AEMO's layout: C marks a comment. I (a header) and D (data) come with a table's name and version."""
    names = [*dict.fromkeys(" ".join(cells[1:3]).strip() for _, cells in sheet.rows() if cells[0] == "I")]
    if len(names) > 1 and chosen is None:
        raise InputError(f"it holds {listed(map(repr, names), 30)}. Pick one with --sheet", path)
    name = _picked(names, chosen, path) if chosen and len(names) > 1 else names[0]

    def rows() -> Iterator[Row]:
        for line, cells in sheet.rows():
            if cells[0] == "C":
                yield line, [" ".join(["#", *cells[1:]])]
            elif cells[0] not in ("I", "D"):
                yield line, cells
            elif " ".join(cells[1:3]).strip() == name:
                yield line, [""] * 4 + cells[4:]

    return Sheet(None, sheet.separator, rows)


def _swallowed_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a cell with line breaks holds table rows, rather than a note of several lines."""
    lines = [line for line in cell.split("\n") if re.search(r"\d", line)]
    return "\n" in cell and any(line.count(separator) >= max(width - 1, 1 + (width > 1)) for line in lines)


def _parquet_as_csv(data: bytes, path: files.StrPath) -> bytes:
    try:
        parquet, writer = (
            import_extra(f"pyarrow.{name}", "parquet", "Parquet") for name in ("parquet", "csv")
        )
    except InputError as error:
        raise InputError(error.cause, path) from error
    text = io.BytesIO()
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_size(rows, rows * columns, path, columns)
        for batch in file.iter_batches(batch_size=4096, use_threads=False):
            writer.write_csv(batch, text, writer.WriteOptions(include_header=not text.tell()))
            if text.tell() > MAX_BYTES:
                raise files.too_large(MAX_BYTES, path)
    except InputError:
        raise
    except Exception as error:  # Arrow's errors share no base with those of its I/O
        raise InputError(f"the Parquet file cannot be read ({error})", path) from error
    return text.getvalue()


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
        names = [_picked([sheet.title for sheet in book.worksheets], chosen, path)]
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
            check_size(number, count := count + len(cells), path)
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

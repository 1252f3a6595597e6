"""A row of a library's element table, with errors that name the element, the field and the value."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gridwatch.errors import InputError


@dataclass(frozen=True)
class Row:
    file: Path
    table: str
    index: str
    cells: Mapping[str, Any]  # without the empty ones

    @property
    def place(self) -> str:
        return f"{self.table} {self.index}"

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.file, self.place)

    def has(self, column: str) -> bool:
        return column in self.cells

    def number(self, column: str, default: float | None = None) -> float:
        """Without a default, the cell must hold a finite number."""
        if column not in self.cells:
            if default is None:
                raise self.error(f"{column} has no value")
            return default
        try:
            value = float(self.cells[column])
        except (TypeError, ValueError):
            value = math.nan
        if math.isnan(value) or (default is None and math.isinf(value)):
            raise self.error(f"{column} is {self.cells[column]!r}, which is not a finite number")
        return value

    def positive(self, column: str, default: float | None = None) -> float:
        value = self.number(column, default)
        if value <= 0:
            raise self.error(f"{column} must be above 0, not {value:g}")
        return value

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.cells.get(column, default)
        if value not in (True, False):
            raise self.error(f"{column} is {value!r}, which is neither true nor false")
        return bool(value)

    def text(self, column: str) -> str:
        return _text(self.cells.get(column, ""))

    def spread(self, *columns: str) -> list["Row"]:
        """A row for each item of the lists in these columns. A single value serves them all."""
        lists = {name: self.cells[name] for name in columns if isinstance(self.cells.get(name), list)}
        if len({len(values) for values in lists.values()}) > 1:
            raise self.error(f"{' and '.join(lists)} differ in length")
        items = [dict(zip(lists, each, strict=True)) for each in zip(*lists.values(), strict=True)]
        return [replace(self, cells={**self.cells, **item}) for item in items] if lists else [self]


def rows_of(frame: Any, file: Path, table: str) -> list[Row]:
    """The rows of a pandas frame."""
    columns = list(frame.columns)
    rows = zip(frame.index, frame.to_numpy(object).tolist(), frame.notna().to_numpy().tolist(), strict=True)
    return [
        Row(file, table, _text(index), {c: v for c, v, kept in zip(columns, row, full, strict=True) if kept})
        for index, row, full in rows
    ]


def _text(value: object) -> str:
    """A column with gaps turns its whole numbers into floats; 3.0 still means element 3."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)

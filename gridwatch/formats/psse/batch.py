"""Records of one kind, read a column at a time. Most of a large file is read so, since it is much quicker."""

from collections.abc import Callable
from contextlib import suppress
from itertools import zip_longest
from typing import Any, TypeVar

from gridwatch.formats.psse.record import LEAST, MOST, Record

_Value = TypeVar("_Value")


class Batch:
    """Its values and errors are those of `Record`."""

    def __init__(self, records: list[Record]) -> None:
        self.records = records
        columns = list(zip_longest(*(record.fields for record in records), fillvalue=""))
        self._columns = {name: columns[at] for name, at in records[0].columns.items() if at < len(columns)}

    def column(self, read: Callable[..., _Value], name: str, *arguments: Any) -> list[_Value]:
        """`read(record, name, *arguments)` for each record, called once for each text in the column."""
        texts = self._columns.get(name) or ("",) * len(self.records)
        examples = dict(zip(reversed(texts), reversed(self.records), strict=True))
        values = {text: read(record, name, *arguments) for text, record in reversed(examples.items())}
        return [values[text] for text in texts]

    def numbers(self, name: str, default: float | None = 0.0) -> list[float]:
        with suppress(KeyError, ValueError):
            values = list(map(float, self._columns[name]))
            sizes = list(map(abs, filter(None, values)))
            if (
                sum(sizes) < MOST
                and min(sizes, default=1) >= LEAST
                and "_" not in "".join(self._columns[name])
            ):
                return values
        return self.column(Record.number, name, default)

    def pairs(self, real: str, imaginary: str) -> list[complex]:
        return list(map(complex, self.numbers(real), self.numbers(imaginary)))

"""A line of a RAW file as fields, with errors that name the line, the field and the value."""

import math
import re
import sys
from collections.abc import Container, Mapping
from pathlib import Path

from gridwatch.errors import InputError

_FIELD = re.compile(
    r"""\s*+(?:(
        [-+.\d][^,\s/]*+
        | '(?:[^']|''){0,200}+'(?![^\s,/'])(?![^',]{0,80}+'\s*,)  # a name may hold an apostrophe
        | '[^,]{0,200}?'(?=\s*,) | '.{0,200}?'(?![^\s,/]) | ".{0,200}?"(?![^\s,/])
        | [A-Za-z][^,/'"]{0,80}+(?=,)  # or blanks without quotes, where a comma ends it
        | [^,\s/]++ | (?=,)
    )\s*+,?|/.*|$)""",
    re.VERBOSE,
)
_DECIMAL = re.compile(r"-?\d*\.\d*")
_ABSENT = sys.maxsize
_QUOTES = "'\""
# Between these no formula here overflows. Writers put the largest double for "no limit".
LEAST, MOST = 1e-20, 1e20


def split(line: str) -> list[str]:
    """Text keeps its quotes, and a field that is left out is empty."""
    fields: list[str] = _split_plain(line) or _FIELD.findall(line)
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _split_plain(line: str) -> list[str]:
    """A quicker way for the usual line: commas between all fields, none left out, and no comment."""
    parts = line.split("'")
    bare = "'".join(parts[::2])
    fields = bare.replace(" ", "").split(",")
    if len(parts) != 2 * fields.count("'") + 1 or "/" in bare or '"' in bare:
        return []
    if fields != bare.replace(",", " ").split():
        return []
    at = -1
    for text in parts[1::2]:
        at = fields.index("'", at + 1)
        fields[at] = f"'{text}'"
    return fields


class Record:
    __slots__ = ("columns", "fields", "file", "kind", "line")

    def __init__(self, file: Path, line: int, kind: str, columns: Mapping[str, int], text: str) -> None:
        self.file, self.line, self.kind, self.columns, self.fields = file, line, kind, columns, split(text)

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.file, f"line {self.line} ({self.kind} data)")

    def field(self, name: str) -> str:
        """Empty also where this version has no such field."""
        column = self.columns.get(name, _ABSENT)
        return self.fields[column] if column < len(self.fields) else ""

    def number(self, name: str, default: float | None = 0.0) -> float:
        """With a default of None, the field must be given."""
        column = self.columns.get(name, _ABSENT)
        if column < len(self.fields) and (text := self.fields[column]):
            return self.parsed(text, name)
        if default is None:
            raise self.error(f"{name} has no value")
        return default

    def parsed(self, text: str, name: str, most: float = MOST) -> float:
        try:
            value = float(text)
        except ValueError:
            value = _lenient(text)
        if not -most <= value <= most or "_" in text:
            raise self.error(f"{name} is {text[:40]}, which is not a usable number")
        return 0.0 if -LEAST < value < LEAST else value

    def limit(self, name: str, default: float) -> float:
        """A number that may be too large to mean anything but "none"."""
        value = self.parsed(text, name, math.inf) if (text := self.field(name)) else default
        return value if abs(value) < MOST else math.copysign(math.inf, value)

    def positive(self, name: str, default: float | None) -> float:
        value = self.number(name, default)
        if value <= 0:
            raise self.error(f"{name} must be above 0, not {value:g}")
        return value

    def whole(self, name: str, default: int | None = 0) -> int:
        value = self.number(name, default)
        if value % 1:
            raise self.error(f"{name} is {value:g}, which is not a whole number")
        return int(value)

    def code(self, name: str, default: int, known: Container[int]) -> int:
        value = self.number(name, default)
        if value % 1 or int(value) not in known:
            raise self.error(f"{name} is {value:g}, which is not one of its codes")
        return int(value)

    def status(self, name: str) -> bool:
        return bool(self.code(name, 1, (0, 1)))

    def text(self, name: str) -> str:
        text = self.field(name)
        return (text[1:-1] if len(text) > 1 and text[0] == text[-1] in _QUOTES else text).strip()

    def landmark(self, name: str) -> str:
        """Text among numbers. A number in its place shows that the fields are not where they should be."""
        if _DECIMAL.fullmatch(self.field(name)):
            cause = f"{name} is {self.field(name)}, not text: the record does not fit the file's version"
            raise self.error(cause)
        return self.text(name)

    def identifier(self, name: str) -> str:
        """Without the blanks that pad it, which nobody could guess in a topic."""
        text = self.text(name)
        if ("," in text and name != "NAME") or text[:1] in ("'", '"'):
            raise self.error(f"{name} is {self.field(name)[:40]}: a quote is not closed")
        return text.replace(" ", "") or "1"


def _lenient(text: str) -> float:
    """It may stand in quotes, or have Fortran's exponent."""
    try:
        return float(text.strip(_QUOTES).upper().replace("D", "E"))
    except ValueError:
        return math.nan

"""Works out MATLAB expressions: matrices, cell arrays, text, indexing, arithmetic and a few functions."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.formats.matpower.scanner import NUMBER, Scanner

Value = Floats | str | list[list[Any]]  # a matrix, a text or a cell array

_PLAIN_ROWS = re.compile(r"[-+\d.eE \t,;]*")
_ONE_INDEX = re.compile(r"[^,()\n]*\)")
_MOST_CELLS = 50_000_000

_CONSTANTS = {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "pi": np.pi, "true": 1, "false": 0}
_FUNCTIONS: dict[str, Callable[[Floats], Any]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "isinf": np.isinf, "isnan": np.isnan,
    "find": lambda mask: np.flatnonzero(mask.T)[:, None] + 1.0,
}  # fmt: skip
# From the loosest binding to the tightest. Ranges, signs and powers have rules of their own.
_LEVELS: tuple[dict[str, Callable[[Floats, Floats], Any]], ...] = (
    {"||": np.logical_or},
    {"&&": np.logical_and},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater,
     ">=": np.greater_equal},
    {"+": lambda a, b: a * 1.0 + b, "-": lambda a, b: a * 1.0 - b},
    {"*": lambda a, b: a * 1.0 * b, ".*": lambda a, b: a * 1.0 * b, "/": np.divide, "./": np.divide},
)  # fmt: skip
_SUMS = 5


@dataclass
class Workspace:
    values: dict[str, Value] = field(default_factory=dict)  # fields under their dotted names
    lines: dict[str, list[int]] = field(default_factory=dict)  # the line of each row of a matrix
    output: str = "mpc"  # the struct that the file returns; empty if it returns separate tables


class Evaluator(Scanner):
    def __init__(self, text: str, source: str) -> None:
        super().__init__(text, source)
        self.workspace = Workspace()
        self._in_brackets = False  # where a space separates cells
        self._extent: int | None = None  # what `end` means in an index
        self._row_lines: list[int] = []

    def _index(self, matrix: Floats, growing: bool = False) -> tuple[Ints, Ints]:
        """(rows, columns), or for a vector one index."""
        outer, self._in_brackets = (self._in_brackets, self._extent), False
        self.expect("(")
        is_row = len(matrix) == 1 and _ONE_INDEX.match(self.text, self.start) is not None
        first = self._positions(matrix.shape[is_row], growing)
        if self.token == ")" and 1 in matrix.shape:
            rows, columns = (np.zeros(1, np.int64), first) if is_row else (first, np.zeros(1, np.int64))
        elif self.accept(",") and not is_row:
            rows, columns = first, self._positions(matrix.shape[1], growing)
        else:
            raise self.unexpected("expected an index of the form (rows, columns)")
        self.expect(")")
        self._in_brackets, self._extent = outer
        return rows[:, None], columns[None, :]

    def _positions(self, extent: int, growing: bool) -> Ints:
        self._extent = extent
        picked = np.arange(1.0, extent + 1) if self.accept(":") else self._number(self._expression())
        picked = np.flatnonzero(picked.T) + 1.0 if picked.dtype == bool else picked.T.ravel()
        last = extent + growing * len(picked)
        outside = picked[~((picked >= 1) & (picked <= last) & (picked % 1 == 0))]
        if len(outside):
            raise self.error(f"the index {outside[0]:g} is not within 1 to {extent}")
        return picked.astype(np.int64) - 1

    def _number(self, value: Value) -> Floats:
        if not isinstance(value, np.ndarray):
            raise self.error("expected a number, but found text")
        return value

    def _expression(self, level: int = 0) -> Value:
        if level == len(_LEVELS):
            return self._signed()
        operand = self._range if level + 1 == _SUMS else lambda: self._expression(level + 1)
        value = operand()
        while self.token in _LEVELS[level] and not self._starts_cell():
            symbol = self.advance()
            left, right = self._number(value), self._number(operand())
            if right.size != 1 and (symbol == "/" or (symbol == "*" and left.size != 1)):
                raise self.error(f"{symbol!r} between matrices is not supported; did you mean '.{symbol}'?")
            if left.size != 1 and right.size != 1 and left.shape != right.shape:
                raise self.error(f"the two sides of {symbol!r} differ in size")
            value = _LEVELS[level][symbol](left, right)
        return value

    def _starts_cell(self) -> bool:
        """In brackets, `1 -2` is two cells and `1 - 2` is one."""
        glued = not self.text[self.end : self.end + 1].isspace()
        return self._in_brackets and self.token in ("+", "-") and self.spaced and glued

    def _range(self) -> Value:
        parts = [self._expression(_SUMS)]
        while len(parts) < 3 and self.accept(":"):
            parts.append(self._expression(_SUMS))
        if len(parts) == 1:
            return parts[0]
        if any(self._number(part).size != 1 for part in parts):
            raise self.error("a range needs single numbers")
        first, *steps, last = (self._number(part).flat[0] for part in parts)
        step = steps[0] if steps else 1.0
        count = np.floor((last - first) / step + 1e-10) + 1
        if not abs(count) < _MOST_CELLS:
            raise self.error("the range is too long")
        return np.asarray(first + step * np.arange(count))[None, :]

    def _signed(self, powers: bool = True) -> Value:
        if self.token in ("-", "+", "~"):
            sign, operand = self.advance(), self._number(self._signed(powers))
            return np.asarray(operand == 0) if sign == "~" else operand * (-1.0 if sign == "-" else 1.0)
        value = self._operand()
        while powers and self.token in ("^", ".^"):
            symbol, base, exponent = self.advance(), self._number(value), self._number(self._signed(False))
            if exponent.size != 1 or (symbol == "^" and base.size != 1):
                raise self.error(f"{symbol!r} between matrices is not supported")
            value = (base * 1.0) ** exponent
        return value

    def _operand(self) -> Value:
        if self.token in ("'", '"'):
            return self.quoted()
        if self.token in ("[", "{"):
            value = self._table()
        elif self.token == "(":
            value = self._parenthesised()
        elif re.fullmatch(NUMBER, self.token):
            value = np.full((1, 1), float(self.advance().lower().replace("d", "e")))
        elif self.token[:1].isalpha():
            value = self._named()
        else:
            raise self.unexpected("expected a value")
        if self.token == "'" and not self.spaced:
            self.advance()
            if isinstance(value, list):
                return [list(row) for row in zip(*value, strict=False)]
            return self._number(value).T
        return value

    def _parenthesised(self) -> Value:
        outer, self._in_brackets = self._in_brackets, False
        self.expect("(")
        value = self._expression()
        self.expect(")")
        self._in_brackets = outer
        return value

    def _named(self) -> Value:
        line, name, values = self.line, self.advance(), self.workspace.values
        called = self.token == "(" and not (self._in_brackets and self.spaced)
        if name in values:
            value = values[name]
            return self._number(value)[self._index(self._number(value))] if called else value
        if name == "end" and self._extent is not None:
            return np.full((1, 1), float(self._extent))
        if name in _CONSTANTS:
            return np.full((1, 1), float(_CONSTANTS[name]))
        if name in _FUNCTIONS and called:
            return np.asarray(_FUNCTIONS[name](self._number(self._parenthesised()) * 1.0))
        if name in ("zeros", "ones", "size") and called:
            return self._by_shape(name)
        raise self.error(f"{name!r} is not a number, a variable set above or a supported function", line)

    def _by_shape(self, function: str) -> Floats:
        outer, self._in_brackets = self._in_brackets, False
        self.expect("(")
        first = self._number(self._expression())
        self.expect(",")
        second = self._number(self._expression())
        self.expect(")")
        self._in_brackets = outer
        if function == "size" and second.tolist() in ([[1]], [[2]]):
            return np.full((1, 1), float(first.shape[int(second.item()) - 1]))
        if function != "size" and first.size == second.size == 1:
            rows, columns = first.item(), second.item()
            if rows >= 0 and columns >= 0 and (rows + 1) * (columns + 1) < _MOST_CELLS:
                return np.full((int(rows), int(columns)), float(function == "ones"))
        raise self.error(f"these arguments of {function!r} are not supported")

    def _table(self) -> Value:
        closing, opened = "]" if self.token == "[" else "}", self.line
        rows = self._plain_rows() if closing == "]" else None
        if rows is None:
            rows = self._general_rows(closing, opened)
        if closing == "}":
            return [row for _, row in rows]
        self._row_lines = [line for line, _ in rows]
        widths = [len(row) for _, row in rows]
        usual = max(set(widths), key=widths.count, default=0)
        for line, row in rows:
            if len(row) != usual:
                raise self.error(f"this row has {len(row)} values, and the others have {usual}", line)
        return np.array([row for _, row in rows], float).reshape(len(rows), usual)

    def _plain_rows(self) -> list[tuple[int, list[Any]]] | None:
        """The quick way through a table of bare numbers. None if it holds anything else."""
        rows, line, position = [], self.line, self.end
        while (stop := self.text.find("\n", position)) >= 0:
            content, closing, _ = self.text[position:stop].partition("%")[0].partition("]")
            if not _PLAIN_ROWS.fullmatch(content.replace("Inf", "")):
                return None
            try:
                cells = [list(map(float, row.replace(",", " ").split())) for row in content.split(";")]
            except ValueError:
                return None
            rows += [(line, row) for row in cells if row]
            if closing:
                self.end = position + len(content) + 1
                self.advance()
                return rows
            line, position = line + 1, stop + 1
        return None

    def _general_rows(self, closing: str, opened: int) -> list[tuple[int, list[Any]]]:
        outer, self._in_brackets = self._in_brackets, True
        rows: list[tuple[int, list[Any]]] = []
        self.advance()
        while self.token != closing:
            if not self.token or (self.token.startswith(f"{self.workspace.output}.") and self._assigns()):
                raise self.error(f"this table has no closing {closing!r}", opened)
            line, cells = self.line, []
            while self.token not in (closing, ";", "\n", ""):
                cells.append(self._expression())
                self.accept(",")
            self.accept(";", "\n")
            if closing == "}":
                rows += [(line, cells)] if cells else []
            elif parts := [part for part in map(self._number, cells) if part.size]:
                if len({len(part) for part in parts}) > 1 or sum(part.size for part in parts) > _MOST_CELLS:
                    raise self.error("the parts of this row do not fit together", line)
                rows += [(line, row) for row in np.hstack(parts).tolist()]
        self.advance()
        self._in_brackets = outer
        return rows

    def _assigns(self) -> bool:
        return self.text[self.end : self.end + 20].lstrip().startswith("= ")

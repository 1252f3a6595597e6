"""Reads the small part of MATLAB that case files use. Nothing is executed, and nothing is skipped.

Understood: assignments to variables, fields and their rows and columns; matrices, cell arrays and text;
arithmetic, comparisons and a few functions; MATPOWER's column names; and `if`. All else is refused.
"""

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.formats.matpower.columns import COLUMN_FUNCTIONS
from gridwatch.formats.matpower.expressions import Evaluator, Workspace


def interpret(text: str, source: str) -> Workspace:
    reader = _Interpreter(text, source)
    try:
        with np.errstate(all="ignore"):
            reader.run()
    except RecursionError:
        raise reader.error("the brackets are nested too deeply") from None
    return reader.workspace


class _Interpreter(Evaluator):
    def run(self) -> None:
        self._skip_separators()
        in_function = self.accept("function")
        if in_function:
            outputs = self._names()
            self.workspace.output = outputs[0] if len(outputs) == 1 else ""
            while self.token not in ("\n", ""):
                self.advance()
        if self._block():
            return
        if in_function and self.accept("end", "endfunction"):
            self._skip_separators()
        if self.token:
            raise self.unexpected("expected an assignment")

    def _skip_separators(self) -> None:
        while self.accept("\n", ";", ","):
            pass

    def _block(self) -> bool:
        """Statements up to the end of a block. True if one of them was `return`."""
        while True:
            self._skip_separators()
            if self.token in ("", "end", "endif", "endfunction", "else", "elseif"):
                return False
            if self.accept("return") or (self._conditional() if self.accept("if") else self._assignment()):
                return True
            if self.token not in ("\n", ";", ",", ""):
                raise self.unexpected("expected the end of the statement")

    def _conditional(self) -> bool:
        taken, keyword = False, "if"
        while keyword not in ("end", "endif"):
            condition = np.ones(1) if keyword == "else" else self._number(self._expression())
            if not taken and condition.size and condition.all():
                taken = True
                if self._block():
                    return True
            else:
                self._pass_over_branch()
            if self.token not in ("end", "endif", "else", "elseif"):
                raise self.unexpected("expected the 'end' of an 'if'")
            keyword = self.advance()
        return False

    def _pass_over_branch(self) -> None:
        blocks = brackets = 0
        while self.token and (blocks or brackets or self.token not in ("end", "endif", "else", "elseif")):
            if self.at_text():
                self.quoted()
                continue
            token = self.advance()
            brackets += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
            if not brackets:
                blocks += (token in ("if", "for", "while", "switch", "try")) - (token in ("end", "endif"))

    def _names(self) -> list[str]:
        if not self.accept("["):
            return [self.advance()]
        names = []
        while not self.accept("]"):
            if not self.token[:1].isalpha() and self.token != "~":
                raise self.unexpected("expected a name")
            names.append(self.advance())
            self.accept(",")
        return names

    def _assignment(self) -> bool:
        values, line = self.workspace.values, self.line
        statement = self.text[self.start : self.start + 60].partition("\n")[0].strip()
        refusal = self.error(f"cannot interpret the statement {statement!r}")
        if self.accept("define_constants"):
            for columns in COLUMN_FUNCTIONS.values():
                values.update({name: np.full((1, 1), float(number)) for name, number in columns.items()})
        elif self.accept("clc"):
            pass
        elif self.token == "[":
            names = self._names()
            numbers = COLUMN_FUNCTIONS.get(self.advance() if self.accept("=") else "", {}).values()
            if len(numbers) < len(names) or not names:
                raise refusal
            values.update({name: np.full((1, 1), float(n)) for name, n in zip(names, numbers, strict=False)})
        elif self.token[:1].isalpha():
            name = self.advance()
            part = self.token == "(" and name in values
            index = self._index(self._number(values[name]), growing=True) if part else None
            if not self.accept("="):
                raise refusal
            self._row_lines = []
            if index is None and self.accept("struct"):
                if self.accept("("):
                    self.expect(")")
                for old in [old for old in values if old.startswith(f"{name}.")]:
                    del values[old]
            elif index is None:
                values[name], self.workspace.lines[name] = self._expression(), self._row_lines
            else:
                value = self._number(self._expression())
                values[name] = self._with_part(self._number(values[name]), index, value, line)
        else:
            raise refusal
        return False

    def _with_part(self, matrix: Floats, index: tuple[Ints, Ints], value: Floats, line: int) -> Floats:
        """As in MATLAB, a new row or column may be added, and `[]` deletes whole rows."""
        rows, columns = index[0].ravel(), index[1].ravel()
        shape = len(rows), len(columns)
        if value.shape == (0, 0) and shape[1] == matrix.shape[1] and rows.max(initial=0) < len(matrix):
            return np.delete(matrix, rows, axis=0)
        if value.size != 1 and value.squeeze().shape != tuple(size for size in shape if size != 1):
            raise self.error(f"cannot put {value.shape} values into {shape} cells", line)
        needed = np.maximum(matrix.shape, [rows.max(initial=-1) + 1, columns.max(initial=-1) + 1])
        changed = np.pad(matrix.astype(float), [(0, more) for more in needed - matrix.shape])
        changed[index] = value if value.size == 1 else value.reshape(shape)
        return changed

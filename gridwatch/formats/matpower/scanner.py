"""Splits MATLAB text into tokens, and knows the line of each."""

import re

from gridwatch.errors import InputError

NUMBER = r"(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_TOKEN = re.compile(
    rf"(?P<space>(?:[^\S\n]|\.\.\.[^\n]*\n?)*)(?:[%#][^\n]*)?"
    rf"(?P<text>{NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|[=~<>]=|&&|\|\||\n|.|$)"
)
_TEXT = re.compile(r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\"""")
_BLOCK_COMMENT = re.compile(r"^[ \t]*%([{}])[ \t]*$", re.MULTILINE)


def _without_block_comments(text: str) -> str:
    kept, depth, position = [], 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        between = text[position : mark.start()]
        kept.append("\n" * between.count("\n") if depth else between)
        depth, position = max(depth + (1 if mark[1] == "{" else -1), 0), mark.end()
    return "".join(kept) + ("" if depth else text[position:])


class Scanner:
    def __init__(self, text: str, source: str) -> None:
        self.text, self.source = _without_block_comments(text), source
        self.token, self.spaced, self.start, self.end, self.line = "", False, 0, 0, 1
        self.advance()

    def advance(self) -> str:
        passed, found = self.token, _TOKEN.match(self.text, self.end)
        assert found is not None  # the pattern accepts any character
        self.line += self.text.count("\n", self.start, found.start("text"))
        self.token, self.spaced = found["text"], bool(found["space"])
        self.start, self.end = found.span("text")
        return passed

    def accept(self, *tokens: str) -> bool:
        return self.token in tokens and self.advance() in tokens

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected(f"expected {token!r}")

    def at_text(self) -> bool:
        return _TEXT.match(self.text, self.start) is not None

    def quoted(self) -> str:
        found = _TEXT.match(self.text, self.start)
        if not found:
            raise self.error("a quotation is not closed")
        quote, self.end = self.token, found.end()
        self.advance()
        return found[0][1:-1].replace(quote * 2, quote)

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, self.source, f"line {line or self.line}")

    def unexpected(self, wanted: str) -> InputError:
        seen = {"": "the end of the file", "\n": "the end of the line"}.get(self.token, repr(self.token))
        return self.error(f"{wanted}, but found {seen}")

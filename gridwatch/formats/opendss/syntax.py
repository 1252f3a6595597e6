"""The lines of a script as parameters, and the files that they name."""

import re
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from gridwatch.errors import InputError

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_END_OF_FILE = "\x1a"  # as DOS wrote it
_TOKEN = re.compile(
    r"""[ \t]*(?:(?P<comment>!|//|\Z)|
    (?P<quoted>"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^]]*]?|\{[^}]*}?)|(?P<bare>(?:[^ \t,=!/]|/(?!/))*))
    [ \t]*(?P<after>[,=]?)""",
    re.VERBOSE,
)


class Parameter(NamedTuple):
    name: str  # empty for a value that stands alone
    value: str
    opener: str = ""  # the quote or bracket around the value

    @property
    def written(self) -> str:
        """The value, in a form that the engine reads as one token."""
        closer = _CLOSERS.get(self.opener, "")
        token = f"{self.opener}{self.value}{closer}"
        whole = _TOKEN.match(token)
        if not (whole and token == (whole["quoted"] or whole["bare"]) and token.isprintable()):
            raise InputError(f"the value {self.value!r} cannot be read")
        if self.value.startswith("@"):  # the engine would put a variable of its own there
            raise InputError(f"the variable {self.value!r} is not defined")
        return token


def one_token(text: str) -> str:
    """Between marks that nothing in it can close."""
    opener = next((opener for opener, closer in _CLOSERS.items() if closer not in text), "")
    return Parameter("", text, opener).written


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers, and without block comments, which take whole lines."""
    commented = False
    for number, line in enumerate(text.partition(_END_OF_FILE)[0].split("\n"), 1):
        commented = commented or line.lstrip().startswith("/*")
        if not commented:
            yield number, line.replace("\t", " ").replace("\xa0", " ")
        commented = commented and "*/" not in line


def parameters_of(line: str) -> list[Parameter]:
    found, name, at = [], None, 0
    while (token := _TOKEN.match(line, at)) and token["comment"] is None:
        at, quoted = token.end(), token["quoted"]
        opener = quoted[0] if quoted else ""
        value = quoted[1:].removesuffix(_CLOSERS[opener]) if quoted else token["bare"]
        if name is None and token["after"] == "=":
            name = value
        else:
            found.append(Parameter(name or "", value, opener))
            name = None
    return found


def file_named(text: str, folder: Path, suffix: str = "") -> Path:
    """As Windows would find it: with either slash, and in any letter case."""
    written = PureWindowsPath(text.strip())
    for ending in dict.fromkeys(("", suffix)):
        found = _in_any_case(folder / f"{written.as_posix()}{ending}")
        if found and found.is_file():
            return found.resolve()
    advice = "; write it relative to the script" if written.drive else ""
    raise InputError(f"there is no file {text!r} in {folder}{advice}")


def folder_named(text: str, folder: Path) -> Path | None:
    found = _in_any_case(folder / PureWindowsPath(text.strip()).as_posix())
    return found if found and found.is_dir() else None


def _in_any_case(path: Path) -> Path | None:
    try:
        if path.exists():
            return path
        parent = None if path.parent == path else _in_any_case(path.parent)
        if parent is None or (parent / path.name).exists():
            return parent and parent / path.name
        alike = sorted(each for each in parent.iterdir() if each.name.casefold() == path.name.casefold())
    except OSError:
        return None
    if len(alike) > 1:
        raise InputError(f"{path.name!r} may be {alike[0].name!r} or {alike[1].name!r}")
    return alike[0] if alike else None

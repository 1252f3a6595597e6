"""Columns that say something about a row: whether its value is good, and which of two series it is in."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridwatch.arrays import Bools, Ints
from gridwatch.tables.companions import Cells
from gridwatch.tables.headers import key, words
from gridwatch.tables.numbers import holds_numbers, is_missing, is_number
from gridwatch.tables.parts import Part, gist
from gridwatch.tables.table import Table
from gridwatch.wording import listed

_FLAG = re.compile(
    r"(?:quality|\b(?:data ?|is ?)?(?:qualit(?:[äéà]|ae|e)t?|calidad|kwaliteit|güte|qual|q[cf]|dq"
    r"|status|zustand|flags?|health|valid(?:ity)?|gültig|good|ok|reliable"
    r"|(?P<negated>not (?:valid|good|ok)|invalid|bad|questionable|suspect|missing)))"
    r"(?: ?(?:flag|code|status|indicator))?\b"
)
_YES_OR_NO = re.compile(r"valid|gültig|good|\bok|reliable|bad|questionable|suspect|missing")
_VERDICTS = frozenset({"bad", "ok", "valid", "invalid", "error", "fault", "failed", "suspect"})
_BAD = re.compile(
    r"bad|invalid|not? ?(?:ok|valid|good|connected|available)|\bnok\b|\berr|fail|\bfault|missing|no ?data"
    r"|uncertain|question|suspect|doubt|stale|frozen|time ?out|comm.* los|unavailable|unusable|unreliable"
    r"|ungültig|gestört|störung|fehl|schlecht|poor"
)
_GOOD = re.compile(
    r"\b(?:good|gut|ok|okay|valid|gültig|normal|pass|actual|measured|metered|real|final|provisional|preliminary"
    r"|verified|approved|confirmed|published|estimat|forecast|substitut|interpolat|calculat|wahr|ersatz|vorläufig"
    r"|run|on$|online|active|available|operat|curtail|stop|off$|standby|idle|maintenance)"
)
_NEGATION = re.compile(r"\b(?:no[nt]?|nicht|keine?)\b")
_TRUTHS = dict.fromkeys(("true", "yes", "y", "ja", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "nein", "0"), False)
_OF_THE_CLOCK = re.compile(r"\b(?:is)?dst|repeat|summer|daylight")
_COMMENT = re.compile(r"comment|remark|\bnotes?\b|bemerkung|kommentar")
_OF_THE_ISSUE = re.compile(
    rf"document|revision|version|\brun|issue|horizon|lead|ahead|step|{_COMMENT.pattern}"
)
_AREA = re.compile(
    r"area|(?:regel|gebots)?(?<!time)(?<!time )zone|region|country|gebiet|\b(?:bzn|tso|map ?code)\b"
    r"|scenario|member|quantile|percentile"
)

log = logging.getLogger(__name__)


def picked_rows(table: Table) -> Table:
    """By `--where`. Several values for one header are alternatives."""
    for header in dict.fromkeys(header for header, _ in table.options.where):
        values = [value for other, value in table.options.where if other == header]
        column = table.named(header)
        if column is None and header.isdecimal() and 1 <= int(header) <= len(table.headers):
            column = int(header) - 1
        if column is None:
            log.warning("%s: there is no column %r, so --where does not apply", table.source, header)
            continue
        cells, codes = table.columns[column].coded
        kept = np.array([key(cell) in map(key, values) for cell in cells])[codes]
        if not kept.any():
            raise table.error(f"no row has {values[0]!r}, only {listed(map(repr, cells), 30)}", column=column)
        others = [
            f"{cell!r} under {table.label(column)}" for cell in cells if key(cell) not in map(key, values)
        ]
        table = replace(table.only(kept), left_out=(*table.left_out, *others))
    return table


def flag_columns(table: Table, columns: Iterable[int]) -> dict[int, str]:
    """The quality flags, by their header or their cells. With each, the rest of its header."""
    names = {column: words(table.headers[column].text) for column in _not_settled(table, columns)}
    return {
        at: _FLAG.sub("", name).strip().removesuffix(" q")
        for at, name in names.items()
        if (not _is_a_place(table, at, name) if _FLAG.search(name) else _holds_verdicts(table, at, name))
    }


def _is_a_place(table: Table, column: int, name: str) -> bool:
    """`Bad Tölz` and `Good Hope` have figures under them, where a flag has a few codes."""
    if not re.match(r"(?:good|bad|flag|health|air) ", name) or not holds_numbers(table, column):
        return False
    cells = table.columns[column].coded[0]
    return len(cells) > 8 or any(re.search(r"[.,]0*[1-9]", cell) for cell in cells)


def _holds_verdicts(table: Table, column: int, name: str) -> bool:
    head = table.columns[column].head(200)
    if name.split()[-1:] == ["q"] and not {"192", "G"}.isdisjoint(head):  # or else it is reactive power
        return len(set(head)) < 6
    if any(map(is_number, head)):
        return False
    cells = {cell.lower() for cell in table.columns[column].coded[0][:10_000]}
    return "good" in cells or (bool(cells & _VERDICTS) and any(map(_BAD.search, cells)))  # OK may be Oklahoma


def doubt_flag_rows(table: Table, assets: Iterable[str], labels: Iterable[str]) -> None:
    """A historian may keep an asset's quality as one more series."""
    by_gist = {gist(name): name for name in assets}
    for label in labels:
        if _FLAG.search(text := words(label)) and (name := by_gist.get(gist(_FLAG.sub("", text)))):
            cause = f"the rows {label!r} look like quality flags for {name!r}"
            table.doubt(f"{cause}. Give the flags a column of their own, or add --ignore {label!r}")


def flagged_columns(
    table: Table, assets: Mapping[str, Mapping[Part, Cells]], others: Iterable[int]
) -> dict[int, set[int]]:
    """Each flag's columns: those of the asset that it is named after, or else the whole row.

    Where flags with no name take turns with the values, each is that of the asset before it.
    """
    flags = flag_columns(table, sorted(others))
    every: set[int] = set()
    owned: dict[str | int, set[int]] = {}  # by the asset's name, its headers and its columns' numbers
    for name, parts in assets.items():
        own = {cells.column for cells in parts.values()}
        every |= own
        owners: list[str | int] = [gist(name), *own, *(gist(table.headers[at].stem) for at in own)]
        for owner in owners:
            owned.setdefault(owner, set()).update(own)
    series = {gist(header.stem) for at, header in enumerate(table.headers) if at not in flags} - {""}
    nameless = [
        at for at, rest in flags.items() if gist(rest) not in series and _is_of_quality(table, at, rest)
    ]
    take_turns = len(nameless) > 1 and all(
        holds_numbers(table, at - 1) and at - 1 not in flags for at in nameless
    )
    found = {flag: owned.get(gist(rest)) for flag, rest in flags.items() if gist(rest)}
    found |= {flag: owned.get(flag - 1) if take_turns else every for flag in nameless}
    return {flag: columns for flag, columns in found.items() if columns}


def _is_of_quality(table: Table, column: int, rest: str) -> bool:
    """As `error flag` is, and `holiday flag` is not."""
    return not rest or _BAD.search(rest) is not None or words(table.headers[column].text) != f"{rest} flag"


def without_bad_values(table: Table, flags: Mapping[int, set[int]]) -> Table:
    bad: dict[int, Bools] = {}
    for flag, columns in flags.items():
        if (rows := flagged_bad(table, flag)).any():
            bad |= {at: rows | bad.get(at, False) for at in columns}
    return table.with_cells({at: map(_unless, table.columns[at], rows) for at, rows in bad.items()})


def _unless(cell: str, is_bad: bool) -> str:
    return "" if is_bad else cell


def flagged_bad(table: Table, column: int) -> Bools:
    cells, codes = table.columns[column].coded
    name = words(table.headers[column].text)
    cells = [cell.removesuffix(".0") for cell in cells]  # as pandas writes a column with a blank in it
    is_opc = all(re.fullmatch(r"\d{0,3}", cell) for cell in cells) and "192" in cells

    def is_bad(cell: str) -> bool | None:
        if is_opc:
            return int(cell or 192) < 192
        if cell.lower() in _TRUTHS and _YES_OR_NO.search(name):
            return _TRUTHS[cell.lower()] == any(match["negated"] for match in _FLAG.finditer(name))
        if _BAD.search(text := words(cell)):
            return not re.search(r"\bno (?:err|fa)", text)
        is_good = _GOOD.search(text) and not _NEGATION.search(text)
        return False if is_good or is_missing(cell) or _COMMENT.search(name) else None

    verdicts = list(map(is_bad, cells))
    if None in verdicts:
        code, label = verdicts.index(None), table.headers[column].text
        cause = f"it is not known whether {cells[code]!r} marks a good value"
        if len(cells) > 1:
            fix = f"Keep only the good rows, as with --where '{label}=FLAG', or add --ignore '{label}'"
            table.doubt(f"{cause}. {fix}", int((codes == code).argmax()), column)
        else:
            log.warning("%s", table.error(f"{cause}. Every row has it, and is read", column=column))
    bad: Bools = np.array(verdicts, bool)[codes]
    if bad.any():
        first = table.line(int(bad.argmax()))
        log.warning(
            "%s: %s is bad on %s. Such rows count as missing: %d",
            *(table.source, table.label(column), first, bad.sum()),
        )
    return bad


def area_columns(table: Table, columns: Iterable[int]) -> list[int]:
    named = [at for at in _not_settled(table, columns) if _AREA.search(words(table.headers[at].text))]
    return [column for column in named if not _is_a_series(table, column)]


def doubt_several_areas(table: Table, areas: Iterable[int], name: str, rows: Ints) -> None:
    for column in areas:
        cells, codes = table.columns[column].coded
        if len(found := [cells[code] for code in np.unique(codes[rows]) if cells[code]]) > 1:
            fix = f"{_pick_one(table, column, found)}, or add --ignore {table.label(column)}"
            table.doubt(f"{name!r} has rows for {fix}", column=column)


def refuse_rivals(table: Table, columns: Iterable[int], rows: Ints, others: Ints) -> None:
    """Two rows for one time are two issues of one series only if no label tells them apart."""
    for column in _not_settled(table, columns):
        name = words(table.headers[column].text)
        if not _OF_THE_ISSUE.search(name) and _is_a_label(table, column, rows, others):
            cells, codes = table.columns[column].coded
            for at in np.flatnonzero(codes[rows] != codes[others])[:1]:
                found = [cells[codes[row]] for row in (rows[at], others[at])]
                cause = f"this time is also on {table.line(rows[at])}: there are rows for"
                raise table.error(f"{cause} {_pick_one(table, column, found)}", others[at], column)


def _is_a_label(table: Table, column: int, rows: Ints, others: Ints) -> bool:
    """Numbers are codes if the same few tell the rows apart every time."""
    if not _is_a_series(table, column):
        return True
    if table.headers[column].unit or not all(map(str.isdecimal, table.columns[column].head(200))):
        return False
    cells, codes = table.columns[column].coded
    return 2 * len(cells) <= len(rows) + 1 and bool((codes[rows] != codes[others]).all())


def _not_settled(table: Table, columns: Iterable[int]) -> list[int]:
    picked = {key(header) for header, _ in table.options.where}
    texts = {column: table.headers[column].text for column in columns}
    return [
        at for at, text in texts.items() if key(text) not in picked and not _OF_THE_CLOCK.search(words(text))
    ]


def _is_a_series(table: Table, column: int) -> bool:
    """Unlike a column of codes that is called just `zone` or `area_id`."""
    rest = re.sub(
        r"\b(?:id|code|no|nr|number|price|bidding|ensemble)\b", "", words(table.headers[column].text)
    )
    return holds_numbers(table, column) and not _AREA.fullmatch(rest.strip().removesuffix("id"))


def _pick_one(table: Table, column: int, found: Sequence[str]) -> str:
    header = table.headers[column].text or column + 1
    return f"{listed(map(repr, found), 10)}. Pick one, as in --where '{header}={found[0]}'"

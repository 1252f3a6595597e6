"""Where each asset's values are in a table of series: side by side (wide), or row under row (long)."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridwatch.arrays import Ints
from gridwatch.errors import InputError, suggestion
from gridwatch.tables.headers import Header, key, words
from gridwatch.tables.numbers import is_missing, is_number
from gridwatch.tables.table import Table

Part = str | float  # "value", "min", "max", or a quantile's level

_LABEL_NAMES = ("asset", "name", "plant", "series", "variable", "site", "id")
_VALUE_NAMES = ("p", "value", "power", "forecast", "pv estimate", "actual", "load", "generation", "wert")
_UNIT_NAMES = ("unit", "units", "einheit")
_OTHER_PICKS = {"time", "end", "issued", "asset", "value", "name", "bus", "kind", "capacity_mw"}
_COMPANION = re.compile(
    r"(?:(?P<of>.*?)[\W_]+)??(?:(?P<end>min|max)(?:imum)?|(?:quantile[\W_]*)?"
    r"(?:q[\W_]?(?P<level>0\.\d+)|(?:p|q(?=\d\d))(?P<percent>\d\d?(?:\.\d+)?)))",
    re.IGNORECASE,
)
_SOLCAST = re.compile(r"(pv.?estimate|pv_power_\w+?)(10|90)", re.IGNORECASE)

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Cells:
    """One series: some rows of one column."""

    rows: Ints
    column: int
    unit: str | None  # as its header or label states it


@dataclass(frozen=True)
class _Entry:
    header: Header
    cells: Cells


Layout = dict[str, dict[Part, Cells]]


def unit_column(table: Table) -> int | None:
    named = (at for at, header in enumerate(table.headers) if key(header.text) in _UNIT_NAMES)
    return next((at for at in named if not _holds_numbers(table, at)), None)


def find_layout(table: Table, times: Iterable[int], names: Sequence[str] | None, required: bool) -> Layout:
    columns = sorted(set(range(len(table.headers))) - {*times, unit_column(table)})
    label = _label_column(table, columns, names)
    if label is None:
        layout = _wide(table, columns, names)
        known = [table.headers[column].text for column in columns]
    else:
        layout = _long(table, label, [column for column in columns if column != label], names)
        known = list(dict.fromkeys(table.columns[label]))
    absent = [name for name in names or () if name not in layout]
    if absent and (required or not layout):
        listed = ", ".join(map(repr, known[:30])) + (" and more" if len(known) > 30 else "")
        raise table.error(
            f"there is no series for {absent[0]!r}{suggestion(absent[0], known)}. There are: {listed}. "
            f"Pick one with --column '{absent[0]}=HEADER'"
        )
    if not layout:
        raise table.error(f"no column holds numbers. There are: {table.labels()}")
    for name in table.options.columns.keys() - _OTHER_PICKS - layout.keys():
        if _companion(name)[0] not in layout:
            log.warning("%s: --column %s is not used, as no series of that name is read", table.source, name)
    for name, parts in layout.items():
        if ("min" in parts) != ("max" in parts):
            has, lacks = ("min", "max") if "min" in parts else ("max", "min")
            raise table.error(f"there is a {name}_{has} but no {name}_{lacks}, and a range needs both")
    return layout


def _holds_numbers(table: Table, column: int) -> bool:
    """Judged by a majority, so that one bad cell is reported and does not hide its column."""
    cells = [cell for cell in table.columns[column][:200] if not is_missing(cell)]
    return 2 * sum(map(is_number, cells)) >= len(cells) and bool(cells or table.headers[column].text)


def _label_column(table: Table, columns: list[int], names: Sequence[str] | None) -> int | None:
    """The column that names each row's asset, if the table is long."""
    if (chosen := table.chosen("asset")) is not None:
        return chosen
    picks = {name: table.options.columns.get(name, name) for name in names or table.options.columns}
    if any(table.named(header) is not None for header in picks.values()):
        return None
    wanted = {key(header) for header in picks.values()}
    for column in columns:
        is_label = key(table.headers[column].text) in _LABEL_NAMES
        if is_label or not _holds_numbers(table, column):
            labels = {key(Header.parse(cell).stem) for cell in set(table.columns[column])}
            if labels & wanted or (is_label and not _holds_numbers(table, column)):
                return column
    return None


def _companion(text: str) -> tuple[str | None, Part]:
    """`pv_min` as ("pv", "min"), and `pv_p10` as ("pv", 0.1)."""
    if match := _SOLCAST.fullmatch(text):
        return match[1], int(match[2]) / 100
    match = _COMPANION.fullmatch(text)
    if not match:
        return None, "value"
    if match["end"]:
        return match["of"] or "", match["end"].lower()
    return match["of"] or "", float(match["level"] or f"{match['percent']}e-2")


def _companions(entries: Sequence[_Entry]) -> dict[str, list[tuple[Part, _Entry]]]:
    """The ranges and quantiles among the entries, by the key of what they belong to."""
    found: dict[str, list[tuple[Part, _Entry]]] = {}
    for entry in entries:
        header = entry.header
        after_unit = re.sub(r"\s*[\[(].*?[\])]", "", header.text)
        for text in dict.fromkeys((header.stem, after_unit)):
            owner, part = _companion(text)
            if owner is not None and not header.is_reactive:
                inner = Header.parse(owner)  # pv_kw_min
                cells = replace(entry.cells, unit=entry.cells.unit or inner.unit)
                for spelling in {key(owner), key(inner.stem)}:
                    found.setdefault(spelling, []).append((part, _Entry(header, cells)))
                break
    return found


def _with_companions(
    table: Table,
    value: _Entry | None,
    owners: Iterable[str],
    companions: dict[str, list[tuple[Part, _Entry]]],
) -> dict[Part, Cells]:
    parts: dict[Part, Cells] = {} if value is None else {"value": value.cells}
    for part, entry in next((companions[key(owner)] for owner in owners if key(owner) in companions), []):
        if value is not None and entry.header is value.header:
            continue
        if part in parts:
            raise table.error(f"two series give what {entry.header.text!r} does")
        parts[part] = replace(entry.cells, unit=entry.cells.unit or (value.cells.unit if value else None))
    return parts


def _owners(header: Header) -> list[str]:
    """What a column's companions may be named after: `p_mw` has `p_min_mw`, `PV forecast` has `PV P10`."""
    bare = re.sub(r"\b(forecast|estimate|value|mean|power|p)$", "", words(header.stem))
    return [
        header.stem,
        *([bare] if key(bare) != key(header.stem) else []),
        *(["p"] if not key(bare) else []),
    ]


def _column_entries(table: Table, columns: Iterable[int], rows: Ints) -> dict[int, _Entry]:
    return {at: _Entry(table.headers[at], Cells(rows, at, table.headers[at].unit)) for at in columns}


def _wide(table: Table, columns: list[int], names: Sequence[str] | None) -> Layout:
    entries = _column_entries(table, range(len(table.headers)), np.arange(len(table.rows)))
    if names is None:
        numeric = [at for at in columns if _holds_numbers(table, at) and not table.headers[at].is_reactive]
        names = _all_names(table, [table.headers[at] for at in numeric])
    picked = {name: table.chosen(name) for name in names}
    free = set(columns)
    for name in [name for name, column in picked.items() if column is None]:
        column = table.named(name)
        if column is not None and column in free:
            spelled = table.headers[column].text
            picked[name] = column if spelled == name or spelled not in picked else None  # or it is another's
    companions = _companions([entries[at] for at in sorted(free.difference(picked.values()))])

    layout = {}
    for name, column in picked.items():
        value = None if column is None else _unless_named_so(table, entries[column], name)
        owners = [name]
        if value is not None and name in table.options.columns:
            owners = [*_owners(value.header), name]
        parts = _with_companions(table, value, owners, companions)
        for wanted in table.options.columns:
            owner, part = _companion(wanted)
            if owner == name and wanted not in picked and (chosen := table.chosen(wanted)) is not None:
                parts[part] = entries[chosen].cells
        if parts:
            layout[name] = parts
    return layout


def _unless_named_so(table: Table, entry: _Entry, name: str) -> _Entry:
    """A unit in an asset's own name says nothing of its values in `Roof 30 kW`, and may not in `Nord KW`."""
    header = entry.header
    if not header.unit_is_bare or key(header.text) != key(name) or key(header.unit or "") == "mw":
        return entry
    if not table.options.unit and not re.search(r"\d ?[a-zA-Z]+$|[\W_][wW]$", header.text):
        cause = f"{header.unit} may be the unit, or part of the name. Add --unit {header.unit} or --unit MW"
        raise table.error(cause, column=entry.cells.column)
    return _Entry(header, replace(entry.cells, unit=None))


def _all_names(table: Table, headers: Sequence[Header]) -> list[str]:
    """With no names asked for: those that the user picked, or else every series but the companions."""
    picks = [name for name in table.options.columns if name not in _OTHER_PICKS]
    stems = picks or [header.stem for header in headers if header.stem]
    keys = {key(stem) for stem in stems}
    names = []
    for stem in stems:
        owner, part = _companion(stem)
        if not owner or (key(owner) not in keys and part not in ("min", "max")):
            names.append(stem)
        elif key(owner) not in keys:
            names.append(owner)
    return list(dict.fromkeys(names))


def _long(table: Table, label: int, columns: list[int], names: Sequence[str] | None) -> Layout:
    rows_of: dict[str, list[int]] = {}
    for row, cell in enumerate(table.columns[label]):
        if not cell:
            raise table.error("the asset's name is empty", row, label)
        rows_of.setdefault(cell, []).append(row)
    value = _value_column(table, columns)
    entries = []
    for text, rows in rows_of.items():
        header = Header.parse(text)
        entries.append(_Entry(header, Cells(np.array(rows), value, header.unit or table.headers[value].unit)))
    names = _all_names(table, [entry.header for entry in entries]) if names is None else names
    by_key: dict[str, list[_Entry]] = {}
    for each in entries:
        for spelling in {key(each.header.text), key(each.header.stem)}:
            by_key.setdefault(spelling, []).append(each)
    picked = {name: _labelled(table, by_key, table.options.columns.get(name, name)) for name in names}
    taken = {entry.header.text for entry in picked.values() if entry}
    in_rows = _companions([entry for entry in entries if entry.header.text not in taken])

    layout = {}
    for name, entry in picked.items():
        if entry is None and name in table.options.columns:
            raise table.error(f"no row is called {table.options.columns[name]!r}", column=label)
        parts = _with_companions(table, entry, [name], in_rows)
        if entry is not None:
            beside = _column_entries(table, columns, entry.cells.rows)
            main = _Entry(table.headers[value], entry.cells)
            parts |= _with_companions(
                table, main, [*_owners(main.header), ""], _companions([*beside.values()])
            )
        if parts:
            layout[name] = parts
    return layout


def _labelled(table: Table, by_key: dict[str, list[_Entry]], name: str) -> _Entry | None:
    alike = by_key.get(key(name), [])
    found = [entry for entry in alike if entry.header.text == name] or alike
    if len(found) > 1:
        raise InputError(
            f"{name!r} fits both {found[0].header.text!r} and {found[1].header.text!r}", table.source
        )
    return _unless_named_so(table, found[0], name) if found else None


def _value_column(table: Table, columns: list[int]) -> int:
    if (chosen := table.chosen("value")) is not None:
        return chosen
    numeric = [at for at in columns if _holds_numbers(table, at) and not table.headers[at].is_reactive]
    plain = [at for at in numeric if _companion(table.headers[at].stem)[0] is None]
    named = [at for at in plain if key(table.headers[at].stem) in {"", *map(key, _VALUE_NAMES)}]
    if len(named or plain) != 1:
        listed = table.labels(named or plain or columns)
        raise table.error(f"it is not clear which of {listed} holds the values. Add --column value=HEADER")
    return (named or plain)[0]

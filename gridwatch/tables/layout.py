"""Where each asset's values are in a table of series: side by side (wide), or row under row (long)."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridwatch.errors import InputError, suggestion
from gridwatch.tables import periods
from gridwatch.tables.column import Column
from gridwatch.tables.companions import Cells, Companions
from gridwatch.tables.enclosing import doubt_enclosed
from gridwatch.tables.headers import Header, key
from gridwatch.tables.numbers import holds_numbers, is_number
from gridwatch.tables.parts import Part, gist, part_of
from gridwatch.tables.remarks import doubt_flag_rows, flag_columns
from gridwatch.tables.sheets import check_size
from gridwatch.tables.table import Table
from gridwatch.wording import listed

_LABEL_NAMES = ("asset", "name", "plant", "series", "variable", "site", "id")
_VALUE_NAMES = ("p", "value", "power", "forecast", "pvestimate", "actual", "load", "generation", "wert")
_NO_VALUES = re.compile(r"(?:^|id|code|number|version|revision|capacity|year|month|day|hour|index)$")
_OTHER_PICKS = {"time", "end", "issued", "asset", "value", "name", "bus", "kind", "capacity_mw"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    assets: dict[str, dict[Part, Cells]]
    label_columns: Sequence[int] = ()  # none in a wide table
    unused_labels: Sequence[str] = ()

    @property
    def columns(self) -> set[int]:
        return {
            *self.label_columns,
            *(cells.column for parts in self.assets.values() for cells in parts.values()),
        }


def find_layout(table: Table, columns: list[int], names: Sequence[str] | None, required: bool) -> Layout:
    """Among `columns`, which hold neither times nor units."""
    label = _label_column(table, columns, names)
    if label is None:
        layout = _wide(table, columns, names)
        known = [table.headers[column].text or f"column {column + 1}" for column in columns]
    else:
        layout = _long(table, label, [column for column in columns if column != label], names)
        known = table.columns[label].coded[0]
    absent = [name for name in names or () if name not in layout.assets]
    if absent and (required or not layout.assets):
        raise table.error(
            f"there is no series for {absent[0]!r}{suggestion(absent[0], known[:10_000])}. "
            f"There are: {listed(map(repr, known), 30)}. Pick one with --column '{absent[0]}=HEADER'"
        )
    if not layout.assets:
        raise table.error(f"no column holds numbers. There are: {table.labels()}")
    for name in table.options.columns.keys() - _OTHER_PICKS - layout.assets.keys():
        if part_of(name)[0] not in layout.assets and not table.options.one_of_several:
            log.warning("%s: --column %s is not used, as no series of that name is read", table.source, name)
    for name, parts in layout.assets.items():
        for has, lacks in (("min", "max"), ("max", "min")):
            if has in parts and lacks not in parts:
                text = parts[has].header.text
                cause = f"there is {text!r} but no {name}_{lacks}, and a range needs both ends"
                table.doubt(f"{cause}. If it is no range, add --ignore {text!r}")
                del parts[has]
    return layout


def _label_column(table: Table, columns: list[int], names: Sequence[str] | None) -> int | None:
    """The column that names each row's asset, if the table is long: the one that has the most of them."""
    if (chosen := table.chosen("asset")) is not None:
        return chosen
    picks = [table.options.columns.get(name, name) for name in names or table.options.columns]
    if any(table.named(header) is not None for header in picks):
        return None
    wanted, scores = set(map(key, picks)), {}
    for column in columns:
        is_label, is_text = key(table.headers[column].text) in _LABEL_NAMES, not holds_numbers(table, column)
        if is_label or is_text:
            stems = [Header.parse(cell).stem for cell in table.columns[column].coded[0][:100_000]]
            found = wanted & {key(text) for stem in stems for text in (stem, part_of(stem)[0])}
            if found or (is_label and is_text):
                scores[column] = len(found)
    label = max(scores, key=scores.__getitem__, default=None)
    if not any(scores.values()) and any(table.chosen(name, False) is not None for name in names or ()):
        return None  # a part of a header was picked
    return label


def _picked_parts(table: Table, names: Iterable[str]) -> dict[str, dict[Part, str]]:
    """For each asset, the picks such as `--column pv_min=HEADER`."""
    found: dict[str, dict[Part, str]] = {name: {} for name in names}
    for pick in table.options.columns:
        owner, part = part_of(pick)
        if owner in found and pick not in found and part != "spread":
            found[owner][part] = pick
    return found


def _columns_as_series(table: Table, columns: Iterable[int]) -> dict[int, Cells]:
    rows = np.arange(len(table))
    return {at: Cells(table.headers[at], rows, at, table.headers[at].unit) for at in columns}


def _figures(table: Table, columns: Iterable[int]) -> list[int]:
    """The columns that may hold power."""
    columns = [at for at in columns if not table.headers[at].is_reactive]
    flags = flag_columns(table, columns)
    ranges = {at for at in columns if part_of(table.headers[at].stem)[1] != "value"}
    return [at for at in columns if at not in flags and (at in ranges or holds_numbers(table, at))]


def _without_range(assets: dict[str, dict[Part, Cells]]) -> dict[str, Cells]:
    return {name: parts["value"] for name, parts in assets.items() if "value" in parts and len(parts) < 3}


def _wide(table: Table, columns: list[int], names: Sequence[str] | None) -> Layout:
    series, free = _columns_as_series(table, range(len(table.headers))), set(columns)
    if names is None:
        numeric = [at for at in columns if holds_numbers(table, at) and not table.headers[at].is_reactive]
        names = _all_names(table, [table.headers[at] for at in numeric])
    must_have = not table.options.one_of_several
    picked = {name: table.chosen(name, must_have) for name in names}
    for name in [name for name, column in picked.items() if column is None]:
        column = table.named(name)
        if column is not None and column in free:
            spelled = table.headers[column].text
            picked[name] = column if spelled == name or spelled not in picked else None  # or it is another's
    given = {
        name: {
            part: series[at]
            for part, pick in picks.items()
            if (at := table.chosen(pick, must_have)) is not None
        }
        for name, picks in _picked_parts(table, names).items()
    }
    taken = [series[at] for at in picked.values() if at is not None]
    taken += [cells for parts in given.values() for cells in parts.values()]
    figures = [series[at] for at in _figures(table, columns)]
    companions = Companions(table, [cells for cells in figures if cells.header.text], taken)

    assets = {}
    for name, column in picked.items():
        value = None if column is None else _unless_named_so(table, series[column], name)
        unit = value.unit if value else None
        parts: dict[Part, Cells] = {"value": value} if value else {}
        parts |= companions.of(name, value)
        parts |= {part: replace(cells, unit=cells.unit or unit) for part, cells in given[name].items()}
        if parts:
            assets[name] = parts
    layout, bare = Layout(assets), _without_range(assets)
    companions.account_for_the_rest({name: cells.header for name, cells in bare.items()})
    used = layout.columns
    doubt_enclosed(table, bare, [cells for cells in figures if cells.column not in used], beside=False)
    return layout


def _unless_named_so(table: Table, cells: Cells, name: str) -> Cells:
    """A unit in an asset's own name says nothing of its values in `Roof 30 kW`, and may not in `Nord KW`."""
    header = cells.header
    if not header.unit_is_bare or key(header.text) != key(name) or key(header.unit or "") == "mw":
        return cells
    if not table.options.unit and not re.search(r"\d ?[a-zA-Z]+$|[\W_][wW]$", header.text):
        cause = f"{header.unit} may be the unit, or part of the name. Add --unit {header.unit} or --unit MW"
        raise table.error(cause, column=cells.column)
    return replace(cells, unit=None)


def _all_names(table: Table, headers: Sequence[Header]) -> list[str]:
    """With no names asked for: those that the user picked, or else every series but the companions."""
    picks = [name for name in table.options.columns if name not in _OTHER_PICKS]
    stems = picks or [header.stem for header in headers if header.stem]
    keys = {key(stem) for stem in stems}
    names = []
    for stem in stems:
        owner, part = part_of(stem)
        if part == "value" or not owner or key(owner) not in keys:
            names.append(owner if owner and re.search(r"[\W_](?:min|max)(?:imum)?$", stem.lower()) else stem)
    return list(dict.fromkeys(names))


def _long(table: Table, label: int, columns: list[int], names: Sequence[str] | None) -> Layout:
    second = next((at for at in columns if _names_parts(table, at)), None)
    figures = _figures(table, [at for at in columns if at != second])
    value = _value_column(table, figures, columns)
    by_label = _rows_by_label(table, label, second, value)
    names = _all_names(table, [cells.header for cells in by_label]) if names is None else names
    by_key: dict[str, list[Cells]] = {}
    for each in by_label:
        for spelling in {key(each.header.text), key(each.header.stem)}:
            by_key.setdefault(spelling, []).append(each)
    picked = {name: _labelled(table, by_key, table.options.columns.get(name, name)) for name in names}
    in_rows = Companions(table, by_label, picked.values())
    series = _columns_as_series(table, range(len(table.headers)))
    picks = _picked_parts(table, [*names, "value"])
    chosen = [table.chosen(pick, False) for parts in picks.values() for pick in parts.values()]
    beside = Companions(
        table, [series[at] for at in figures], [series[at] for at in (value, *chosen) if at is not None]
    )

    assets = {}
    for name, own in picked.items():
        if own is None and name in table.options.columns and not table.options.one_of_several:
            raise table.error(f"no row is called {table.options.columns[name]!r}", column=label)
        own = own and _unless_named_so(table, own, name)
        parts: dict[Part, Cells] = {"value": own} if own else {}
        parts |= in_rows.of(name, own)
        for part, pick in (picks["value"] | picks[name]).items():
            if found := _labelled(table, by_key, table.options.columns[pick]):
                parts[part] = found
            elif own and (at := table.chosen(pick)) is not None:
                parts[part] = replace(series[at], rows=own.rows, unit=series[at].unit or own.unit)
        if own:
            more = beside.of("", replace(own, header=table.headers[value]), takes_nameless=True)
            parts |= {
                part: replace(cells, rows=own.rows) for part, cells in more.items() if part not in parts
            }
        if parts:
            assets[name] = parts
    bare = _without_range(assets)
    in_rows.account_for_the_rest({name: cells.header for name, cells in bare.items()})
    beside.account_for_the_rest(dict.fromkeys(bare, table.headers[value]))
    used = {id(cells.rows) for parts in assets.values() for cells in parts.values()}
    unused = [cells for cells in by_label if id(cells.rows) not in used]
    layout = Layout(assets, [at for at in (label, second) if at is not None], [c.header.text for c in unused])
    doubt_flag_rows(table, assets, layout.unused_labels)
    doubt_enclosed(table, bare, unused, beside=False)
    doubt_enclosed(table, bare, [series[at] for at in sorted({*figures} - layout.columns)], beside=True)
    return layout


def _part_in(table: Table, column: int, cell: str) -> str | None:
    """What a second label adds to the asset's name: `min` or `q0.1`, and nothing for `forecast`."""
    if is_number(cell):
        is_level = re.fullmatch("quantile?|percentile", key(table.headers[column].text))
        return f"{'q' if re.match('0[.,]', cell) else 'p'}{cell.replace(',', '.')}" if is_level else None
    owner, part = part_of(cell)
    return None if gist(owner) else "" if part == "value" else cell


def _names_parts(table: Table, column: int) -> bool:
    """It names the value and its parts, or several quantiles. `low` and `high` alone may be tariffs."""
    if any(_part_in(table, column, cell) is None for cell in table.columns[column].head(20)):
        return False
    added = [_part_in(table, column, cell) for cell in table.columns[column].coded[0]]
    if None in added or len(added) < 2:
        return False
    return added.count("") == 1 or all(isinstance(part_of(text or "")[1], float) for text in added)


def _rows_by_label(table: Table, label: int, second: int | None, value: int) -> list[Cells]:
    labels = table.columns[label]
    if "" in (texts := labels.coded[0]):
        raise table.error(
            "the asset's name is empty", int((labels.coded[1] == texts.index("")).argmax()), label
        )
    if second is not None:
        added = {cell: _part_in(table, second, cell) for cell in table.columns[second].coded[0]}
        labels = Column(f"{a} {added[b]}".strip() for a, b in zip(labels, table.columns[second], strict=True))
    texts, codes = labels.coded
    check_size(0, 0, table.source, len(texts))
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    ignored = set(map(key, table.options.ignore))
    return [
        Cells(header, rows, value, header.unit or table.headers[value].unit)
        for header, rows in zip(map(Header.parse, texts), groups, strict=True)
        if key(header.text) not in ignored
    ]


def _labelled(table: Table, by_key: dict[str, list[Cells]], name: str) -> Cells | None:
    alike = by_key.get(key(name), [])
    found = [cells for cells in alike if cells.header.text == name] or alike
    if len(found) > 1:
        raise InputError(
            f"{name!r} fits both {found[0].header.text!r} and {found[1].header.text!r}", table.source
        )
    return found[0] if found else None


def _value_column(table: Table, figures: list[int], columns: list[int]) -> int:
    """The one that is called so, else the only one that numbers nothing, else the median."""
    if (chosen := table.chosen("value")) is not None:
        return chosen
    headers = table.headers
    plain = [
        at
        for at in figures
        if part_of(headers[at].stem)[1] == "value" and not periods.names_periods(table, at)
    ]
    found = (
        [
            at
            for at in plain
            if key(headers[at].stem) in _VALUE_NAMES or (headers[at].unit and not headers[at].stem)
        ]
        or [at for at in plain if not _NO_VALUES.search(key(headers[at].stem))]
        or [at for at in figures if part_of(headers[at].stem)[1] == 0.5]
        or plain
    )
    if len(found) != 1:
        candidates = table.labels(found or columns)
        raise table.error(
            f"it is not clear which of {candidates} holds the values. Add --column value=HEADER"
        )
    return found[0]

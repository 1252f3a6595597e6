"""Finding values and lists of records in a source's JSON."""

from collections.abc import Mapping
from typing import Any

from gridwatch.feeds.mapping.section import Paths
from gridwatch.feeds.payloads import Refusal

ABSENT: Any = object()
INDEX = "index"  # the key that a record gets for the key it was filed under


def find(paths: Paths | None, *documents: Any) -> Any:
    """The value at the first path that the first document has, or ABSENT."""
    for document in documents:
        for path in (paths,) if isinstance(paths, str) else paths or ():
            if (value := _at(document, path)) is not ABSENT:
                return value
    return ABSENT


def need(paths: Paths | None, *documents: Any) -> Any:
    value = find(paths, *documents)
    if value is ABSENT:
        raise lacking(paths)
    return value


def lacking(paths: Paths | None) -> Refusal:
    return Refusal(
        "invalid", f"the message has no {paths if isinstance(paths, str) else ' or '.join(paths or ())}"
    )


def as_text(value: object) -> str:
    """One spelling for comparing, in which 192, 192.0 and "192" are alike, and so are true and "True"."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip().casefold()


def _at(document: Any, path: str) -> Any:
    """A key may hold dots itself, as `quantile_P2.5` does, so the longest key is tried first."""
    head, rest = path, ""
    while head:
        child = ABSENT
        if isinstance(document, dict):
            child = document.get(head, ABSENT)
        elif isinstance(document, list) and head.isdecimal() and int(head) < len(document):
            child = document[int(head)]
        if child is not ABSENT and (found := _at(child, rest) if rest else child) is not ABSENT:
            return found
        head = head.rpartition(".")[0]
        rest = path[len(head) + 1 :]
    return ABSENT


def records(table: Any, value: Paths | None) -> list[Any]:
    """A series as a list of records, from a list or any of the ways that pandas writes a frame."""
    if isinstance(table, list):
        return table
    if not isinstance(table, dict):
        raise Refusal("malformed", "a list or an object was expected")
    rows, columns = table.get("data"), table.get("columns")
    if isinstance(rows, list) and isinstance(columns, list):
        return _rows_with_columns(rows, columns, table.get(INDEX))
    if isinstance(rows, list):
        return rows
    values = find(value, table)
    if isinstance(values, list):
        lists = {name: column for name, column in table.items() if isinstance(column, list)}
        if any(len(column) != len(values) for column in lists.values()):
            raise Refusal("malformed", "the lists differ in length")
        return [{name: column[row] for name, column in lists.items()} for row in range(len(values))]
    if isinstance(values, dict):
        keyed = {name: column for name, column in table.items() if isinstance(column, dict)}
        return [{INDEX: row} | {name: column.get(row) for name, column in keyed.items()} for row in values]
    if values is not ABSENT:
        return [table]
    return [
        {INDEX: row, **(cell if isinstance(cell, Mapping) else {"value": cell})}
        for row, cell in table.items()
    ]


def _rows_with_columns(rows: list[Any], columns: list[Any], index: Any) -> list[Any]:
    labels = index if isinstance(index, list) else [None] * len(rows)
    if len(labels) != len(rows) or any(not isinstance(row, list) or len(row) != len(columns) for row in rows):
        raise Refusal("malformed", "the data does not fit its columns and index")
    names = [INDEX, *map(str, columns)]
    return [dict(zip(names, [label, *row], strict=True)) for label, row in zip(labels, rows, strict=True)]

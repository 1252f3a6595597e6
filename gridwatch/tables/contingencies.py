"""The contingencies file: `name,kind,element`. Rows of one name fail together."""

import re
import unicodedata

from gridwatch.errors import InputError, suggestion
from gridwatch.files import StrPath
from gridwatch.network.contingency import Contingency
from gridwatch.network.model import Network
from gridwatch.tables.options import DEFAULT_OPTIONS, TableOptions
from gridwatch.tables.records import read_records

FIELDS = {"name": ("contingency", "outage"), "kind": ("type",), "element": ()}


def read_contingencies(
    path: StrPath, network: Network, options: TableOptions = DEFAULT_OPTIONS
) -> tuple[Contingency, ...]:
    records = read_records(path, options, FIELDS, ",".join(FIELDS))
    records.require(FIELDS)
    tables = {"branch": network.branches, "generator": network.generators}
    found: dict[str, dict[str, list[str]]] = {}
    for row, (name, kind, element) in enumerate(zip(*map(records.texts, FIELDS), strict=True)):
        if not name:
            raise records.error("the name is empty; rows that fail together each repeat it", row, "name")
        if any(unicodedata.category(letter) == "Cc" for letter in name):
            raise records.error(f"the name {name!r} holds a control character", row, "name")
        if (kind := kind.lower()) not in tables:
            cause = f"unknown kind {kind!r}{suggestion(kind, tables)}; choose from {', '.join(tables)}"
            raise records.error(cause, row, "kind")
        if element not in tables[kind].positions:
            element = re.sub(r"^(\d+)[.,]0+$", r"\1", element)  # as a spreadsheet writes a whole number
        try:
            tables[kind].position(element)
        except InputError as error:
            raise records.error(error.cause, row, "element") from None
        members = found.setdefault(name, {kind: [] for kind in tables})[kind]
        if element not in members:
            members.append(element)
    records.tell()
    return tuple(Contingency(name, tuple(of["branch"]), tuple(of["generator"])) for name, of in found.items())

"""The plants file: `name,bus,kind,capacity_mw`."""

import logging
import math
import re
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Literal

from gridwatch.files import StrPath
from gridwatch.tables.options import DEFAULT_OPTIONS, TableOptions
from gridwatch.tables.records import Records, read_records

Kind = Literal["solar", "wind", "load", "other"]

FIELDS = {
    "name": ("asset", "plant"),
    "bus": ("bus id", "bus number", "node"),
    "kind": ("type", "technology"),
    "capacity_mw": ("installed capacity",),
}
_WORDS: dict[Kind, str] = {
    "solar": "solar pv rtpv dpv upv photovoltaic photovoltaics photovoltaik",
    "wind": "wind windfarm onshore offshore",
    "load": "load loads demand consumption consumer last",
    "other": "other hydro ror water biomass biogas waste geothermal chp csp gas coal lignite oil diesel "
    "nuclear thermal steam ct cc storage battery",
}
_KIND_OF = {word: kind for kind, words in _WORDS.items() for word in words.split()}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plant:
    name: str
    bus: str | None
    kind: Kind
    capacity_mw: float | None  # None only for a load
    origin: tuple[str, str] | None = field(default=None, compare=False)  # file and place, for messages


def read_plants(path: StrPath, options: TableOptions = DEFAULT_OPTIONS) -> tuple[Plant, ...]:
    records = read_records(path, options, FIELDS, "name,bus,kind,capacity_mw")
    records.require(["name", "kind"])
    kinds = _kinds(records)
    if any(kind != "load" for kind in kinds):
        records.require(["capacity_mw"])
    capacities = records.power("capacity_mw", records.decimal_mark(["capacity_mw"])).tolist()
    plants = []
    rows = zip(records.names(), records.buses(), kinds, capacities, strict=True)
    for row, (name, bus, kind, capacity) in enumerate(rows):
        if kind != "load" and not capacity > 0:
            raise records.error(f"{name!r} is not a load, so it needs a capacity above 0", row, "capacity_mw")
        if capacity < 0:
            raise records.error(f"the capacity of {name!r} is negative", row, "capacity_mw")
        given = None if math.isnan(capacity) or not capacity else capacity
        plants.append(Plant(name, bus, kind, given, records.origin(row)))
    records.tell()
    return tuple(plants)


def _kinds(records: Records) -> list[Kind]:
    texts = records.texts("kind")
    known = {text: _kind(records, text, texts.index(text)) for text in dict.fromkeys(texts)}
    return [known[text] for text in texts]


def _kind(records: Records, text: str, row: int) -> Kind:
    kinds = {_KIND_OF[word] for word in re.findall(r"[^\W\d_]+", text.casefold()) if word in _KIND_OF}
    if len(kinds) == 1:
        return kinds.pop()
    # Taking a load for a generator would turn its sign, so a doubtful kind is not let through.
    near = get_close_matches(text.casefold(), ["solar", "wind", "load"], n=1)
    if near or "load" in kinds or not text:
        hint = f" (did you mean {near[0]!r}?)" if near else ""
        raise records.error(f"the kind {text!r} is not solar, wind, load or other{hint}", row, "kind")
    log.warning("%s: %s: the kind %r is read as 'other', a generator", *records.origin(row), text)
    return "other"

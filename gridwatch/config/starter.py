"""The text of a first configuration for a network."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from gridwatch.network.model import Network

_HEAD = """\
# Every key is described in docs/configuration.md. Paths are relative to this file.

[mqtt]
host = "127.0.0.1"
port = 1883

[http]
listen = "127.0.0.1:9477"

[state]
directory = "state"

[[grid]]
name = {name}
network = {path}
timezone = "UTC"  # for the times in alarms and the days of studies, as in "Europe/Berlin"
interval = "60s"
look_ahead = "4h"
load_error = 0.0  # a fraction, either way, on each load that no asset describes
{limits}
"""
_OWN_LIMITS = """\
# vm_min_pu = 0.95  # these two would replace the network file's limits
# vm_max_pu = 1.05
"""
_NO_LIMITS = """\
vm_min_pu = 0.9  # the network file has no voltage limits, so check these
vm_max_pu = 1.1
"""
_EXAMPLE = """\
# The network file has no plant that follows the weather. Add a table like this for each of yours:
# [[grid.asset]]
# name = "my_plant"
# bus = {bus}
# kind = "solar"  # solar, wind, load or other
# capacity_mw = 1.0
"""


def starter(network: Network, name: str, path: str) -> str:
    buses = network.buses
    limited = (np.isfinite(buses.vm_max) | (buses.vm_min > 0))[~buses.slack].any()
    head = _HEAD.format(
        name=_quoted("grid" if _slug(name) in ("", "status") else _slug(name)),
        path=_quoted(path),
        limits=_OWN_LIMITS if limited else _NO_LIMITS,
    )
    last_bus = buses.ids[np.flatnonzero(~buses.internal & buses.in_service)[-1]]
    return head + ("\n".join(_assets(network)) or _EXAMPLE.format(bus=_quoted(last_bus)))


def _assets(network: Network) -> Iterator[str]:
    """Solar, wind, and whatever else does not hold a voltage. The rest follow schedules and telemetry."""
    table = network.generators
    balances = network.buses.slack[table.bus] & table.regulates
    rows = [row for row, kind in enumerate(table.kind) if kind != "other" or not table.regulates[row]]
    rows = [row for row in rows if not balances[row] and network.buses.in_service[table.bus[row]]]
    for row, name in zip(rows, _names(network, rows), strict=True):
        sizes = (table.p_max[row], abs(table.p[row]))
        capacity = max(float(size) for size in sizes if math.isfinite(size)) * network.base_mva
        lines = [
            "[[grid.asset]]",
            f"name = {_quoted(name)}",
            f"generator = {_quoted(table.ids[row])}",
            f"kind = {_quoted(table.kind[row])}",
            f"capacity_mw = {capacity:.6g}",
        ]
        if not table.running[row] or capacity <= 0:
            why = "gives it no capacity" if table.running[row] else "has it out of service"
            lines = [f"# {line}" for line in (f"Left out, since the network file {why}:", *lines)]
        elif not math.isfinite(table.p_max[row]):
            lines[-1] += "  # its output in the network file, which gives no capacity: check it"
        yield "\n".join(lines) + "\n"


def _names(network: Network, rows: list[int]) -> list[str]:
    """The file's own name where that is unique, made fit for a topic."""
    table = network.generators
    own = Counter(_slug(table.names[row]) for row in rows)
    names: dict[str, None] = {}
    for row in rows:
        name = _slug(table.names[row])
        if not name or own[name] > 1:
            name = _slug(f"{name or table.kind[row]}_{table.ids[row]}")
        while name in names:
            name += "_"
        names[name] = None
    return list(names)


def _slug(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text).strip("_.")


def _quoted(text: str) -> str:
    """TOML's basic strings are JSON's, but for one control character."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")

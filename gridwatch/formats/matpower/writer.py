"""Writes a network as a MATPOWER case."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gridwatch.arrays import Floats, Ints
from gridwatch.network.circuit import circuit_of, sum_by
from gridwatch.network.model import Network


def matpower_text(network: Network, name: str, remarks: Sequence[str] = ()) -> str:
    """Branches and generators keep their rows, and buses their numbers if they have numbers.

    The format has no switches, so buses that they fuse become the first of them, and the rest are
    left isolated. What it cannot put on a branch (conductance, uneven charging) goes to the buses.
    """
    buses, branches, generators, base = network.buses, network.branches, network.generators, network.base_mva
    circuit, count = circuit_of(network), len(network.buses)
    supplied = np.flatnonzero(circuit.node_of_bus >= 0)
    supplied = supplied[np.argsort(buses.internal[supplied], kind="stable")]
    first = supplied[np.unique(circuit.node_of_bus[supplied], return_index=True)[1]]
    host = np.arange(count)
    host[supplied] = first[circuit.node_of_bus[supplied]]
    numbers = _numbers(buses.ids)

    closed = circuit.from_node >= 0
    charging = np.minimum(branches.from_shunt.imag, branches.to_shunt.imag)
    loads, shunts = network.loads, network.shunts
    demand = base * sum_by(host[loads.bus], loads.power * loads.in_service, count)
    shunt = base * (
        sum_by(host[shunts.bus], shunts.admittance * shunts.in_service, count)
        + sum_by(
            host[branches.from_bus], closed * (branches.from_shunt - 1j * charging) / branches.ratio**2, count
        )
        + sum_by(host[branches.to_bus], closed * (branches.to_shunt - 1j * charging), count)
    )
    kind = np.full(count, 4)
    kind[first] = 1
    running = generators.running & (circuit.node_of_bus[generators.bus] >= 0)
    kind[host[generators.bus[running & generators.regulates]]] = 2
    kind[host[circuit.slack_buses]] = 3
    # In MATPOWER every generator at a regulating bus regulates, so one that does not becomes a load.
    as_load = running & ~generators.regulates & (kind[host[generators.bus]] > 1)
    demand -= base * sum_by(
        host[generators.bus], np.where(as_load, generators.p + 1j * generators.q, 0), count
    )
    rating = np.nan_to_num(np.minimum(branches.from_rating, branches.to_rating) * base, posinf=0)
    emergency = np.nan_to_num(np.minimum(branches.from_emergency, branches.to_emergency) * base, posinf=0)
    tables: dict[str, tuple[ArrayLike, ...]] = {
        "bus": (
            numbers, kind, demand.real, demand.imag, shunt.real, shunt.imag, 1, buses.vm,
            np.degrees(buses.va), buses.base_kv, 1, np.minimum(buses.vm_max, 2), np.maximum(buses.vm_min, 0),
        ),
        "gen": (
            numbers[host[generators.bus]], generators.p * base, generators.q * base, generators.q_max * base,
            generators.q_min * base, generators.vm_set, base, running & ~as_load, generators.p_max * base,
            generators.p_min * base, *[0] * 11,
        ),
        "branch": (
            numbers[host[branches.from_bus]], numbers[host[branches.to_bus]], branches.impedance.real,
            branches.impedance.imag, 2 * charging, rating, emergency, emergency,
            np.where((branches.ratio == 1) & (branches.shift == 0), 0, branches.ratio),
            np.degrees(branches.shift), closed, -360, 360,
        ),
    }  # fmt: skip
    labels = {"bus": buses.ids, "gen": generators.ids, "branch": branches.ids}
    identifier = re.sub(r"^(?![A-Za-z])", "case_", re.sub(r"\W", "_", name, flags=re.ASCII))
    lines = [f"function mpc = {identifier}", *(_comment(remark) for remark in remarks)]
    lines += ["mpc.version = '2';", f"mpc.baseMVA = {base!r};"]
    for table, columns in tables.items():
        cells = np.column_stack(np.broadcast_arrays(*columns)).astype(float)
        lines += [f"mpc.{table} = [", *_rows(cells, labels[table], own_ids=table == "bus"), "];"]
    return "\n".join(lines) + "\n"


def _numbers(ids: Sequence[str]) -> Ints:
    if all(re.fullmatch(r"[1-9][0-9]{0,8}", bus) for bus in ids):
        return np.array([int(bus) for bus in ids])
    return np.arange(1, len(ids) + 1)


def _rows(cells: Floats, ids: Sequence[str], own_ids: bool) -> Iterable[str]:
    """A row whose number is not the element's identifier says which element it is."""
    for position, (row, element) in enumerate(zip(cells.tolist(), ids, strict=True), 1):
        text = "\t".join(f"{cell + 0.0:.15g}" for cell in row).replace("inf", "Inf")
        number = f"{row[0]:.0f}" if own_ids else str(position)
        yield f"\t{text};" + ("" if number == element else f"\t{_comment(element)}")


def _comment(text: str) -> str:
    return "% " + "".join(character if character.isprintable() else " " for character in text)

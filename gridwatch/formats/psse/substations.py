"""Substations that are drawn node by node, from version 34 on."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from gridwatch.formats.builder import Switch
from gridwatch.formats.psse.grid import RawBuilder
from gridwatch.formats.psse.record import Record
from gridwatch.network.circuit import connected
from gridwatch.network.geography import point_of

_TERMINALS = {"B": "terminal of two", "2": "terminal of two", "3": "terminal of three"}
_SOURCES = "MAV"  # machines, FACTS devices and VSC converters, whose terminals are reported


def add_substations(grid: RawBuilder) -> None:
    raw = grid.raw
    for entry in raw.entries("substation"):
        first, second, last = (line for line in entry if raw.ends_section(line))
        substation = _Substation(grid, [raw.record(line, "node") for line in range(entry[0] + 1, first)])
        substation.place(raw.record(entry[0], "substation"))
        for line in range(first + 1, second):
            substation.add_switch(raw.record(line, "substation switch"))
        for line in range(second + 1, last):
            letter = raw.record(line, "terminal").text("TYPE").upper()
            substation.add_terminal(raw.record(line, _TERMINALS.get(letter, "terminal")), letter)
    if grid.nodes:
        _join_buses(grid)


class _Substation:
    def __init__(self, grid: RawBuilder, nodes: list[Record]) -> None:
        self._grid = grid
        self._buses: list[str] = []
        self._nodes: dict[int, tuple[int, str]] = {}  # the position, and the name of the voltage level
        levels: dict[float, set[int]] = defaultdict(set)
        for record in nodes:
            number = grid.number(record, "I")
            levels[grid.buses[grid.positions[number]].base_kv].add(number)
        names = {kv: "VL" + "-".join(map(str, sorted(numbers))) for kv, numbers in levels.items()}
        for record in nodes:
            node, number = record.whole("NI", None), grid.number(record, "I")
            if node in self._nodes or (number, node) in grid.nodes:
                raise record.error(f"node {node} is defined twice")
            bus = grid.buses[grid.positions[number]]
            level, live = names[bus.base_kv], record.status("STATUS") and bus.in_service
            position = grid.add_bus(
                replace(bus, id=f"{level}_{node}", name=record.text("NAME"), in_service=live)
            )
            grid.nodes[number, node], self._nodes[node] = position, (position, level)
            self._buses += [bus.id, grid.buses[position].id]

    def place(self, record: Record) -> None:
        point = point_of(record.field("LONG"), record.field("LATI"))
        if point and any(point):  # zeros stand for no position
            self._grid.points |= dict.fromkeys(self._buses, point)

    def add_switch(self, record: Record) -> None:
        (first, level), (second, _) = self._node(record, "NI"), self._node(record, "NJ")
        name = f"{level}-Sw-{record.whole('NI')}-{record.whole('NJ')}-{record.identifier('CKT')}"
        closed = bool(record.code("STATUS", 1, (0, 1, 2)))  # 2 is stuck closed
        switch = Switch(self._grid.unique(name, record), record.text("NAME"), first, second, closed)
        self._grid.switches.append(switch)
        if record.limit("RATEA", 0):
            self._grid.approximate(f"switch {switch.id}", "its rating is not watched")

    def add_terminal(self, record: Record, letter: str) -> None:
        grid, (position, _) = self._grid, self._node(record, "NI")
        others = tuple(sorted(abs(record.whole(end)) for end in "JK" if record.whole(end)))
        grid.terminals[letter, grid.number(record, "I"), others, record.identifier("ID")] = position
        grid.buses[position].internal = letter not in _SOURCES

    def _node(self, record: Record, name: str) -> tuple[int, str]:
        node = record.whole(name, None)
        if node not in self._nodes:
            raise record.error(f"{name} names node {node}, which is not in this substation")
        return self._nodes[node]


def _join_buses(grid: RawBuilder) -> None:
    """A bus's number stands for the part of it that has most equipment. Every part has a reported bus."""
    buses = grid.buses
    ends = [
        (switch.from_bus, switch.to_bus)
        for switch in grid.switches
        if switch.closed and buses[switch.from_bus].in_service and buses[switch.to_bus].in_service
    ]
    first, second = np.array(ends, np.int64).reshape(-1, 2).T
    part = connected(len(buses), first, second).tolist()
    equipment = Counter(part[position] for position in grid.terminals.values())
    shown = {part[position] for position in grid.nodes.values() if not buses[position].internal}
    nodes: dict[int, list[int]] = defaultdict(list)
    for (number, _), position in grid.nodes.items():
        nodes[number].append(position)
        if part[position] not in shown:
            shown.add(part[position])
            buses[position].internal = False
    for number, own in nodes.items():
        main = max(own, key=lambda at: (buses[at].in_service, equipment[part[at]], not buses[at].internal))
        grid.switches.append(Switch(f"(bus {number})", "", grid.positions[number], main, True))

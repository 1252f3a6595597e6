"""A pandapower network's buses and switches, and the places where its other elements attach."""

from collections import defaultdict
from math import hypot, inf, radians

from gridwatch.formats.builder import Branch, Builder, Bus, Switch
from gridwatch.formats.pandapower.document import Net
from gridwatch.formats.rows import Row

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_NO_VM_MIN, _NO_VM_MAX = 0.0, 2.0  # what pandapower fills in where no limit was given


def identifier(row: Row) -> str:
    return f"{row.table}:{row.index}"


class NetBuilder(Builder):
    def __init__(self, document: Net) -> None:
        super().__init__(document.file, document.settings.positive("sn_mva"))
        self.document, self.rows, self.options = document, document.rows, document.options
        self._positions = {row.index: self.add_bus(_bus(row)) for row in self.rows("bus")}
        self._by_index: dict[str, dict[str, Row]] = {}
        self._end_switches: dict[tuple[str, str, int], list[Row]] = defaultdict(list)
        for row in self.rows("switch"):
            self._add_switch(row)
        for row in self.rows("res_bus"):
            vm, degrees = row.cells.get("vm_pu"), row.cells.get("va_degree")
            if row.index in self._positions and isinstance(vm, float) and isinstance(degrees, float):
                self.solved_voltages[self._positions[row.index]] = vm, radians(degrees)

    def row(self, table: str, index: str) -> Row | None:
        if table not in self._by_index:
            self._by_index[table] = {row.index: row for row in self.rows(table)}
        return self._by_index[table].get(index)

    def bus(self, row: Row, column: str = "bus") -> int:
        if row.text(column) not in self._positions:
            raise row.error(f"{column} is {row.text(column) or 'empty'}, and there is no such bus")
        return self._positions[row.text(column)]

    def is_live(self, row: Row, *columns: str) -> bool:
        """Whether an element is in service, and the buses in these columns too."""
        at_live_buses = all(self.buses[self.bus(row, column)].in_service for column in columns)
        return row.flag("in_service", True) and at_live_buses

    def end(self, row: Row, column: str) -> int:
        """The bus that a branch ends on: behind its switches there, if it has any."""
        bus = self.bus(row, column)
        switches = self._end_switches.pop((row.table, row.index, bus), [])
        if row.table == "line" and not self.buses[bus].in_service:
            bus = self.add_internal_bus(f"{column} of {identifier(row)}", bus)  # still charged from afar
        for switch in switches:
            bus = self.add_switch_at(bus, switch.index, switch.text("name"), switch.flag("closed", True))
        return bus

    def require_switches_placed(self) -> None:
        for (table, index, bus), switches in self._end_switches.items():
            raise switches[0].error(f"there is no {table} {index} with an end at bus {self.buses[bus].id}")

    def _add_switch(self, row: Row) -> None:
        kind, bus = row.text("et"), self.bus(row)
        if 0 < row.number("in_ka", 0) < inf:
            self.approximate(row.place, "its rated current is not watched")
        if kind in _SWITCHED_TABLES:
            self._end_switches[_SWITCHED_TABLES[kind], row.text("element"), bus].append(row)
            return
        if kind != "b":
            raise row.error(f"et is {kind!r}, not one of 'b', 'l', 't' and 't3'")
        other, name = self.bus(row, "element"), row.text("name")
        closed = row.flag("closed", True) and self.is_live(row, "bus", "element")
        ohms = row.number("z_ohm", 0)
        if ohms <= 0:
            self.switches.append(Switch(row.index, name, bus, other, closed))
            return
        r_per_x = self.options.number("switch_rx_ratio", 2)
        impedance = ohms / self.base_ohms(bus) * complex(r_per_x, 1) / hypot(r_per_x, 1)
        end = self.add_switch_at(bus, row.index, name, closed)
        self.branches.append(Branch(identifier(row), name, end, other, impedance))


def _bus(row: Row) -> Bus:
    low, high = row.number("min_vm_pu", -inf), row.number("max_vm_pu", inf)
    return Bus(
        row.index,
        row.text("name"),
        row.positive("vn_kv"),
        vm_min=low if low > _NO_VM_MIN else -inf,
        vm_max=high if high < _NO_VM_MAX else inf,
        in_service=row.flag("in_service", True),
        area=row.text("zone") or row.text("subnet"),
    )

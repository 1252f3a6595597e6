"""An IIDM network's buses and switches, and the places where its other elements attach."""

from functools import cached_property
from math import inf, radians

from gridwatch.formats.builder import Builder, Bus, Generator, Switch
from gridwatch.formats.powsybl.document import Iidm, LoadFlow
from gridwatch.formats.rows import Row
from gridwatch.network.geography import point_of

_BASE_MVA = 100.0  # IIDM has no base of its own


class IidmBuilder(Builder):
    """Buses are those of the bus-breaker view. In a substation drawn node by node, most are internal."""

    def __init__(self, document: Iidm) -> None:
        super().__init__(document.file, _BASE_MVA)
        self.document, self.rows = document, document.rows
        self.remote: list[tuple[Row, Generator, int]] = []  # each with the other bus that it regulates
        self.without_range: list[tuple[Row, Generator]] = []  # they regulate only as the reference
        self._levels = {row.index: row for row in self.rows("voltage_levels")}
        self._bus_rows = self.rows("bus_breaker_view_buses")
        self._positions = {row.index: position for position, row in enumerate(self._bus_rows)}
        busbars = {row.text("bus_breaker_bus_id"): row for row in reversed(self.rows("busbar_sections"))}
        shown, areas = self._shown(set(busbars)), self._areas()
        places = document.extension("substationPosition")
        for row in self._bus_rows:
            level = self._levels[row.text("voltage_level_id")]
            bus = self._bus(row, level)
            bus.internal, bus.area = row.index not in shown, areas.get(level.index, "")
            if busbar := busbars.get(row.index):
                bus.name = busbar.text("name") or busbar.index
            position = self.add_bus(bus)
            place = places.get(level.text("substation_id"))
            if place and (point := point_of(place.text("longitude"), place.text("latitude"))):
                self.points[bus.id] = point
            if row.number("v_mag", 0) and row.has("v_angle"):
                self.solved_voltages[position] = bus.vm, bus.va
        for row in self.rows("switches"):
            ends = [self._positions.get(row.text(f"bus_breaker_bus{side}_id")) for side in "12"]
            if ends[0] is not None and ends[1] is not None:
                self.switches.append(
                    Switch(row.index, row.text("name"), ends[0], ends[1], not row.flag("open"))
                )

    def bus(self, row: Row, side: str = "") -> int:
        name = row.text(f"bus_breaker_bus{side}_id")
        if name not in self._positions:
            raise row.error("it is not attached to any bus")
        return self._positions[name]

    def is_attached(self, row: Row, side: str = "") -> bool:
        """In a node-breaker substation only the switches decide, and they are modelled themselves."""
        return row.number(f"node{side}", -1) >= 0 or row.flag(f"connected{side}")

    def position(self, bus: str) -> int | None:
        return self._positions.get(bus)

    def node(self, bus: int) -> str:
        """The electrical node that a bus of the file belongs to, as switched in the file."""
        return self._bus_rows[bus].text("bus_id") if bus < len(self._bus_rows) else ""

    def island(self, bus: int) -> str:
        """The synchronous component, or nothing for a bus that is cut off from every branch."""
        return self._bus_rows[bus].text("synchronous_component") if self.node(bus) else ""

    @cached_property
    def slack_nodes(self) -> list[str]:
        """Where the file puts the slack, if a generator holds the voltage there."""
        named = [row.text("bus_id") for row in self.document.extension("slackTerminal").values()]
        held = {row.text("bus_id") for row in self.rows("generators") if row.flag("voltage_regulator_on")}
        return [node for node in dict.fromkeys(named) if node and node in held]

    @cached_property
    def islands_with_slack(self) -> set[str]:
        return {self.island(bus) for bus in range(len(self._bus_rows)) if self.node(bus) in self.slack_nodes}

    def solution_at(self, bus: int) -> LoadFlow:
        return self.document.solution(shared=self.island(bus) not in self.islands_with_slack)

    def solved_vm(self, bus: int) -> float | None:
        kilovolts = self.solution_at(bus).kilovolts.get(self._bus_rows[bus].index)
        return kilovolts / self.buses[bus].base_kv if kilovolts else None

    def _bus(self, row: Row, level: Row) -> Bus:
        base_kv = level.positive("nominal_v")
        return Bus(
            row.index,
            row.text("name").strip()
            or row.text("geographicalName").strip()
            or level.text("name")
            or level.index,
            base_kv,
            vm_min=level.number("low_voltage_limit", 0) / base_kv or -inf,
            vm_max=level.number("high_voltage_limit", 0) / base_kv or inf,
            vm=row.number("v_mag", 0) / base_kv or 1,
            va=radians(row.number("v_angle", 0)),
        )

    def _shown(self, busbars: set[str]) -> set[str]:
        """Declared buses, busbars, generators' terminals, and one bus for each node with none of those."""
        shown = busbars | {
            row.index
            for row in self._bus_rows
            if self._levels[row.text("voltage_level_id")].text("topology_kind") != "NODE_BREAKER"
        }
        for table in ("generators", "batteries", "static_var_compensators", "vsc_converter_stations"):
            shown |= {row.text("bus_breaker_bus_id") for row in self.rows(table) if row.flag("connected")}
        covered = {"", *(row.text("bus_id") for row in self._bus_rows if row.index in shown)}
        for row in self._bus_rows:
            if row.text("bus_id") not in covered:
                covered.add(row.text("bus_id"))
                shown.add(row.index)
        return shown

    def _areas(self) -> dict[str, str]:
        """By voltage level: its area, or else its country."""
        countries = {row.index: row.text("country") for row in self.rows("substations")}
        areas = {name: countries.get(row.text("substation_id"), "") for name, row in self._levels.items()}
        for row in self.rows("areas_voltage_levels"):
            areas[row.text("voltage_level_id")] = row.index
        return areas

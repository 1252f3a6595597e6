"""Assemble a `Network` element by element, for the formats that describe equipment and not matrices."""

import cmath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from math import inf, nan, sqrt
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gridwatch.errors import InputError
from gridwatch.formats.rows import Row
from gridwatch.network import model
from gridwatch.network.controls import Control, Controls, SwitchedShunt, TapChanger, Unread
from gridwatch.network.geography import Geography, Point
from gridwatch.network.model import Network, PiecewiseCost, PolynomialCost, TapSetting
from gridwatch.network.stored import StoredState

_Elements = TypeVar("_Elements", bound=model.Elements)
_LEAST_REACTANCE_AT_100_MVA = 1e-6


@dataclass(slots=True)
class Bus:
    id: str
    name: str
    base_kv: float
    vm_min: float = -inf
    vm_max: float = inf
    vm: float = 1.0
    va: float = 0.0
    slack: bool = False
    in_service: bool = True
    internal: bool = False
    area: str = ""


@dataclass(slots=True)
class Branch:
    id: str
    name: str
    from_bus: int
    to_bus: int
    impedance: complex
    from_shunt: complex = 0j
    to_shunt: complex = 0j
    ratio: float = 1.0
    shift: float = 0.0
    closed: bool = True
    from_rating: float = inf
    to_rating: float = inf
    from_emergency: float = inf  # none of its own, so the normal rating holds
    to_emergency: float = inf
    rated_by_current: bool = False


@dataclass(slots=True)
class Switch:
    id: str
    name: str
    from_bus: int
    to_bus: int
    closed: bool


@dataclass(slots=True)
class Generator:
    id: str
    name: str
    bus: int
    p: float = 0.0
    q: float = 0.0
    p_min: float = -inf
    p_max: float = inf
    q_min: float = -inf
    q_max: float = inf
    rating: float = inf
    p_guess: float = 0.0
    vm_set: float = 1.0
    regulates: bool = False
    running: bool = True
    kind: str = "other"
    cost: PolynomialCost | PiecewiseCost | None = None


@dataclass(slots=True)
class Load:
    id: str
    name: str
    bus: int
    power: complex
    in_service: bool


@dataclass(slots=True)
class Shunt:
    id: str
    name: str
    bus: int
    admittance: complex
    in_service: bool


_DTYPES: dict[Any, Any] = {float: np.float64, complex: np.complex128, int: np.int64, bool: np.bool_}


class Builder:
    """Rows in per unit and radians. A reader appends them, and may revise them until `network()`."""

    def __init__(self, file: Path, base_mva: float) -> None:
        self.file, self.base_mva = file, base_mva
        self.buses: list[Bus] = []
        self.branches: list[Branch] = []
        self.switches: list[Switch] = []
        self.generators: list[Generator] = []
        self.loads: list[Load] = []
        self.shunts: list[Shunt] = []
        self.taps: dict[str, Mapping[int, TapSetting]] = {}
        self.tap_targets: dict[str, tuple[str, float]] = {}
        self.shunt_steps: dict[str, Mapping[int, complex]] = {}
        self.controls: list[Control | Unread] = []
        self.solved_voltages: dict[int, tuple[float, float]] = {}  # magnitude and angle, by bus
        self.solved_taps: dict[str, int] = {}
        self.solved_steps: dict[str, int] = {}
        self.points: dict[str, Point] = {}
        self.lengths_km: dict[str, float] = {}
        self._approximations: list[str] = []

    def add_bus(self, bus: Bus) -> int:
        self.buses.append(bus)
        return len(self.buses) - 1

    def add_internal_bus(self, purpose: str, like: int) -> int:
        """A bus that is never reported, at the voltage level of another."""
        beside = self.buses[like]
        bus = Bus(f"({purpose})", "", beside.base_kv, vm=beside.vm, va=beside.va, area=beside.area)
        return self.add_bus(replace(bus, internal=True))

    def add_switch_at(self, bus: int, switch: str, name: str, closed: bool) -> int:
        """Put a switch between a bus and a branch's end. Gives the bus for that end."""
        end = self.add_internal_bus(f"behind switch {switch}", bus)
        self.switches.append(Switch(switch, name, bus, end, closed))
        return end

    def base_ohms(self, bus: int) -> float:
        return self.buses[bus].base_kv ** 2 / self.base_mva

    def current_pu(self, kiloamperes: float, bus: int) -> float:
        return kiloamperes * sqrt(3) * self.buses[bus].base_kv / self.base_mva

    def add_tap_changer(self, row: Row, changer: TapChanger) -> None:
        self.add_stepped(row.place, changer, model.tap_fault(self.taps, changer.branches))

    def add_switched_shunt(self, row: Row, shunt: SwitchedShunt) -> None:
        steps = self.shunt_steps.get(shunt.shunt, {})
        moves = np.diff([steps[at].imag for at in sorted(steps)])
        steady = len(moves) and ((moves > 0).all() or (moves < 0).all())
        self.add_stepped(row.place, shunt, None if steady else "its steps do not rise or fall steadily")

    def add_stepped(self, place: str, control: TapChanger | SwitchedShunt, fault: str | None = None) -> None:
        """A file is not refused for a control, which `--controls` can still put right."""
        low, high = control.band
        if not low < high:
            fault = f"its band, {low:g} to {high:g} pu, is upside down or has no width"
        unread = Unread(place, control.table, control.elements, f"it does not regulate: {fault}")
        self.controls.append(unread if fault else control)

    def approximate(self, element: str, how: str) -> None:
        self._approximations.append(f"{element.strip()}: {how}")

    def negligible_impedance(self, branch: str) -> complex:
        self.approximate(f"branch {branch}", "it has no impedance, and is given a negligible one")
        return 1j * _LEAST_REACTANCE_AT_100_MVA * self.base_mva / 100

    def network(self) -> Network:
        if not self.buses:
            raise InputError("the network has no buses", self.file)
        for branch in self.branches:
            values = (branch.impedance, branch.from_shunt, branch.to_shunt, branch.ratio, branch.shift)
            if not all(map(cmath.isfinite, values)) or branch.ratio <= 0:
                raise InputError("its impedance or ratio is not a usable number", self.file, branch.id)
            branch.impedance = branch.impedance or self.negligible_impedance(branch.id)
            if branch.from_emergency == inf:
                branch.from_emergency = branch.from_rating
            if branch.to_emergency == inf:
                branch.to_emergency = branch.to_rating
        vm, va = np.array([self.solved_voltages.get(bus, (nan, nan)) for bus in range(len(self.buses))]).T
        return Network(
            source=str(self.file),
            base_mva=self.base_mva,
            buses=self._table(model.Buses, Bus, self.buses),
            branches=self._table(model.Branches, Branch, self.branches),
            generators=self._table(model.Generators, Generator, self.generators),
            loads=self._table(model.Loads, Load, self.loads),
            shunts=self._table(model.Shunts, Shunt, self.shunts),
            switches=self._table(model.Switches, Switch, self.switches),
            taps={branch: settings for branch, settings in self.taps.items() if len(settings) > 1},
            tap_targets=self.tap_targets,
            shunt_steps={shunt: steps for shunt, steps in self.shunt_steps.items() if len(steps) > 1},
            controls=Controls.of(self._one_control_each()),
            approximations=tuple(dict.fromkeys(self._approximations)),
            stored=StoredState.of(vm, va, self.solved_taps, self.solved_steps),
            geography=Geography(self.points, self.lengths_km),
        )

    def _one_control_each(self) -> Iterator[Control | Unread]:
        sources = {bus.id for bus in self.buses if bus.slack}
        seen: dict[tuple[str, str], Control] = {}
        for control in self.controls:
            if isinstance(control, Unread):
                yield control
                continue
            key, name = (control.table, control.elements[0]), f"{control.noun} {control.elements[0]}"
            if isinstance(control, TapChanger | SwitchedShunt) and control.bus in sources:
                yield Unread(name, control.table, control.elements, "it cannot regulate a source's voltage")
            elif seen.setdefault(key, control) is control:
                yield control
            elif seen[key] != control:
                yield Unread(name, control.table, control.elements, "of its controllers, only the first acts")

    def _table(self, table: type[_Elements], row_type: type, rows: list[Any]) -> _Elements:
        columns: dict[str, Any] = {}
        for column in fields(row_type):
            values = list(map(attrgetter(column.name), rows))
            dtype = _DTYPES.get(column.type)
            columns[column.name] = np.array(values, dtype) if dtype else tuple(values)
        built = table(ids=columns.pop("id"), names=columns.pop("name"), **columns)
        for position, element in enumerate(built.ids):
            if built.positions[element] != position:
                raise InputError("this identifier is used twice", self.file, f"{built.noun} {element}")
        return built

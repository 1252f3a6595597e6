"""Put the configured controls on a network, in place of the file's controls of the same elements."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from gridwatch.bounds.injections import Injections, Input
from gridwatch.errors import InputError, located, suggestion
from gridwatch.files import StrPath
from gridwatch.network import controls as settings
from gridwatch.network.model import Network, tap_fault

if TYPE_CHECKING:  # without a file of controls, `gridwatch bound` need not wait for pydantic
    from gridwatch.config import controls as config
    from gridwatch.config.grid import GridConfig
    from gridwatch.grid.assets import Asset

_log = logging.getLogger(__name__)


def controlled(
    network: Network, injections: Injections, file: StrPath | None, fixed: bool
) -> tuple[Network, Injections]:
    """`--controls` and `--fixed-controls`. The rows of the injections are the assets."""
    if file is None and not fixed and not network.controls.on_curves:
        return network, injections
    setter = _Setter(network, injections.inputs, {})
    if file is not None:
        setter.read(file)
    network, inputs = setter.finish(fixed)
    return network, injections if inputs == injections.inputs else replace(injections, inputs=inputs)


def with_controls(
    grid: GridConfig, network: Network, assets: Sequence[Asset]
) -> tuple[Network, tuple[Asset, ...]]:
    capacities = {asset.name: asset.high for asset in assets}
    setter = _Setter(network, [asset.input for asset in assets], capacities)
    if grid.controls:
        setter.read(grid.controls)
    setter.apply(grid, f"grid {grid.name!r}, ")
    network, inputs = setter.finish(grid.fixed_controls)
    return network, tuple(replace(asset, input=item) for asset, item in zip(assets, inputs, strict=True))


class _Setter:
    """An asset at a bus has no element to carry a control, so it gets one, and its input stands for that."""

    def __init__(self, network: Network, inputs: Sequence[Input], capacities_mw: Mapping[str, float]) -> None:
        self._network, self._inputs, self._capacities = network, list(inputs), capacities_mw
        self._rows = {item.name: row for row, item in enumerate(inputs) if not item.reactive}
        self._owners = {generator: item for item in inputs for generator in item.generators}
        self._given: dict[tuple[str, str], str] = {}
        self._place = ""
        # An asset's own q_per_p replaces the file's curve, as a table would.
        on_curves = network.controls.on_curves
        self._release("generator", [x for x in self._owners if x in on_curves and self._has_q_per_p(x)])

    def _has_q_per_p(self, generator: str) -> bool:
        """Its asset gives it a ratio other than the file's."""
        owner = self._owners[generator]
        weight = owner.weights[owner.generators.index(generator)]
        return bool(weight.imag) and not math.isclose(
            weight.imag, weight.real * self._network.q_per_p(generator)
        )

    def read(self, file: StrPath) -> None:
        from gridwatch.config.controls import ControlTables
        from gridwatch.config.load import blaming, read_toml

        with blaming(file):
            tables = read_toml(file, ControlTables)
            self.apply(tables)
        if not tables.model_fields_set:
            _log.warning("%s holds no controls", file)

    def apply(self, tables: config.ControlTables, within: str = "") -> None:
        self._given.clear()
        kinds: tuple[tuple[str, Sequence[Any], Callable[[Any], Iterable[settings.Control]]], ...] = (
            ("source", tables.sources, self._source),
            ("tap_changer", tables.tap_changers, self._tap_changer),
            ("switched_shunt", tables.switched_shunts, self._switched_shunt),
            ("volt_var", tables.volt_var, self._volt_var),
            ("power_factor", tables.power_factor, self._power_factor),
            ("voltage_dependent_load", tables.dependent_loads, self._loads),
            ("remote_regulation", tables.remote, self._remote),
        )
        for kind, each, put in kinds:
            # A table for every element goes first, so that one which names some overrides it.
            for number, table in sorted(enumerate(each, 1), key=lambda pair: not _for_all(pair[1])):
                self._place = f"{kind} #{number}"
                with located(within + self._place):
                    self._set(list(put(table)), _for_all(table))

    def finish(self, fixed: bool) -> tuple[Network, tuple[Input, ...]]:
        return self._network.held if fixed else self._network, tuple(self._inputs)

    def _set(self, controls: list[settings.Control], for_all: bool) -> None:
        for control in controls:
            for element in ["*"] if for_all else control.elements:
                first = self._given.setdefault((control.table, element), self._place)
                if first != self._place:
                    named = f"every {control.table}" if for_all else f"{control.table} {element!r}"
                    raise InputError(f"{named} already has a control, in {first}")
        self._network = self._network.with_controls(self._network.controls.replacing(controls))

    def _release(self, table: str, elements: Iterable[str]) -> None:
        self._network = self._network.with_controls(self._network.controls.without(table, elements))

    def _bus(self, bus: str) -> int:
        row = self._network.buses.position(bus)
        if not self._network.buses.in_service[row]:
            raise InputError(f"bus {bus!r} is out of service in the network file")
        return row

    def _source(self, table: config.SourceTable) -> Iterator[settings.Control]:
        buses = self._network.buses
        sources = [bus for bus, slack in zip(buses.ids, buses.slack, strict=True) if slack]
        if table.bus is not None and not buses.slack[self._bus(table.bus)]:
            raise InputError(f"bus {table.bus!r} is not a source; the sources are at {', '.join(sources)}")
        for bus in sources if table.bus is None else [buses.ids[self._bus(table.bus)]]:
            yield settings.SourceError(bus, table.vm_error_pu)

    def _tap_changer(self, table: config.TapChangerTable) -> Iterator[settings.Control]:
        bus = self._regulated(table.bus)
        branches = tuple(dict.fromkeys(map(self._network.tap_branch, table.branches)))
        for branch in branches:
            self._network = _with_positions(self._network, branch, table)
        if fault := tap_fault(self._network.taps, branches):
            raise InputError(fault)
        drop = complex(*(table.line_drop_pu or table.line_drop_ohm or (0, 0)))
        if table.line_drop_ohm:
            if not (kilovolts := self._network.buses.base_kv[bus]):
                raise InputError(f"the network file gives bus {table.bus!r} no voltage; give line_drop_pu")
            drop *= self._network.base_mva / float(kilovolts) ** 2
        band, room = _ends(table.vm_pu), _ends(table.remedy_vm_pu) if table.remedy_vm_pu else None
        if room and not room[0] <= band[0] < band[1] <= room[1]:
            raise InputError("remedy_vm_pu must hold vm_pu")
        yield settings.TapChanger(
            branches, self._network.buses.ids[bus], band, drop, table.automatic, room=room
        )

    def _regulated(self, bus: str) -> int:
        row = self._bus(bus)
        if self._network.buses.slack[row]:
            raise InputError(f"bus {bus!r} is a source, whose voltage nothing else can regulate")
        return row

    def _switched_shunt(self, table: config.SwitchedShuntTable) -> Iterator[settings.Control]:
        network, shunt = self._network, table.shunt or f"switched:{table.at_bus}"
        if table.at_bus is not None and shunt not in network.shunts.positions:
            added = network.shunts.extended(
                shunt, bus=self._bus(table.at_bus), admittance=0j, in_service=True
            )
            network = replace(network, shunts=added)
        row = network.shunts.position(shunt)
        if table.step_mvar and table.steps:
            losses, size = float(network.shunts.admittance[row].real), table.step_mvar / network.base_mva
            steps = {step: complex(losses, step * size) for step in range(table.steps + 1)}
            network = replace(network, shunt_steps={**network.shunt_steps, shunt: steps})
        if shunt not in network.shunt_steps:
            raise InputError(f"the network file gives shunt {shunt!r} no steps; give step_mvar and steps")
        self._network = network if table.step is None else network.with_shunt_step(shunt, table.step)
        bus = table.bus or network.buses.ids[network.shunts.bus[row]]
        yield settings.SwitchedShunt(
            shunt, network.buses.ids[self._regulated(bus)], _ends(table.vm_pu), table.automatic
        )

    def _volt_var(self, table: config.VoltVarTable) -> Iterator[settings.Control]:
        for generator in self._plants(table):
            generators = self._network.generators
            rating = float(generators.rating[generators.position(generator)])
            rated = self._size(generator, "rated_mva", table.rated_mva, rating)
            yield settings.VoltVar(generator, rated, table.vm_pu, table.q_ratio)

    def _power_factor(self, table: config.PowerFactorTable) -> Iterator[settings.Control]:
        for generator in self._plants(table):
            rated = self._size(generator, "rated_mw", table.rated_mw)
            yield settings.PowerFactorCurve(generator, rated, table.p_ratio, table.cos_phi)

    def _size(self, generator: str, key: str, given: float | None, rating: float = math.inf) -> float:
        for size in ((given or 0) / self._network.base_mva, rating, self._capacity(generator)):
            if 0 < size < math.inf:
                return size
        raise InputError(f"generator {generator!r} has no rating or capacity; give {key}")

    def _capacity(self, generator: str) -> float:
        owner, generators = self._owners.get(generator), self._network.generators
        if owner and len(owner.generators) == 1 and owner.name in self._capacities:
            return self._capacities[owner.name] / self._network.base_mva
        return float(generators.p_max[generators.position(generator)])

    def _plants(self, table: config.CurveTable) -> list[str]:
        """The generators of a table, now with no other reactive power than its curve's."""
        names = [
            *(table.generators or ()),
            *(x for name in table.assets or () for x in self._plants_of(name)),
        ]
        for name in names:
            self._require_not_source(name)
            if (owner := self._owners.get(name)) and self._has_q_per_p(name):
                raise InputError(f"the curve gives {owner.name!r} its reactive power, so remove its q_per_p")
        generators = self._network.generators
        generators = generators.changed([generators.position(name) for name in names], regulates=False, q=0.0)
        # An asset's output counts even where the file has stopped its generator, and so must its curve.
        owned = [generators.position(name) for name in names if name in self._owners]
        generators = generators.changed(owned, p=(generators.p * generators.running)[owned], running=True)
        self._network = replace(self._network, generators=generators)
        return list(dict.fromkeys(names))

    def _require_not_source(self, generator: str) -> None:
        generators = self._network.generators
        row = generators.position(generator)
        if self._network.buses.slack[generators.bus[row]] and generators.regulates[row]:
            raise InputError(f"generator {generator!r} is a source, and holds its own voltage")

    def _row(self, asset: str) -> int:
        if asset not in self._rows:
            raise InputError(f"there is no asset {asset!r}{suggestion(asset, self._rows)}")
        return self._rows[asset]

    def _plants_of(self, asset: str) -> tuple[str, ...]:
        item = self._inputs[self._row(asset)]
        if item.generators:
            return item.generators
        if item.loads or len(item.buses) > 1 or item.weights[0].real < 0:
            raise InputError(f"asset {asset!r} is not a plant")
        name = f"asset:{asset}"
        added = self._network.generators.plant_added(name, self._bus(item.buses[0]))
        self._network = replace(self._network, generators=added)
        self._owners[name] = self._inputs[self._row(asset)] = replace(item, generators=(name,))
        return (name,)

    def _loads_of(self, asset: str) -> tuple[str, ...]:
        item = self._inputs[self._row(asset)]
        if item.generators:
            raise InputError(f"asset {asset!r} is not a load")
        if not item.loads:
            loads = self._network.loads
            names = tuple(f"asset:{asset}" + f":{bus}" * (len(item.buses) > 1) for bus in item.buses)
            for name, bus in dict(zip(names, item.buses, strict=True)).items():
                loads = loads.extended(name, bus=self._bus(bus), power=0j, in_service=True)
            self._network = replace(self._network, loads=loads)
            item = self._inputs[self._row(asset)] = replace(item, loads=names)
        return item.loads

    def _loads(self, table: config.LoadTable) -> Iterator[settings.Control]:
        assets = table.assets or ()
        if _for_all(table):
            assets = tuple(name for name, row in self._rows.items() if _consumes(self._inputs[row]))
        names = [*(table.loads or ()), *(load for asset in assets for load in self._loads_of(asset))]
        shares = table.current_p, table.impedance_p, table.current_q, table.impedance_q
        for load in self._network.loads.ids if _for_all(table) else dict.fromkeys(names):
            self._network.loads.position(load)
            yield settings.VoltageDependence(load, *shares)

    def _remote(self, table: config.RemoteTable) -> Iterator[settings.Control]:
        self._regulated(table.bus)
        for generator in table.generators:
            self._require_not_source(generator)
            generators = self._network.generators
            if table.vm_pu:
                self._network = self._network.with_generator(generator, regulates=True, vm_set=table.vm_pu)
            elif not generators.regulates[generators.position(generator)]:
                raise InputError(f"generator {generator!r} has no voltage set-point; give vm_pu")
            yield settings.RemoteRegulation(generator, table.bus)


def _with_positions(network: Network, branch: str, table: config.TapChangerTable) -> Network:
    """The branch's tap positions: the file's, cut to the table's range, or the table's own steps."""
    known = network.taps.get(branch, {})
    if not known and not (table.step_percent and table.positions):
        raise InputError(
            f"the network file gives branch {branch!r} no tap positions; give step_percent and positions"
        )
    low, high = map(int, table.positions or (min(known), max(known)))
    present = network.tap_position(branch) if known else 0
    present = present if table.position is None else table.position
    if not low <= present <= high:
        raise InputError(f"branch {branch!r} stands at position {present}, outside {low} to {high}")
    if table.step_percent:
        turns = {at: 1 + at * table.step_percent / 100 for at in range(low, high + 1)}
        if min(turns.values()) < 0.5:
            raise InputError("step_percent and positions take away more than half of the winding")
        now = network.tap_setting(branch)
        known = {at: replace(now, ratio=now.ratio * each / turns[present]) for at, each in turns.items()}
    elif low not in known or high not in known:
        raise InputError(f"branch {branch!r} has tap positions {min(known)} to {max(known)}, and no more")
    kept = {at: setting for at, setting in known.items() if low <= at <= high}
    network = replace(network, taps={**network.taps, branch: kept})
    return network if table.position is None else network.with_tap_position(branch, present)


def _for_all(table: object) -> bool:
    return getattr(table, "for_all", False)


def _consumes(item: Input) -> bool:
    return not item.generators and sum(item.weights).real < 0


def _ends(pair: Sequence[float]) -> tuple[float, float]:
    return pair[0], pair[1]

"""IIDM's regulating tap changers and shunts, its remote regulation, and its load models."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from statistics import median

from gridwatch.formats.powsybl.grid import IidmBuilder
from gridwatch.formats.rows import Row
from gridwatch.network.controls import RemoteRegulation, SwitchedShunt, TapChanger, Unread, VoltageDependence

_WINDINGS = {"ONE": ":1", "TWO": ":2", "THREE": ":3"}
_LEAST_DEADBAND_KV = 0.1  # Open Load Flow's, for a control that gives none
_STEPS_IN_A_BAND = 1.2  # so that a changer with none finds a position to rest on


def add_controls(grid: IidmBuilder) -> None:
    reader = _ControlReader(grid)
    for row in grid.rows("ratio_tap_changers"):
        if row.flag("regulating") and row.flag("oltc", True):
            reader.add_tap_changer(row)
    for row in grid.rows("shunt_compensators"):
        reader.add_shunt(row)
    _add_remote_regulation(grid)
    for row in grid.rows("loads"):
        if model := grid.document.hidden.load_models.get(row.index):
            shares = *_shares(grid, row, model, "p"), *_shares(grid, row, model, "q")
            if any(shares):
                grid.controls.append(VoltageDependence(row.index, *shares))


def _add_remote_regulation(grid: IidmBuilder) -> None:
    """A reference holds its own voltage, and no other generator can hold that."""
    references = {grid.node(position) for position, bus in enumerate(grid.buses) if bus.slack}
    for row, generator, held in grid.remote:
        if references.isdisjoint((grid.node(generator.bus), grid.node(held))):
            grid.controls.append(RemoteRegulation(generator.id, grid.buses[held].id))
            continue
        local = grid.solved_vm(generator.bus)
        generator.vm_set = local or generator.vm_set
        origin = "as in pypowsybl's solution of the file" if local else "the remote set-point"
        grid.approximate(
            row.place,
            f"it regulates bus {grid.buses[held].id} remotely, and holds its own at "
            f"{generator.vm_set:.4f} pu instead ({origin})",
        )


def _shares(grid: IidmBuilder, row: Row, model: Mapping[str, float], power: str) -> tuple[float, float]:
    """Of constant current, and of constant impedance."""
    if f"n{power}" not in model:
        return model.get(f"c1{power}", 0), model.get(f"c2{power}", 0)
    exponent = model[f"n{power}"]
    if exponent not in (0, 1, 2):
        grid.approximate(row.place, "its exponential law is taken as the quadratic that fits it at 1 pu")
    return exponent * (2 - exponent), exponent * (exponent - 1) / 2


class _ControlReader:
    def __init__(self, grid: IidmBuilder) -> None:
        self._grid = grid
        self._sections: dict[str, dict[int, complex]] = defaultdict(lambda: {0: 0j})
        for row in grid.rows("linear_shunt_compensator_sections"):
            each = complex(row.number("g_per_section", 0), row.number("b_per_section"))
            counts = range(round(row.number("max_section_count")) + 1)
            self._sections[row.index] = {count: count * each for count in counts}
        for row in grid.rows("non_linear_shunt_compensator_sections"):
            sections = self._sections[row.index]
            sections[len(sections)] = complex(row.number("g", 0), row.number("b"))

    @cached_property
    def _shown(self) -> dict[str, int]:
        """For each node, a bus of it, if possible one that the user sees."""
        grid = self._grid
        order = sorted(range(len(grid.buses)), key=lambda bus: (not grid.buses[bus].internal, -bus))
        return {grid.node(bus): bus for bus in order if grid.node(bus)}

    def add_tap_changer(self, row: Row) -> None:
        branch = row.index + _WINDINGS.get(row.text("side"), "")
        taps = self._grid.taps.get(branch, {})
        steps = [1 - min(pair) / max(pair) for pair in pairwise(taps[at].ratio for at in sorted(taps))]
        if target := self._target(row, "branch", branch, _STEPS_IN_A_BAND * median(steps or [0])):
            self._grid.add_tap_changer(row, TapChanger((branch,), *target))

    def add_shunt(self, row: Row) -> None:
        grid, shunt = self._grid, row.index
        ohms = grid.base_ohms(grid.bus(row))
        grid.shunt_steps[shunt] = {count: y * ohms for count, y in self._sections[row.index].items()}
        kept = round(row.number("section_count"))
        if (solved := round(row.number("solved_section_count", kept))) != kept:
            how = f"its step is {kept}, as set (SSH), and not {solved}, as solved (SV)"
            grid.approximate(row.place, how)
            if solved in grid.shunt_steps[shunt]:
                grid.solved_steps[shunt] = solved
        if row.flag("voltage_regulation_on") and (target := self._target(row, "shunt", shunt)):
            grid.add_switched_shunt(row, SwitchedShunt(shunt, *target))

    def _target(
        self, row: Row, table: str, element: str, usual: float = 0
    ) -> tuple[str, tuple[float, float]] | None:
        """The regulated bus and the band, as wide as the deadband, or else as this share of the target."""
        grid, position = self._grid, self._shown.get(row.text("regulating_bus_id"))
        if position is None or row.number("target_v", 0) <= 0:
            lack = "the bus that it watches is cut off" if position is None else "it has no target voltage"
            grid.controls.append(Unread(row.place, table, (element,), f"it does not regulate: {lack}"))
            return None
        bus, target = grid.buses[position], row.number("target_v")
        if not (width := row.number("target_deadband", 0)):
            width = max(usual * target, _LEAST_DEADBAND_KV)
            grid.approximate(row.place, f"it has no deadband, and is given one of {width:.3g} kV")
        reach = width / 2
        return bus.id, ((target - reach) / bus.base_kv, (target + reach) / bus.base_kv)

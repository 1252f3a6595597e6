"""pandapower's controllers, from the attributes that the file stores for each. None of them is run."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from gridwatch.formats.pandapower.grid import NetBuilder
from gridwatch.formats.rows import Row
from gridwatch.network.controls import SwitchedShunt, TapChanger, Unread, VoltVar

_STEP_AT_MOST = 1.2


def add_controllers(grid: NetBuilder) -> None:
    for row in grid.rows("controller"):
        if row.flag("in_service"):
            _READERS.get(row.text("class"), _list)(grid, row)


def _list(grid: NetBuilder, row: Row) -> None:
    kind = f"a {row.text('class')}" if row.has("class") else "it"
    grid.approximate(row.place, f"{kind} is not run; taps and set-points stay as in the file")


def _indices(row: Row, *columns: str) -> list[str]:
    """One element or several. The later columns are those of older versions."""
    column = next((column for column in columns if row.has(column)), columns[0])
    if not row.has(column):
        raise row.error(f"{column} has no value")
    return [each.text(column) for each in row.spread(column)]


def _element(grid: NetBuilder, controller: Row, table: str, index: str) -> Row:
    if (found := grid.row(table, index)) is None:
        raise controller.error(f"there is no {table} {index}")
    return found


def _tap_changer(grid: NetBuilder, controller: Row) -> None:
    table = controller.text("element") or controller.text("trafotable") or "trafo"
    column = "element_index" if controller.has("element_index") else "tid"
    for row in controller.spread(column, "vm_lower_pu", "vm_upper_pu", "vm_set_pu", "side", "tol"):
        trafo = _element(grid, row, table, row.text(column))
        branch = f"{table}:{trafo.index}" + f":{trafo.text('tap_side')}" * (table == "trafo3w")
        bus = grid.buses[grid.bus(trafo, f"{row.text('side') or 'lv'}_bus")]
        if row.text("class") == "DiscreteTapControl":
            band = row.positive("vm_lower_pu"), row.positive("vm_upper_pu")
        else:
            target = row.positive("vm_set_pu")
            # Both positions beside the continuous one must rest, however few turns are left.
            step = abs(trafo.number("tap_step_percent", 0)) / 100
            reach = target * (_STEP_AT_MOST * step + row.number("tol", 0))
            band = target - reach, target + reach
            grid.approximate(row.place, "its taps move in whole steps, to within a step of its set-point")
        grid.add_tap_changer(row, TapChanger((branch,), bus.id, band))


def _switched_shunt(grid: NetBuilder, row: Row) -> None:
    shunt = _element(grid, row, "shunt", row.text("shunt_index"))
    bus = grid.bus(row, "controlled_bus") if row.has("controlled_bus") else grid.bus(shunt)
    target, reach = row.positive("vm_set_pu"), row.positive("tol")
    if row.number("increment", 1) != 1 or not row.flag("check_step_bounds", True):
        grid.approximate(row.place, "it moves one step at a time, between 0 and max_step")
    grid.add_switched_shunt(
        row, SwitchedShunt(shunt.index, grid.buses[bus].id, (target - reach, target + reach))
    )


def _inverters(grid: NetBuilder, row: Row) -> None:
    table = row.text("element") or "sgen"
    plants = tuple(f"{table}:{index}" for index in _indices(row, "element_index", "gid"))
    why = "the file does not hold its curve, so reactive power stays as in the file"
    grid.controls.append(Unread(row.place, "generator", plants, why))


def _characteristic(grid: NetBuilder, row: Row) -> None:
    """Q(U), where a plant's reactive power is a falling, piecewise linear function of its own voltage."""
    wiring = [row.text(f"{end}_{part}") for end in ("input", "output") for part in ("element", "variable")]
    curve = grid.row("characteristic", row.text("characteristic_index"))
    if wiring != ["res_bus", "vm_pu", "sgen", "q_mvar"] or curve is None:
        return _list(grid, row)
    vm, mvar = _numbers(curve, "x_vals"), _numbers(curve, "y_vals")
    falls = all(a < b for a, b in pairwise(vm)) and all(a >= b for a, b in pairwise(mvar))
    usable = curve.text("class") == "Characteristic" and len(vm) == len(mvar) > 1 and falls
    for each in row.spread("output_element_index", "input_element_index"):
        plant = _element(grid, each, "sgen", each.text("output_element_index"))
        name, scale = f"sgen:{plant.index}", plant.number("scaling", 1)
        if usable and scale >= 0 and each.text("input_element_index") == plant.text("bus"):
            largest = max(map(abs, mvar)) or 1.0
            ratios = tuple(q / largest for q in mvar)
            grid.controls.append(VoltVar(name, largest * scale / grid.base_mva, vm, ratios))
        else:
            why = "its curve is not a falling broken line of the plant's own voltage, and is not followed"
            grid.controls.append(Unread(row.place, "generator", (name,), why))


def _numbers(row: Row, column: str) -> tuple[float, ...]:
    return tuple(each.number(column) for each in row.spread(column)) if row.has(column) else ()


_READERS: dict[str, Callable[[NetBuilder, Row], Any]] = {
    "DiscreteTapControl": _tap_changer,
    "ContinuousTapControl": _tap_changer,
    "DiscreteShuntController": _switched_shunt,
    "DERController": _inverters,
    "CharacteristicControl": _characteristic,
}

"""pandapower's two- and three-winding transformers, at every position of their tap changers."""

import cmath
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import asin, ceil, copysign, floor, inf, radians, sqrt

from gridwatch.formats.builder import Branch, Shunt
from gridwatch.formats.pandapower.grid import NetBuilder, identifier
from gridwatch.formats.rows import Row
from gridwatch.network.model import TapSetting

_SIDES = ("hv", "mv", "lv")
_EMPTY = ("", "nan", "None")
_MOST_POSITIONS = 1000


@dataclass(frozen=True)
class _Windings:
    """A pair of windings. Impedance and admittance are in per unit of 1 MVA and the rated voltage."""

    from_kv: float
    to_kv: float
    shift: float
    impedance: complex
    magnetising: complex

    def tapped(self, factor: complex, at_from_end: bool) -> "_Windings":
        if at_from_end:
            return replace(self, from_kv=self.from_kv * abs(factor), shift=self.shift + cmath.phase(factor))
        return replace(self, to_kv=self.to_kv * abs(factor), shift=self.shift - cmath.phase(factor))


class _Taps:
    """What the tap changers do to the rated voltages, and to the impedances where a table says so."""

    def __init__(self, grid: NetBuilder) -> None:
        self._grid = grid
        self._steps: dict[str, dict[float, Row]] = {}
        for step in grid.rows("trafo_characteristic_table"):
            self._steps.setdefault(step.text("id_characteristic"), {})[step.number("step")] = step

    def data(self, row: Row, position: float) -> Row:
        """The record that holds the short-circuit voltages at this position."""
        if not row.flag("tap_dependency_table"):
            return row
        steps = self._steps.get(row.text("id_characteristic_table"), {})
        if position not in steps:
            raise row.error(f"trafo_characteristic_table has no row for its tap position {position:g}")
        return steps[position]

    def factor(self, row: Row, position: float, tap: str = "tap") -> complex:
        if tap == "tap" and row.flag("tap_dependency_table"):
            step = self.data(row, position)
            return cmath.rect(step.positive("voltage_ratio"), radians(step.number("angle_deg", 0)))
        if not self._moves(row, tap):
            return 1
        steps = position - row.number(f"{tap}_neutral")
        size, angle = row.number(f"{tap}_step_percent", 0) / 100, radians(row.number(f"{tap}_step_degree", 0))
        if row.text(f"{tap}_changer_type") != "Ideal":
            return 1 + steps * cmath.rect(size, angle)
        if (size and angle) or abs(steps * size) > 2:
            raise row.error(f"an ideal phase shifter needs one of {tap}_step_percent and {tap}_step_degree")
        return cmath.rect(1, steps * angle if angle else 2 * asin(steps * size / 2))

    def positions(self, row: Row) -> list[int]:
        if row.flag("tap_dependency_table"):
            return sorted(round(step) for step in self._steps.get(row.text("id_characteristic_table"), {}))
        if not (self._moves(row, "tap") and row.has("tap_min") and row.has("tap_max")):
            return []
        low, high = sorted((row.number("tap_min"), row.number("tap_max")))
        return list(range(ceil(low), floor(high) + 1)) if high - low < _MOST_POSITIONS else []

    def _moves(self, row: Row, tap: str) -> bool:
        """pandapower ignores a tap changer with certain cells empty. At neutral that makes no difference."""
        stepped = row.number(f"{tap}_step_percent", 0) or row.number(f"{tap}_step_degree", 0)
        if not (stepped and row.has(f"{tap}_pos")):
            return False
        needed = [f"{tap}_neutral", f"{tap}_side"]
        if row.number(f"{tap}_pos") != row.number(f"{tap}_neutral", 0):
            needed += [f"{tap}_changer_type"] + ["tap_step_degree"] * row.flag("tap_at_star_point")
        empty = [column for column in needed if row.text(column) in _EMPTY]
        if not empty and row.text(f"{tap}_changer_type") == "Tabular":
            empty = ["tap_dependency_table"]
        if empty and row.number(f"{tap}_pos") != row.number(f"{tap}_neutral", 0):
            self._grid.approximate(
                row.place, f"{tap}_pos is ignored, as in pandapower: {empty[0]} is not set"
            )
        return not empty


def add_transformers(grid: NetBuilder) -> None:
    taps = _Taps(grid)
    for row in grid.rows("trafo"):
        _add_two_windings(grid, taps, _typed(grid, row))
    for row in grid.rows("trafo3w"):
        _add_three_windings(grid, taps, _typed(grid, row))


def _typed(grid: NetBuilder, row: Row) -> Row:
    """SimBench's changers have no type, so pandapower keeps them at neutral. A control can move them."""
    untyped = row.text("tap_changer_type") in _EMPTY and not row.flag("tap_dependency_table")
    if not (untyped and row.number("tap_step_percent", 0) and row.has("tap_neutral")):
        return row
    if row.number("tap_pos", row.number("tap_neutral")) != row.number("tap_neutral"):
        grid.approximate(row.place, "tap_pos is ignored, as in pandapower: tap_changer_type is not set")
    return replace(
        row, cells={**row.cells, "tap_changer_type": "Ratio", "tap_pos": row.number("tap_neutral")}
    )


def _add_two_windings(grid: NetBuilder, taps: _Taps, row: Row) -> None:
    mva = row.positive("sn_mva") * row.positive("parallel", 1)

    def windings(position: float) -> _Windings:
        pair = _Windings(
            row.positive("vn_hv_kv"),
            row.positive("vn_lv_kv"),
            radians(row.number("shift_degree", 0)),
            _short_circuit_impedance(taps.data(row, position), "") / mva,
            _magnetising(row, row.number("sn_mva")) * row.positive("parallel", 1),
        )
        for tap, at in (("tap", position), ("tap2", row.number("tap2_pos", 0))):
            pair = pair.tapped(taps.factor(row, at, tap), row.text(f"{tap}_side") == "hv")
        return pair

    rating = mva * row.positive("df", 1) / grid.base_mva
    branch = Branch(identifier(row), row.text("name"), grid.end(row, "hv_bus"), grid.end(row, "lv_bus"), 0j)
    branch.closed = grid.is_live(row, "hv_bus", "lv_bus")
    branch.from_rating = branch.to_rating = rating
    _add(grid, row, branch, windings, taps.positions(row))
    if row.text("autoTap").lower() in ("1", "1.0", "true") and row.number("autoTapSetp", 0):  # SimBench's
        bus = grid.bus(row, "hv_bus" if row.text("autoTapSide").lower() == "hv" else "lv_bus")
        grid.tap_targets[branch.id] = grid.buses[bus].id, row.number("autoTapSetp")


def _add_three_windings(grid: NetBuilder, taps: _Taps, row: Row) -> None:
    """Three branches that meet in a star point at the high voltage, each rated at its outer end."""
    star = grid.add_internal_bus(f"star point of {identifier(row)}", grid.bus(row, "hv_bus"))
    loss_side = (row.text("loss_side") or grid.options.text("trafo3w_losses") or "hv").lower()
    if loss_side == "star":
        to_bus_kv = (grid.buses[star].base_kv / row.positive("vn_hv_kv")) ** 2
        admittance = _magnetising(row, row.positive("sn_hv_mva")) * to_bus_kv / grid.base_mva
        grid.shunts.append(Shunt(identifier(row), row.text("name"), star, admittance, grid.is_live(row)))

    def windings(side: str, position: float) -> _Windings:
        pair = _Windings(
            row.positive("vn_hv_kv"),
            row.positive(f"vn_{side}_kv"),
            radians(row.number(f"shift_{side}_degree", 0)),
            _star_impedances(row, taps.data(row, position))[side],
            _magnetising(row, row.positive(f"sn_{side}_mva")) if side == loss_side else 0j,
        )
        if side != row.text("tap_side"):
            return pair
        if row.flag("tap_at_star_point"):
            return pair.tapped(1 / taps.factor(row, position), side != "hv")
        return pair.tapped(taps.factor(row, position), side == "hv")

    for side in _SIDES:
        end, rating = grid.end(row, f"{side}_bus"), row.positive(f"sn_{side}_mva") / grid.base_mva
        ends, ratings = ((end, star), (rating, inf)) if side == "hv" else ((star, end), (inf, rating))
        branch = Branch(f"{identifier(row)}:{side}", row.text("name"), *ends, 0j)
        branch.closed = grid.is_live(row, f"{side}_bus")
        branch.from_rating, branch.to_rating = ratings
        positions = taps.positions(row) if side == row.text("tap_side") else []
        _add(grid, row, branch, partial(windings, side), positions)
    if row.flag("tap_dependency_table"):
        grid.approximate(row.place, "a new tap position changes the impedance of the tapped winding only")


def _add(
    grid: NetBuilder, row: Row, branch: Branch, windings: Callable[[float], _Windings], positions: list[int]
) -> None:
    if row.flag("tap_dependent_impedance"):
        grid.approximate(row.place, "its impedance is the nominal one; spline characteristics are not read")
    if positions:
        grid.taps[branch.id] = {at: _setting(grid, row, branch, windings(at)) for at in positions}
    present = _setting(grid, row, branch, windings(row.number("tap_pos", row.number("tap_neutral", 0))))
    grid.branches.append(replace(branch, **vars(present)))


def _setting(grid: NetBuilder, row: Row, branch: Branch, pair: _Windings) -> TapSetting:
    from_turns = pair.from_kv / grid.buses[branch.from_bus].base_kv
    to_turns = pair.to_kv / grid.buses[branch.to_bus].base_kv
    scale = to_turns**2 * grid.base_mva
    if not scale or not pair.impedance:
        raise row.error("a winding has no impedance or no voltage")
    series, shunt = pair.impedance * scale, pair.magnetising / scale
    if grid.options.text("trafo_model") == "pi":
        return TapSetting(from_turns / to_turns, pair.shift, series, shunt / 2, shunt / 2)
    # The T circuit as its equivalent pi section.
    near = complex(
        series.real * row.number("leakage_resistance_ratio_hv", 0.5),
        series.imag * row.number("leakage_reactance_ratio_hv", 0.5),
    )
    far = series - near
    series += near * far * shunt
    return TapSetting(from_turns / to_turns, pair.shift, series, far * shunt / series, near * shunt / series)


def _short_circuit_impedance(data: Row, side: str) -> complex:
    whole, real = data.number(f"vk{side}_percent") / 100, data.number(f"vkr{side}_percent") / 100
    if abs(real) > abs(whole):
        raise data.error(f"vkr{side}_percent is larger than vk{side}_percent")
    return complex(real, copysign(sqrt(whole**2 - real**2), whole))


def _magnetising(row: Row, rated_mva: float) -> complex:
    whole, iron = row.number("i0_percent", 0) / 100 * rated_mva, row.number("pfe_kw", 0) / 1000
    return complex(iron, -sqrt(max(whole**2 - iron**2, 0)))


def _star_impedances(row: Row, data: Row) -> dict[str, complex]:
    """vk_hv, vk_mv and vk_lv are between hv and mv, mv and lv, and lv and hv, on the smaller rating."""
    hv_mv, mv_lv, lv_hv = (
        _short_circuit_impedance(data, f"_{one}") / min(row.positive(f"sn_{s}_mva") for s in (one, other))
        for one, other in (("hv", "mv"), ("mv", "lv"), ("lv", "hv"))
    )
    half = (hv_mv + mv_lv + lv_hv) / 2
    return {"hv": half - mv_lv, "mv": half - lv_hv, "lv": half - hv_mv}

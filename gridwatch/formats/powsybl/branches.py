"""IIDM's lines, transformers, boundary lines and tie lines."""

from collections import defaultdict
from dataclasses import replace
from math import radians

from gridwatch.formats.builder import Branch, Generator, Load
from gridwatch.formats.powsybl.grid import IidmBuilder
from gridwatch.formats.powsybl.limits import SIDES, Limits
from gridwatch.formats.rows import Row
from gridwatch.network.model import TapSetting


def add_branches(grid: IidmBuilder) -> None:
    reader = _BranchReader(grid)
    for row in grid.rows("lines"):
        reader.add_line(row)
    for row in grid.rows("2_windings_transformers"):
        reader.add_two_windings(row)
    for row in grid.rows("3_windings_transformers"):
        reader.add_three_windings(row)
    for row in grid.rows("boundary_lines"):
        reader.add_boundary_line(row)


class _TapChangers:
    """The ratio or the phase tap changers, by transformer and winding."""

    def __init__(self, grid: IidmBuilder, kind: str) -> None:
        self.changers = {(row.index, row.text("side")): row for row in grid.rows(f"{kind}_tap_changers")}
        self.steps: dict[tuple[str, str], dict[int, Row]] = defaultdict(dict)
        for row in grid.rows(f"{kind}_tap_changer_steps"):
            self.steps[row.index, row.text("side")][round(row.number("position"))] = row

    def present(self, key: tuple[str, str]) -> list[Row]:
        changer = self.changers.get(key)
        if not changer:
            return []
        if (position := round(changer.number("tap"))) not in self.steps[key]:
            raise changer.error(f"it has no step for its position {position}")
        return [self.steps[key][position]]

    def solved_elsewhere(self, key: tuple[str, str]) -> int | None:
        """The position in the file's solution, if that is not the one that is set."""
        if not (changer := self.changers.get(key)):
            return None
        solved = changer.number("solved_tap_position", changer.number("tap"))
        return None if solved == changer.number("tap") else round(solved)


class _BranchReader:
    def __init__(self, grid: IidmBuilder) -> None:
        self._grid = grid
        self._ratio, self._phase = _TapChangers(grid, "ratio"), _TapChangers(grid, "phase")
        self._boundaries: dict[str, int] = {}
        self._generation = {row.index: row for row in grid.rows("boundary_lines_generation")}
        self._limits = Limits(grid)

    def add_line(self, row: Row) -> None:
        branch = self._between(row)
        base = self._grid.base_ohms(branch.to_bus)
        branch.impedance = complex(row.number("r"), row.number("x")) / base
        branch.from_shunt = complex(row.number("g1", 0), row.number("b1", 0)) * base
        branch.to_shunt = complex(row.number("g2", 0), row.number("b2", 0)) * base
        branch.ratio = self._base_ratio(branch)
        self._limits.rate(branch, row.index, ("1", "2"))
        self._grid.branches.append(branch)

    def add_two_windings(self, row: Row) -> None:
        branch = self._between(row)
        self._limits.rate(branch, row.index, ("1", "2"), row.number("rated_s", 0))
        self._add_winding(branch, row, "", row.positive("rated_u2") / row.positive("rated_u1"))

    def add_three_windings(self, row: Row) -> None:
        grid = self._grid
        star = grid.add_internal_bus(f"star point of {row.index}", grid.bus(row, "1"))
        grid.buses[star].base_kv = row.positive("rated_u0")
        live = any(grid.is_attached(row, side) for side in "123")
        for side in "123":
            branch = Branch(f"{row.index}:{side}", row.text("name"), self._end(row, side, live), star, 0j)
            branch.closed = live
            self._limits.rate(branch, row.index, (side,), row.number(f"rated_s{side}", 0))
            self._add_winding(branch, row, side, row.positive("rated_u0") / row.positive(f"rated_u{side}"))

    def add_boundary_line(self, row: Row) -> None:
        """The half of a tie line, or a line to an equivalent of the grid beyond the boundary."""
        grid, pair = self._grid, row.text("tie_line_id") or row.index
        if pair not in self._boundaries:
            self._boundaries[pair] = grid.add_internal_bus(f"boundary of {pair}", grid.bus(row))
        boundary, tied = self._boundaries[pair], bool(row.text("tie_line_id"))
        live = tied or grid.is_attached(row)
        branch = Branch(row.index, row.text("name"), self._end(row, "", live), boundary, 0j, closed=live)
        base = grid.base_ohms(boundary)
        branch.impedance = complex(row.number("r"), row.number("x")) / base
        branch.from_shunt = complex(row.number("g", 0), row.number("b", 0)) * base
        branch.ratio = self._base_ratio(branch)
        self._limits.rate(branch, row.index, ("",))
        grid.branches.append(branch)
        if not tied:
            power = complex(row.number("p0"), row.number("q0")) / grid.base_mva
            grid.loads.append(Load(row.index, row.text("name"), boundary, power, True))
            if source := self._generation.get(row.index):
                self._add_boundary_generation(source, boundary)

    def _add_boundary_generation(self, row: Row, boundary: int) -> None:
        grid = self._grid
        p, q = row.number("target_p", 0) / grid.base_mva, row.number("target_q", 0) / grid.base_mva
        source = Generator(row.index, "", boundary, p, q, p, p)
        if row.flag("voltage_regulator_on"):
            source.regulates, source.vm_set = True, row.positive("target_v") / grid.buses[boundary].base_kv
            grid.approximate(f"boundary line {row.index}", "it holds its voltage without reactive limits")
        grid.generators.append(source)

    def _between(self, row: Row) -> Branch:
        live = self._grid.is_attached(row, "1") or self._grid.is_attached(row, "2")
        ends = self._end(row, "1", live), self._end(row, "2", live)
        return Branch(row.index, row.text("name"), *ends, 0j, closed=live)

    def _end(self, row: Row, side: str, live: bool) -> int:
        """A branch that is disconnected at some ends only gets an open switch at each of those."""
        bus = self._grid.bus(row, side)
        if live and not self._grid.is_attached(row, side):
            return self._grid.add_switch_at(bus, f"{row.index}:{side or 1}", row.text("name"), closed=False)
        return bus

    def _base_ratio(self, branch: Branch) -> float:
        return self._grid.buses[branch.to_bus].base_kv / self._grid.buses[branch.from_bus].base_kv

    def _add_winding(self, branch: Branch, row: Row, side: str, rated_ratio: float) -> None:
        base = self._grid.base_ohms(branch.to_bus)

        def setting(steps: list[Row]) -> TapSetting:
            values = {part: row.number(f"{part}{side}", None if part in "rx" else 0) for part in "rxgb"}
            rho, alpha = rated_ratio, 0.0
            for step in steps:
                rho, alpha = rho * step.positive("rho"), alpha + radians(step.number("alpha", 0))
                values = {part: value * (1 + step.number(part, 0) / 100) for part, value in values.items()}
            series, shunt = complex(values["r"], values["x"]), complex(values["g"], values["b"])
            return TapSetting(self._base_ratio(branch) / rho, -alpha, series / base, shunt * base, 0j)

        key = (row.index, SIDES[side] if side else "")
        ratio, phase = self._ratio.present(key), self._phase.present(key)
        if ratio or phase:
            moving, fixed = (self._ratio, phase) if ratio else (self._phase, [])
            self._grid.taps[branch.id] = {
                at: setting([step, *fixed]) for at, step in moving.steps[key].items()
            }
        for changers in (self._ratio, self._phase):
            if (solved := changers.solved_elsewhere(key)) is not None:
                kept = changers.changers[key].text("tap")
                how = f"its tap is at {kept}, as set (SSH), and not at {solved}, as solved (SV)"
                self._grid.approximate(f"transformer {branch.id}", how)
                if (changers is self._ratio or not ratio) and solved in changers.steps[key]:
                    self._grid.solved_taps[branch.id] = solved
        if ratio and phase:
            self._grid.approximate(
                f"transformer {branch.id}", "a tap position moves its ratio, not its phase"
            )
        self._grid.branches.append(replace(branch, **vars(setting(ratio + phase))))

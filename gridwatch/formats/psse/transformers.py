"""Transformers of two and three windings, with their controls."""

from dataclasses import replace
from math import radians, sqrt

from gridwatch.formats.builder import Branch
from gridwatch.formats.psse.grid import RawBuilder
from gridwatch.formats.psse.record import Record
from gridwatch.formats.psse.taps import Correction, Positions, TappedWinding, corrections_of
from gridwatch.network.controls import TapChanger, Unread

_PAIRS = ("1-2", "2-3", "3-1")
_WINDING_OUT = {2: 2, 3: 3, 4: 1}  # by STAT
_VOLTAGE, _SHIFTING = 1, (3, 5)
_OTHER_CONTROLS = {2: "a reactive flow", 3: "an active flow", 4: "a DC line", 5: "an active flow"}
_PLAUSIBLE_RATIO = (0.25, 4.0)
_MOST_POSITIONS = 9999
_ROUNDING = 1e-9  # of a leg of the star, against the largest impedance between two windings
_STEPS_IN_A_BAND = 1.2  # so that a changer with none finds a position to rest on


def add_transformers(grid: RawBuilder) -> None:
    raw, tables = grid.raw, corrections_of(grid.raw)
    for first, second, *others in raw.entries("transformer"):
        windings = [raw.record(line, "winding") for line in others]
        unit = _Transformer(
            grid, raw.record(first, "transformer"), raw.record(second, "impedances"), windings, tables
        )
        if len(windings) == 2:
            unit.add_two_windings()
        else:
            unit.add_three_windings()


class _Transformer:
    """Its windings are counted from 0."""

    def __init__(
        self,
        grid: RawBuilder,
        head: Record,
        pairs: Record,
        windings: list[Record],
        tables: dict[int, Correction],
    ) -> None:
        self._grid, self._tables = grid, tables
        self._head, self._pairs, self._windings = head, pairs, windings
        numbers, circuit = [grid.number(head, end) for end in "IJK"[: len(windings)]], head.identifier("CKT")
        self._id = grid.unique("-".join(map(str, ("T", *numbers, circuit))), head)
        self._buses = [
            grid.at(str(len(numbers)), number, circuit, numbers[:side] + numbers[side + 1 :])
            for side, number in enumerate(numbers)
        ]
        self._cw = head.code("CW", 1, (1, 2, 3))

    def add_two_windings(self) -> None:
        branch = Branch(self._id, self._head.text("NAME"), self._buses[0], self._buses[1], 0j)
        branch.closed = self._head.status("STAT")
        self._add(branch, 0, self._impedance("1-2"), self._ratio(1), self._correction(0))
        branch.to_rating, branch.to_emergency = branch.from_rating, branch.from_emergency

    def add_three_windings(self) -> None:
        grid, name, status = self._grid, self._head.text("NAME"), self._head.code("STAT", 1, range(5))
        between = [self._impedance(pair) for pair in _PAIRS]
        corrections = [self._correction(side) for side in range(3)]
        if grid.raw.version >= 34 and self._head.code("ZCOD", 0, (0, 1)) and any(corrections):
            for side, table in enumerate(corrections):
                between[side] *= (
                    table.factor(self._ratio(side), self._windings[side].number("ANG")) if table else 1
                )
            corrections = [None] * 3
            grid.approximate(f"transformer {self._id}", "its impedance correction does not follow its taps")
        star = self._add_star(1 if _WINDING_OUT.get(status) == 1 else 0)
        for side, bus in enumerate(self._buses):
            leg = (between[side] + between[side - 1] - between[side - 2]) / 2
            branch = Branch(f"{self._id}:{side + 1}", name, bus, star, 0j, closed=status != 0)
            if _WINDING_OUT.get(status) == side + 1:
                branch.from_bus = grid.add_switch_at(bus, branch.id, name, closed=False)
            self._add(
                branch, side, leg * (abs(leg) > _ROUNDING * max(map(abs, between))), 1, corrections[side]
            )

    def _add_star(self, side: int) -> int:
        """Its voltage starts from this winding's, since VMSTAR and ANSTAR are often stale."""
        position = self._grid.add_internal_bus(f"star point of {self._id}", self._buses[0])
        star, bus = self._grid.buses[position], self._grid.buses[self._buses[side]]
        star.vm, star.va = bus.vm / self._ratio(side), bus.va - radians(self._windings[side].number("ANG"))
        return position

    def _add(
        self, branch: Branch, side: int, impedance: complex, far: float, table: Correction | None
    ) -> None:
        grid, record = self._grid, self._windings[side]
        impedance = impedance or grid.negligible_impedance(branch.id)
        magnetising = self._magnetising() if side == 0 else 0j
        winding = TappedWinding(self._ratio(side), record.number("ANG"), impedance, magnetising, far, table)
        present = winding.setting(winding.ratio, winding.degrees)
        branch.ratio, branch.shift = present.ratio, present.shift
        branch.impedance, branch.from_shunt = present.impedance, present.from_shunt
        branch.from_rating, branch.from_emergency = grid.rating(record, "RATEA"), grid.rating(record, "RATEB")
        branch.rated_by_current = grid.raw.header.number("XFRRAT") > 0
        grid.branches.append(branch)
        if code := record.code("COD", 0, range(-5, 6)):
            step = self._add_positions(branch, side, winding, abs(code) in _SHIFTING)
            if code > 0 and branch.closed:  # a minus sign switches the control off
                self._add_control(branch, record, code, step)

    def _add_positions(self, branch: Branch, side: int, winding: TappedWinding, shifts: bool) -> float:
        """Gives the size of a step, or 0 if the record has no usable range."""
        record = self._windings[side]
        scale = 1 if shifts else self._per_unit(side)
        low, high = sorted(
            record.number(end, usual / scale) * scale for end, usual in (("RMI", 0.9), ("RMA", 1.1))
        )
        count = record.whole("NTP", 33)
        plausible = shifts or (_PLAUSIBLE_RATIO[0] < low and high < _PLAUSIBLE_RATIO[1])
        if not (plausible and 1 < count <= _MOST_POSITIONS and high - low > 2e-5 * count):
            return 0
        self._grid.taps[branch.id] = Positions(winding, low, high, count, shifts)
        return (high - low) / (count - 1)

    def _add_control(self, branch: Branch, record: Record, code: int, step: float) -> None:
        grid, place, number = self._grid, f"transformer {branch.id}", abs(record.whole("CONT"))
        watched = grid.regulated(number, record.whole("NODE")) if number else None
        if code == _VOLTAGE and step and watched is not None:
            compensation = complex(record.number("CR"), record.number("CX"))
            band = record.number("VMI", 0.9), record.number("VMA", 1.1)
            changer = TapChanger((branch.id,), grid.buses[watched].id, band, compensation)
            if band[0] == band[1] > 0:
                reach = _STEPS_IN_A_BAND * step / 2
                changer = replace(changer, band=(band[0] - reach, band[1] + reach))
                grid.approximate(place, f"its band has no width, and is given {_STEPS_IN_A_BAND} steps")
            grid.add_stepped(place, changer)
            return
        if code != _VOLTAGE:
            why = f"its control of {_OTHER_CONTROLS[code]} is not modelled"
        else:
            why = "CONT names no bus in service" if step else "RMA, RMI and NTP give no usable range of taps"
        grid.controls.append(Unread(place, "branch", (branch.id,), f"it does not regulate: {why}"))

    def _nominal(self, side: int) -> float:
        """The winding's nominal voltage, in per unit of its bus's."""
        nominal, base_kv = self._windings[side].number("NOMV"), self._grid.buses[self._buses[side]].base_kv
        if nominal < 0:
            raise self._windings[side].error(f"NOMV is negative: {nominal:g}")
        return nominal / base_kv if nominal and base_kv else 1

    def _per_unit(self, side: int) -> float:
        """What turns WINDV, RMA and RMI into ratios."""
        if self._cw != 2:
            return self._nominal(side) if self._cw == 3 else 1
        bus = self._grid.buses[self._buses[side]]
        if not bus.base_kv:
            raise self._head.error(f"CW is 2, so its windings are in kV, but bus {bus.id} has no BASKV")
        return 1 / bus.base_kv

    def _ratio(self, side: int) -> float:
        scale = self._per_unit(side)
        stated = self._windings[side].number("WINDV")
        if stated < 0:
            raise self._windings[side].error(f"WINDV is negative: {stated:g}")
        return stated * scale or (1 if self._cw == 2 else scale)  # MATPOWER writes 0 for the default

    def _rated_mva(self, pair: str) -> float:
        base = self._grid.base_mva
        return self._pairs.positive(f"SBASE{pair}", base) if self._pairs.number(f"SBASE{pair}") else base

    def _impedance(self, pair: str) -> complex:
        r, x = self._pairs.number(f"R{pair}"), self._pairs.number(f"X{pair}", None)
        code = self._head.code("CZ", 1, (1, 2, 3))
        if code == 1:
            return complex(r, x)
        mva = self._rated_mva(pair)
        if code == 3:
            r /= 1e6 * mva
            if abs(r) > abs(x):
                raise self._pairs.error(f"with CZ = 3, the load loss R{pair} is more than |Z| = {x:g} allows")
            x = sqrt(x * x - r * r) * (1 if x > 0 else -1)
        return complex(r, x) * self._grid.base_mva / mva

    def _magnetising(self) -> complex:
        first, second = self._head.number("MAG1"), self._head.number("MAG2")
        if self._head.code("CM", 1, (1, 2)) == 1:
            return complex(first, second)
        loss, total = first / 1e6, second * self._rated_mva("1-2")  # in MW and MVA
        return complex(loss, -sqrt(max(total**2 - loss**2, 0))) / self._grid.base_mva / self._nominal(0) ** 2

    def _correction(self, side: int) -> Correction | None:
        number = self._windings[side].whole("TAB")
        if number and number not in self._tables:
            how = f"the file lacks its impedance correction table {number}, so none is applied"
            self._grid.approximate(f"transformer {self._id}", how)
        return self._tables.get(number)

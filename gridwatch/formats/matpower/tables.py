"""MATPOWER cases: from their tables to a network."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.errors import InputError
from gridwatch.files import StrPath, read_text
from gridwatch.formats.matpower.columns import BRANCH, BUS, BUS_TYPES, COST, DCLINE, GEN
from gridwatch.formats.matpower.statements import interpret
from gridwatch.network.model import (
    Branches,
    Buses,
    Generators,
    Loads,
    Network,
    PiecewiseCost,
    PolynomialCost,
    Shunts,
)
from gridwatch.network.stored import StoredState

_KINDS = {"solar": "solar", "pv": "solar", "rtpv": "solar", "wind": "wind", "wt": "wind", "ws": "wind"}
# Between these nothing overflows in per unit. Writers put the largest double for "no limit".
_LEAST, _MOST = 1e-20, 1e20


def read_matpower(path: StrPath) -> Network:
    workspace = interpret(read_text(path), str(path))
    prefix = f"{workspace.output}." if workspace.output else ""
    fields = [name for name in workspace.values if name.startswith(prefix)]
    tables = {name.removeprefix(prefix): workspace.values[name] for name in fields}
    lines = {name.removeprefix(prefix): workspace.lines.get(name, []) for name in fields}
    return network_from_tables(tables, str(path), lines)


class _Matrix:
    """One of the case's matrices, read by column name. A bad cell is reported with its place."""

    def __init__(self, case: "_Struct", name: str, columns: Mapping[str, int], needed: int) -> None:
        self._case, self._name, self._columns = case, name, columns
        self.cells = case.matrix(name)
        if not self.cells.size:
            self.cells = np.zeros((0, needed))
        if self.cells.shape[1] < needed:
            raise self.error(0, f"the table has {self.cells.shape[1]} columns, and needs at least {needed}")

    def __len__(self) -> int:
        return len(self.cells)

    def column(self, name: str, infinite: bool = False) -> Floats:
        values = self.cells[:, self._columns[name] - 1]
        values = np.where(np.abs(values) >= _MOST, np.copysign(np.inf, values), values)
        self.refuse(np.isnan(values) if infinite else ~np.isfinite(values), name, "is not a usable number")
        return values

    def complex_column(self, real: str, imaginary: str) -> Complexes:
        return np.asarray(self.column(real) + 1j * self.column(imaginary), complex)

    def refuse(self, bad: Bools, column: str, cause: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise self.error(row, f"{column} = {self.cells[row, self._columns[column] - 1]:.12g} {cause}")

    def error(self, row: int, cause: str) -> InputError:
        lines = self._case.lines.get(self._name, [])
        line = f"line {lines[row]}, " if len(lines) == len(self) else ""
        return InputError(cause, self._case.source, f"{line}{self._name} row {row + 1}")

    def buses(self, name: str, numbers: Floats) -> Ints:
        wanted, order = self.column(name), np.argsort(numbers)
        found = order[np.minimum(np.searchsorted(numbers[order], wanted), len(numbers) - 1)]
        self.refuse(numbers[found] != wanted, name, "is not in the bus table")
        return found


class _Struct:
    def __init__(self, tables: Mapping[str, Any], source: str, lines: Mapping[str, Sequence[int]]) -> None:
        self.tables, self.source, self.lines = tables, source, lines

    def matrix(self, name: str) -> Floats:
        if name not in self.tables:
            raise InputError(f"this is not a whole MATPOWER case: it does not set mpc.{name}", self.source)
        try:
            return np.atleast_2d(np.asarray(self.tables[name], float))
        except (TypeError, ValueError):
            raise InputError("expected numbers", self.source, f"mpc.{name}") from None

    def texts(self, name: str, count: int) -> list[list[str]]:
        """An optional cell array with a row per element. Labels that do not fit are no reason to stop."""
        cells = self.tables.get(name, [])
        rows = [[row] if isinstance(row, str) else list(np.ravel(np.array(row, object))) for row in cells]
        if len(rows) == 1 and len(rows[0]) == count:
            rows = [[cell] for cell in rows[0]]
        if len(rows) != count or isinstance(cells, str):
            return [[""]] * count
        return [[cell.strip() if isinstance(cell, str) else "" for cell in row] or [""] for row in rows]


def network_from_tables(
    tables: Mapping[str, Any], source: str, lines: Mapping[str, Sequence[int]] | None = None
) -> Network:
    """From the fields of MATPOWER's `mpc` struct. `lines` gives each row's line, for messages."""
    case = _Struct(tables, source, lines or {})
    bases = case.matrix("baseMVA")
    if bases.size != 1 or not _LEAST < bases.item() < _MOST:
        raise InputError("must be one positive number", source, "mpc.baseMVA")
    base, bus = float(bases.item()), _Matrix(case, "bus", BUS, 13)
    if not len(bus):
        raise InputError("the table is empty", source, "mpc.bus")
    numbers, kind = bus.column("BUS_I"), bus.column("BUS_TYPE")
    bus.refuse((numbers % 1 != 0) | (numbers < 0), "BUS_I", "is not a whole, positive number")
    first_use = np.unique(numbers, return_index=True)[1]
    bus.refuse(~np.isin(np.arange(len(bus)), first_use), "BUS_I", "is used by an earlier row")
    bus.refuse(~np.isin(kind, list(BUS_TYPES.values())), "BUS_TYPE", "is not 1, 2, 3 or 4")
    if not np.any(kind == BUS_TYPES["REF"]):
        raise InputError("no bus is a reference (type 3)", source, "mpc.bus")
    generators = _generators(case, numbers, kind, base)
    buses = _buses(case, bus, generators)
    loads, approximations = _loads(case, bus, buses, base)
    admittance = bus.complex_column("GS", "BS") / base
    at = np.flatnonzero(admittance)
    shunts = Shunts(*_labels(buses, at), at, admittance[at], np.ones(len(at), bool))
    branches = _branches(case, numbers, buses, base)
    stored = StoredState.of(bus.column("VM"), buses.va, {}, {})
    return Network(
        source, base, buses, branches, generators, loads, shunts, approximations=approximations, stored=stored
    )


def _labels(buses: Buses, at: Ints) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return tuple(buses.ids[bus] for bus in at.tolist()), tuple(buses.names[bus] for bus in at.tolist())


def _row_ids(count: int) -> tuple[str, ...]:
    return tuple(str(row) for row in range(1, count + 1))


def _buses(case: _Struct, bus: _Matrix, generators: Generators) -> Buses:
    kind, vm = bus.column("BUS_TYPE"), bus.column("VM")
    vm_min, vm_max = bus.column("VMIN", infinite=True), bus.column("VMAX", infinite=True)
    bus.refuse(vm_min > vm_max, "VMIN", "is above VMAX")
    reference = kind == BUS_TYPES["REF"]
    # Equal limits at a source only pin it for an optimiser, and 0 to 0 is how some exporters write "none".
    unlimited = (vm_min == vm_max) & (
        (reference & np.isin(np.arange(len(bus)), generators.bus)) | (vm_max == 0)
    )
    return Buses(
        ids=tuple(f"{number:.0f}" for number in bus.column("BUS_I").tolist()),
        names=tuple(row[0] for row in case.texts("bus_name", len(bus))),
        base_kv=bus.column("BASE_KV"),
        vm_min=np.where(unlimited, -np.inf, vm_min),
        vm_max=np.where(unlimited, np.inf, vm_max),
        vm=np.where(vm > 0, vm, 1.0),
        va=np.radians(bus.column("VA")),
        slack=reference,
        in_service=kind != BUS_TYPES["NONE"],
        internal=np.zeros(len(bus), bool),
        area=tuple(f"{area:.12g}" for area in bus.column("BUS_AREA").tolist()),
    )


def _loads(case: _Struct, bus: _Matrix, buses: Buses, base: float) -> tuple[Loads, tuple[str, ...]]:
    """A load for each bus with demand, and one for each end of a DC line."""
    demand = bus.complex_column("PD", "QD")
    at = np.flatnonzero(demand)
    (ids, names), power, notes = _labels(buses, at), demand[at], []
    if "dcline" in case.tables:
        link, numbers = _Matrix(case, "dcline", DCLINE, 7), bus.column("BUS_I")
        rows = np.flatnonzero(link.column("BR_STATUS") > 0)
        for end, sign in (("F", 1), ("T", -1)):
            ids += tuple(f"dcline:{row + 1}:{'from' if sign > 0 else 'to'}" for row in rows)
            names += ("",) * len(rows)
            at = np.append(at, link.buses(f"{end}_BUS", numbers)[rows])
            power = np.append(power, (sign * link.column(f"P{end}") - 1j * link.column(f"Q{end}"))[rows])
        notes = [f"DC line {row + 1} is held at its scheduled power, without its controls" for row in rows]
    return Loads(ids, names, at, power / base, np.ones(len(at), bool)), tuple(notes)


def _branches(case: _Struct, numbers: Floats, buses: Buses, base: float) -> Branches:
    branch = _Matrix(case, "branch", BRANCH, 11)
    from_bus, to_bus = branch.buses("F_BUS", numbers), branch.buses("T_BUS", numbers)
    impedance = branch.complex_column("BR_R", "BR_X")
    ratio, rating = branch.column("TAP"), branch.column("RATE_A", infinite=True)
    closed = branch.column("BR_STATUS") > 0
    branch.refuse(closed & (impedance == 0), "BR_X", "and BR_R = 0: a closed branch needs an impedance")
    branch.refuse(ratio < 0, "TAP", "is negative")
    branch.refuse(rating < 0, "RATE_A", "is negative")
    charging = 0.5j * branch.column("BR_B").astype(np.complex128)
    rating = np.where(rating > 0, rating / base, np.inf)
    emergency = branch.cells[:, BRANCH["RATE_B"] - 1].clip(0, _MOST)
    emergency = np.where((emergency > 0) & (emergency < _MOST), emergency / base, rating)
    pairs = zip(from_bus.tolist(), to_bus.tolist(), strict=True)
    return Branches(
        ids=_row_ids(len(branch)),
        names=tuple(f"{buses.ids[first]}-{buses.ids[second]}" for first, second in pairs),
        from_bus=from_bus,
        to_bus=to_bus,
        impedance=impedance,
        from_shunt=charging,
        to_shunt=charging,
        ratio=np.where(ratio == 0, 1.0, ratio),
        shift=np.radians(branch.column("SHIFT")),
        closed=closed,
        from_rating=rating,
        to_rating=rating,
        from_emergency=emergency,
        to_emergency=emergency,
        rated_by_current=np.zeros(len(branch), bool),
    )


def _generators(case: _Struct, numbers: Floats, bus_kind: Floats, base: float) -> Generators:
    gen = _Matrix(case, "gen", GEN, 10)
    bus, running = gen.buses("GEN_BUS", numbers), gen.column("GEN_STATUS") > 0
    regulates = np.isin(bus_kind[bus], [BUS_TYPES["PV"], BUS_TYPES["REF"]])
    q_min, q_max = gen.column("QMIN", infinite=True), gen.column("QMAX", infinite=True)
    gen.refuse(running & regulates & (gen.column("VG") <= 0), "VG", "is not a usable set-point")
    gen.refuse(running & regulates & (q_min > q_max), "QMIN", "is above QMAX")
    names, fuels, types = (case.texts(name, len(gen)) for name in ("gen_name", "genfuel", "gentype"))
    hints = [[*fuel, *unit, *name[1:]] for fuel, unit, name in zip(fuels, types, names, strict=True)]
    return Generators(
        ids=_row_ids(len(gen)),
        names=tuple(row[0] for row in names),
        bus=bus,
        p=gen.column("PG") / base,
        q=gen.column("QG") / base,
        p_min=gen.column("PMIN", infinite=True) / base,
        p_max=gen.column("PMAX", infinite=True) / base,
        p_guess=np.zeros(len(gen)),
        q_min=q_min / base,
        q_max=q_max / base,
        rating=np.full(len(gen), np.inf),  # MBASE is seldom more than a copy of the system's base
        vm_set=gen.column("VG"),
        regulates=regulates,
        running=running,
        kind=tuple(
            next((_KINDS[w.lower()] for w in words if w.lower() in _KINDS), "other") for words in hints
        ),
        cost=_costs(case, len(gen)),
    )


def _costs(case: _Struct, count: int) -> tuple[PolynomialCost | PiecewiseCost | None, ...]:
    """Costs of active power. A power flow needs none, so a row that makes no sense gives None."""
    costs: list[PolynomialCost | PiecewiseCost | None] = [None] * count
    table = case.matrix("gencost") if "gencost" in case.tables else np.zeros((0, 0))
    if len(table) in (count, 2 * count) and table.shape[1] >= COST["COST"]:
        for row, (model, _, _, terms, *data) in enumerate(table[:count].tolist()):
            if model == COST["POLYNOMIAL"] and 0 < terms <= len(data):
                costs[row] = PolynomialCost(tuple(data[: int(terms)]))
            elif model == COST["PW_LINEAR"] and 2 <= terms <= len(data) / 2:
                costs[row] = PiecewiseCost(tuple(zip(data[::2], data[1::2], strict=False))[: int(terms)])
    return tuple(costs)

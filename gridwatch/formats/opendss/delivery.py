"""Lines, transformers, capacitors, reactors and sources, from their primitive admittances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridwatch.arrays import Bools, Complexes, Ints
from gridwatch.errors import InputError
from gridwatch.formats.opendss.engine import Engine
from gridwatch.formats.opendss.nodes import Nodes, Places
from gridwatch.network.model import Shunts, Switches
from gridwatch.network.phase_tables import PhaseBranches
from gridwatch.network.wiring import GROUND, Bank, Equipment, Series, Source
from gridwatch.wording import listed

_KINDS = ("line", "transformer", "reactor", "capacitor")
_ENGINE_AMPS = 400.0  # what a line has if the script gives it no rating
_UNLIKE_STEPS = 1e-3  # of a bank's admittance: how far a step may be from a share of the whole
_KM = {"mi": 1.609344, "kft": 0.3048, "km": 1, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5, "cm": 1e-5}


@dataclass(frozen=True)
class Standing:
    """How the script leaves an element."""

    open: Bools | None = None  # by terminal and conductor
    steps_on: tuple[int, ...] = ()
    enabled: bool = True
    partly_on: tuple[Complexes, ...] = ()  # a capacitor's admittance at each step before its last


def close_everything(engine: Engine) -> dict[str, Standing]:
    """The admittance of an open element is not to be had otherwise, and telemetry may close it."""
    found, element = {}, engine.element
    for kind in _KINDS:
        for name in engine.each(kind):
            terminals, phases = range(1, element.NumTerminals + 1), range(1, element.NumPhases + 1)
            standing = Standing(enabled=element.Enabled)
            if not standing.enabled:
                element.Enabled = True
                standing = replace(standing, open=np.ones((len(terminals), len(phases)), bool))
            if opened := [terminal for terminal in terminals if element.IsOpen(terminal, 0)]:
                if standing.enabled:
                    parted = [[element.IsOpen(terminal, phase) for phase in phases] for terminal in terminals]
                    standing = replace(standing, open=np.array(parted))
                for terminal in opened:
                    element.Close(terminal, 0)
            if kind == "capacitor":
                standing = replace(standing, steps_on=tuple(map(int, engine.numbers("states"))))
            found[name] = standing
    # The steps are switched on in turn, since what the engine makes of each is not its `kvar`.
    steps = {name: len(each.steps_on) for name, each in found.items() if each.steps_on}
    for on in range(1, max(steps.values(), default=1) + 1):
        for name, count in steps.items():
            engine.command(f'edit "{name}" states=[{" ".join("01"[step < on] for step in range(count))}]')
        engine.circuit.Solution.BuildYMatrix(2, True)
        for name in (name for name, count in steps.items() if on < count):
            engine.circuit.SetActiveElement(name)
            found[name] = replace(found[name], partly_on=(*found[name].partly_on, _admittance(engine)))
    return found


def _admittance(engine: Engine) -> Complexes:
    element = engine.element
    return np.array(element.Yprim).view(complex).reshape(element.NumTerminals * element.NumConductors, -1).T


def _shares(name: str, partly_on: Sequence[Complexes], whole: Complexes) -> tuple[float, ...]:
    """Of a capacitor's whole admittance, at each step from 0."""
    size = np.vdot(whole, whole).real
    if partly_on and not size > 0:
        raise InputError(f"the steps of {name} add up to no kvar")
    shares = [float(np.vdot(whole, each).real / size) for each in partly_on]
    for share, each in zip(shares, partly_on, strict=True):
        if np.linalg.norm(each - share * whole) > _UNLIKE_STEPS * size**0.5:
            raise InputError(f"the steps of {name} differ in their losses; write each as a capacitor")
    return (0.0, *shares, 1.0)


class Delivery:
    def __init__(self, engine: Engine, nodes: Nodes, standing: Mapping[str, Standing]) -> None:
        self._engine, self._nodes, self._standing = engine, nodes, standing
        self.series: dict[str, Series] = {}
        self.banks: dict[str, Bank] = {}
        self.sources: dict[str, Source] = {}
        self.set_points: dict[str, float] = {}
        self.shunt_steps: dict[str, dict[int, complex]] = {}
        self.branch_ids: list[str] = []
        self.lengths_km: dict[str, float] = {}
        self._amps: dict[str, tuple[float, float]] = {}
        self._switches: list[str] = []
        for kind in _KINDS:
            for name in engine.each(kind):
                self._add(kind, name)
        for name in engine.each("vsource"):
            if engine.element.Enabled:
                self._add_source(name)
        nodes.join([each.nodes for each in self.series.values() if each.tapped is None])
        self._to_per_unit()

    def _read(self) -> tuple[Ints, Complexes]:
        element = self._engine.element
        nodes = np.asarray(element.NodeRef, np.int64).reshape(element.NumTerminals, -1) - 1
        return nodes, _admittance(self._engine)

    def _add(self, kind: str, name: str) -> None:
        engine, element, (nodes, admittance) = self._engine, self._engine.element, self._read()
        buses = {self._nodes.names[node].partition(".")[0] for node in nodes.ravel().tolist() if node >= 0}
        if not buses:
            raise InputError(f"{name} has all its conductors on ground")
        if kind in ("reactor", "capacitor") and len(buses) < 2:
            shares = _shares(name, self._standing[name].partly_on, admittance) if kind == "capacitor" else ()
            self.banks[name] = Bank(name, nodes, admittance, 0.0, shares)
            return
        count = element.NumPhases if kind == "transformer" else nodes.shape[1]
        parted = self._standing[name].open
        numbers = [self._nodes.names[n].partition(".")[2] if n >= 0 else "0" for n in nodes[0, :count]]
        if len(set(numbers)) < count:
            numbers = [str(place + 1) for place in range(count)]
        rows = range(len(self.branch_ids), len(self.branch_ids) + count)
        self.branch_ids += [f"{name}.{number}" for number in numbers]
        if kind == "line" and (unit := _KM.get(engine.text("units"))):
            self.lengths_km |= dict.fromkeys(self.branch_ids[rows.start :], unit * engine.number("length"))
        ends = range(len(nodes)) if parted is None else np.flatnonzero(parted.any(axis=1)).tolist()
        self.series[name] = Series(name, nodes, admittance, rows, tuple(ends))
        self._amps[name] = element.NormalAmps, element.EmergAmps
        if kind == "transformer":
            if min(taps := engine.numbers("taps")) <= 0:
                raise InputError(f"the taps of {name} must be above 0")
            self.series[name] = replace(
                self.series[name], tapped=0, ratio=taps[0] / taps[1], taps=tuple(taps)
            )
        elif parted is not None or (kind == "line" and engine.flag("switch")):
            self._switches.append(name)

    def _add_source(self, name: str) -> None:
        engine, (nodes, admittance) = self._engine, self._read()
        count, angle = nodes.shape[1], np.radians(engine.number("angle"))
        volts = 1000 * engine.number("basekv") / (2 * np.sin(np.pi / count) if count > 1 else 1)
        turn = {"p": -1, "n": 1, "z": 0}[engine.text("sequence")[0]] * 2 * np.pi / count
        emf = np.append(volts * np.exp(1j * (angle + turn * np.arange(count))), np.zeros(count))
        if (nodes[1] != GROUND).any():
            raise InputError(f"{name} is not grounded at its second terminal, which is not modelled")
        self.sources[name], self.set_points[name] = Source(name, nodes, admittance, emf), engine.number("pu")

    def _to_per_unit(self) -> None:
        """Siemens times kV² is MVA. A grounded conductor takes the base of its terminal."""
        every = np.append(self._nodes.kv, 0)

        def scaled(each: Equipment) -> Complexes:
            kv = every[each.nodes].max(axis=1).repeat(each.nodes.shape[1])
            kv[kv == 0] = kv.max()
            return np.asarray(each.admittance * kv * kv[:, None])

        self.series = {name: replace(each, admittance=scaled(each)) for name, each in self.series.items()}
        for name, source in self.sources.items():
            emf = source.emf / (1000 * every[source.nodes].max())
            self.sources[name] = replace(source, admittance=scaled(source), emf=emf)
        for name, bank in self.banks.items():
            admittance, volts = scaled(bank), np.append(self._nodes.per_unit, 0)[bank.nodes.ravel()]
            unit = np.where(np.abs(volts) > 0.3, np.exp(1j * np.angle(volts)), 0)
            susceptance = float((unit.conj() @ admittance @ unit).imag) or 1e-9
            self.banks[name] = replace(bank, admittance=admittance, susceptance=susceptance)
            if bank.shares:
                self.shunt_steps[name] = {step: 1j * susceptance * x for step, x in enumerate(bank.shares)}

    def _is_open(self, name: str) -> Bools:
        """By branch of the element."""
        parted, count = self._standing[name].open, len(self.series[name].branches)
        return np.zeros(count, bool) if parted is None else np.resize(parted.any(axis=0), count)

    def branches(self, places: Places) -> PhaseBranches:
        rows = []
        for name, each in self.series.items():
            closed, kv = ~self._is_open(name), self._nodes.kv[each.nodes[0].max()]
            normal, emergency = (amps * kv / 1000 if amps > 0 else np.inf for amps in self._amps[name])
            for place in range(len(each.branches)):
                ends = (own[place] if own[place] >= 0 else own.max() for own in each.nodes[:2])
                buses = [places.row_of([(max(node, each.nodes.max() * (node < 0)), GROUND)]) for node in ends]
                rows.append((*buses, each.ratio, closed[place], normal, max(normal, emergency)))
        start, end, ratio, closed, normal, emergency = np.reshape(rows, (-1, 6)).T
        count, nothing = len(rows), np.zeros(len(rows), complex)
        return PhaseBranches(
            tuple(self.branch_ids), ("",) * count, start.astype(np.int64), end.astype(np.int64),
            nothing, nothing, nothing, ratio, np.zeros(count), closed > 0,
            normal, normal, emergency, emergency, np.ones(count, bool),
        )  # fmt: skip

    def switches(self, places: Places, branches: PhaseBranches) -> Switches:
        first = [self.series[name].branches[0] for name in self._switches]
        site = np.array(places.site)
        return Switches(
            tuple(self._switches), ("",) * len(first),
            site[branches.from_bus[first]], site[branches.to_bus[first]],
            np.array([not self._is_open(name).all() for name in self._switches], bool),
        )  # fmt: skip

    def shunts(self, places: Places) -> Shunts:
        buses, admittances, in_service = [], [], []
        for name, bank in self.banks.items():
            standing, live = self._standing[name], bank.nodes[bank.nodes >= 0].tolist()
            if standing.open is not None and 0 < standing.open.any(axis=0).mean() < 1:
                raise InputError(f"{name} is open on some phases only, which is not modelled")
            buses.append(places.row_of([(node, GROUND) for node in live]))
            # An open capacitor has no step on. It is still in service, since a control may close it.
            closed = standing.open is None
            on = bank.shares[sum(standing.steps_on) * closed] if bank.shares else 1.0
            admittances.append(1j * bank.susceptance * on)
            in_service.append(standing.enabled and (closed or bool(bank.shares)))
        return Shunts(
            tuple(self.banks), ("",) * len(buses), np.array(buses, np.int64),
            np.array(admittances, complex), np.array(in_service, bool),
        )  # fmt: skip

    def notes(self) -> list[str]:
        plain = [name for name, (amps, _) in self._amps.items() if amps == _ENGINE_AMPS]
        note = (
            f"{listed(plain)}: rated {_ENGINE_AMPS:g} A, which is what OpenDSS gives a line with no normamps"
        )
        return [note] * bool(plain)

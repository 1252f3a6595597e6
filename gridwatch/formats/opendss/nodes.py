"""The engine's nodes, and the rows of the buses: each whole bus, each node and each pair of nodes."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.errors import InputError
from gridwatch.formats.opendss.engine import Engine
from gridwatch.network.circuit import connected
from gridwatch.network.phase_tables import UNBALANCE_MAX, PhaseBuses
from gridwatch.network.wiring import GROUND, Equipment, Port

_PHASES = (1, 2, 3)
# Common-mode over differential impedance. It is under 10 on a grounded feeder. A script that stiffens only
# its source's three-phase fault level has a few hundred there, and is still grounded.
_FLOATING, _FLOATING_SOURCE = 100, 1000
_AT_ONCE = 64
_NEUTRAL = 0.5  # pu, below which a node that is no phase is a neutral


class Nodes:
    def __init__(self, engine: Engine, volts: Mapping[str, complex], bases: Mapping[str, float]) -> None:
        """`volts` and `bases` are by name, from before the open lines were closed."""
        self.names = tuple(name.lower() for name in engine.circuit.YNodeOrder)
        self.buses: dict[str, dict[int, int]] = {}
        for node, name in enumerate(self.names):
            bus, _, number = name.partition(".")
            self.buses.setdefault(bus, {})[int(number)] = node
        self.volts: Complexes = np.array([volts.get(name, 0) for name in self.names], complex)
        self.kv: Floats = np.array([bases.get(name.partition(".")[0], 0.0) for name in self.names])
        self.zone: Ints = np.arange(len(self.names))

    def join(self, lines: Sequence[Ints]) -> None:
        """Find the zones that lines join. A bus without supply takes its zone's base voltage."""
        pairs = [(min(own.values()), node) for own in self.buses.values() for node in own.values()]
        ends = np.hstack([np.array(pairs).T, *lines])
        self.zone = connected(len(self.names), *ends[:, (ends != GROUND).all(axis=0)])
        highest = np.zeros(len(self.names))
        for own in self.buses.values():
            highest[list(own.values())] = max(abs(self.volts[node]) for node in own.values())
        live, by_zone = highest > 1, np.zeros(len(self.names))
        for node in np.flatnonzero(live & (self.kv <= 0)):
            bus = self.names[node].partition(".")[0]
            raise InputError(f"bus {bus} has no base voltage; add Set VoltageBases and CalcVoltageBases")
        np.maximum.at(by_zone, self.zone[live], self.kv[live])
        inherited = np.where(by_zone[self.zone] > 0, by_zone[self.zone], self.kv)
        self.kv = np.where(live, self.kv, np.where(inherited > 0, inherited, 1.0))

    @property
    def per_unit(self) -> Complexes:
        return self.volts / (1000 * self.kv)

    def _earthed_by(self, each: Equipment) -> Iterator[int]:
        """The zones whose common voltage it resists by itself. That spares most of them a solve."""
        nodes = each.nodes.ravel()
        zones, scale = np.where(nodes == GROUND, -1, self.zone[nodes]), np.abs(each.admittance.diagonal())
        for zone in every if len(every := set(zones.tolist()) - {-1}) > 1 else ():
            own, others = zones == zone, (zones != zone) & (nodes != GROUND)
            drawn, relief = each.admittance[:, own].sum(axis=1), each.admittance[:, others]
            left = drawn - relief @ np.linalg.lstsq(relief[others], drawn[others], rcond=1e-4)[0]
            if abs(left[own].sum()) > 0.1 * scale[own].max():
                yield zone

    def floating(self, series: Sequence[Equipment], sources: Sequence[Equipment]) -> Bools:
        """By node, whether only stray admittance ties its zone to ground."""
        size, chosen, equipment = len(self.names), dict[int, list[int]](), [*series, *sources]
        for own in sorted(self.buses.values(), key=len, reverse=True):
            if len(phases := [own[number] for number in _PHASES if number in own]) > 1:
                chosen.setdefault(int(self.zone[phases[0]]), phases)
        for zone in {zone for each in series for zone in self._earthed_by(each)}:
            chosen.pop(zone, None)
        nodes = [each.nodes.ravel() % (size + 1) for each in equipment]
        rows = np.concatenate([own.repeat(len(own)) for own in nodes])
        columns = np.concatenate([np.tile(own, len(own)) for own in nodes])
        values = np.concatenate([each.admittance.ravel() for each in equipment])
        matrix = csc_array((values, (rows, columns)), (size + 1, size + 1))[:size, :size]
        factors = splu(csc_array(matrix + diags_array(1e-13 * np.abs(matrix.diagonal()) + 1e-12)))
        ratios, zones = np.zeros(size), list(chosen.items())
        for first in range(0, len(zones), _AT_ONCE):
            run = zones[first : first + _AT_ONCE]
            currents = np.zeros((size, 2 * len(run)), complex, order="F")
            for column, (_, phases) in enumerate(run):
                currents[phases, 2 * column] = len(phases) ** -0.5
                currents[phases[:2], 2 * column + 1] = 0.5**0.5, -(0.5**0.5)
            impedance = np.abs((currents * factors.solve(currents)).sum(axis=0))
            ratios[[zone for zone, _ in run]] = impedance[::2] / impedance[1::2]
        fed = np.isin(self.zone, [self.zone[each.nodes.max()] for each in sources])
        return np.asarray(ratios[self.zone] > np.where(fed, _FLOATING_SOURCE, _FLOATING))


class Places:
    """The rows of the buses."""

    def __init__(self, nodes: Nodes, floating: Bools) -> None:
        self._nodes, self._volts = nodes, np.append(nodes.per_unit, 0).tolist()
        self.ids: list[str] = []
        self.ports: list[tuple[Port, ...]] = []
        self.own_ports: dict[int, Port] = {}
        self.base: list[float] = []
        self.site: list[int] = []
        self.sequences: dict[int, tuple[int, int, int]] = {}
        self._shown: list[bool] = []
        self._kv: list[float] = []
        self._of_port: dict[Port, int] = {}
        for bus, own in nodes.buses.items():
            whole, first = len(self.ids), min(own.values())
            for name, port, ports, base, shown in self._rows(bus, own, bool(floating[first])):
                if port:
                    self.own_ports[len(self.ids)] = port
                    self._of_port[port] = self._of_port[port[1], port[0]] = len(self.ids)
                self.ids.append(name)
                self.ports.append(ports)
                self.base.append(base)
                self.site.append(whole)
                self._shown.append(shown)
                self._kv.append(base * nodes.kv[first])
            if all(number in own for number in _PHASES):
                a, b, c = (own[number] for number in _PHASES)
                ab, bc = self._volts[a] - self._volts[b], self._volts[b] - self._volts[c]
                self.sequences[whole] = (a, c, b) if (bc * ab.conjugate()).imag > 0 else (a, b, c)

    def _rows(
        self, bus: str, own: dict[int, int], floating: bool
    ) -> Iterator[tuple[str, Port | None, tuple[Port, ...], float, bool]]:
        numbers = sorted(own)
        phases = [number for number in numbers if number in _PHASES]
        pairs = [(3, 1) if pair == (1, 3) else pair for pair in combinations(numbers, 2)]
        between = {pair: (own[pair[0]], own[pair[1]]) for pair in pairs if set(pair) <= set(phases)}
        bases = {pair: self._between(*port) for pair, port in between.items()}
        if floating:
            yield bus, None, tuple(between.values()), max(bases.values(), default=1.0), False
        else:
            yield bus, None, tuple((own[number], GROUND) for number in phases), 1.0, False
        for number in numbers:
            port, usable = (own[number], GROUND), number in phases and not floating
            yield f"{bus}.{number}", port, (port,) * usable, 1.0, usable
        for pair in sorted(pairs):
            port, shown = (own[pair[0]], own[pair[1]]), floating and pair in between
            yield f"{bus}.{pair[0]}.{pair[1]}", port, (port,), bases.get(pair, 1.0), shown

    def _between(self, first: int, second: int) -> float:
        """The two legs of a centre-tapped winding are opposite, and three phases a third of a turn apart."""
        turn = self._volts[first] * self._volts[second].conjugate()
        return 2.0 if turn.real < -0.95 * abs(turn) and self._is_split(first) else 3**0.5

    def _is_split(self, node: int) -> bool:
        return len(self._nodes.buses[self._nodes.names[node].partition(".")[0]].keys() & _PHASES) == 2

    def row_of(self, ports: Sequence[Port]) -> int:
        """That of one port, or else of the whole bus."""
        if len(ports) == 1 and ports[0] in self._of_port:
            return self._of_port[ports[0]]
        return self.site[self._of_port[max(map(max, ports)), GROUND]]

    def show_to_neutral(self, ports: Sequence[Port]) -> None:
        """A customer sees the voltage to the neutral, which may be well off that to ground."""
        for port in (port for port in ports if GROUND not in port):
            others = [x for x in port if int(self._nodes.names[x].partition(".")[2]) not in _PHASES]
            if len(others) == 1 and abs(self._volts[others[0]]) < _NEUTRAL:
                self._shown[self._of_port[port]] = True

    def table(self, limits: tuple[float, float], sources: Sequence[int]) -> PhaseBuses:
        count, shown = len(self.ids), np.array(self._shown)
        rows = np.arange(count)
        return PhaseBuses(
            tuple(self.ids), ("",) * count, np.array(self._kv),
            np.where(shown, limits[0], -np.inf), np.where(shown, limits[1], np.inf),
            np.ones(count), np.zeros(count), np.isin(rows, sources), np.ones(count, bool), ~shown,
            ("",) * count, np.where(np.isin(rows, list(self.sequences)), UNBALANCE_MAX, np.inf),
        )  # fmt: skip

"""What loads, plants and inputs draw at their ports.

A port at the voltage u draws the current σ/conj(u), where σ is its conjugate power: a sum of *terms*. Each
term is a power, which the inputs may move, times a law of a voltage magnitude.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.network.controls import PowerFactorCurve, VoltVar
from gridwatch.network.model import Network
from gridwatch.network.phase_circuit import PhaseCircuit, Sparse, ports_at, wiring_of
from gridwatch.network.wiring import CONSTANT_IMPEDANCE, CONSTANT_POWER, Connection, Law, Port
from gridwatch.powerflow.phases.followers import Follower
from gridwatch.powerflow.phases.laws import Laws

Owner = tuple[Literal["load", "generator", "bus"], int]  # a table and a row


class Feed(NamedTuple):
    """Each unit of an input injects this much through its owner's ports, and by its owner's laws."""

    owner: Owner
    column: int
    weight: complex


@dataclass(frozen=True, eq=False)
class Demand:
    ports: tuple[Port, ...]
    across: Sparse  # the ports' voltages, as rows over the state
    impedances: Sparse  # the currents of the loads that are linear and have no input, likewise
    # By term.
    owners: tuple[Owner, ...]
    port: Ints
    laws: Laws
    senses: Sparse  # its x, as a row over the magnitudes of the ports' voltages
    fixed: Complexes
    by_input: Sparse
    followers: tuple[Follower, ...]
    gather: Sparse  # adds terms up by port
    unsupplied: tuple[Owner, ...]

    def sizes(self, values: Floats) -> Floats:
        sizes = np.ones(len(self.port))
        for each in self.followers:
            sizes[each.terms] = each.size(each.output(values))
        return sizes

    def powers(self, values: Floats) -> Complexes:
        """Each term's σ where its law is 1."""
        return np.asarray(self.fixed * self.sizes(values) + self.by_input @ values)

    def power_slopes(self, chords: Sequence[float]) -> Sparse:
        """Of `powers` by input, given the slope of each follower."""
        entries = [
            (self.fixed[term] * chord * each.by_input[column], term, column)
            for each, chord in zip(self.followers, chords, strict=True)
            for term in each.terms
            for column in np.flatnonzero(each.by_input).tolist()
        ]
        return self.by_input + _sparse(entries, self.by_input.shape) if entries else self.by_input


def connection_of(network: Network, owner: Owner) -> Connection:
    """An element that the script does not have has constant power, at its bus's ports."""
    (table, row), wiring = owner, wiring_of(network)
    if table != "bus":
        elements, known = (
            (network.loads, wiring.loads) if table == "load" else (network.generators, wiring.plants)
        )
        if elements.ids[row] in known:
            return known[elements.ids[row]]
        row = int(elements.bus[row])
    return Connection(ports_at(network, row), float(wiring.port_base[row]))


def demand_of(network: Network, circuit: PhaseCircuit, feeds: Sequence[Feed], inputs: int) -> Demand:
    by_owner: dict[Owner, list[Feed]] = {}
    for feed in feeds:
        by_owner.setdefault(feed.owner, []).append(feed)
    terms = _Terms(network, circuit, inputs)
    for owner, drawn in _drawn(network, by_owner):
        terms.add(owner, drawn, by_owner.get(owner, []))
    return terms.demand()


def _drawn(network: Network, fed: dict[Owner, list[Feed]]) -> Iterator[tuple[Owner, complex]]:
    loads, generators = network.loads, network.generators
    for row, power in enumerate((loads.power * loads.in_service).tolist()):
        yield ("load", row), power
    for row, power in enumerate((-(generators.p + 1j * generators.q) * generators.running).tolist()):
        if generators.ids[row] not in wiring_of(network).sources:
            yield ("generator", row), power
    yield from ((owner, 0j) for owner in fed if owner[0] == "bus")


class _Terms:
    def __init__(self, network: Network, circuit: PhaseCircuit, inputs: int) -> None:
        self._network, self._circuit, self._inputs = network, circuit, inputs
        controls, generators = network.controls, network.generators
        curves: list[VoltVar | PowerFactorCurve] = [*controls.volt_var, *controls.power_factor]
        rows = ((generators.position(curve.generator), curve) for curve in curves)
        self._curves = {("generator", row): curve for row, curve in rows if generators.running[row]}
        self._dependent = {("load", network.loads.position(each.load)): each for each in controls.loads}
        self._ports: dict[Port, int] = {}
        self._terms: list[tuple[Owner, int, Law, complex]] = []
        self._senses: list[tuple[complex, int, int]] = []
        self._by_input: list[tuple[complex, int, int]] = []
        self._linear: list[tuple[Port, complex]] = []
        self._followers: list[Follower] = []
        self._unsupplied: list[Owner] = []

    def add(self, owner: Owner, drawn: complex, feeds: list[Feed]) -> None:
        curve = self._curves.get(owner)
        if not (drawn or feeds or curve):
            return
        own = connection_of(self._network, owner)
        if given := self._dependent.get(owner):
            shares = (given.current_p, given.impedance_p), (given.current_q, given.impedance_q)
            p_law, q_law = (Law.polynomial(1 - i - z, i, z) for i, z in shares)
            own = replace(own, rated=self._base(own.ports[0]), p_law=p_law, q_law=q_law)
        ports, share = [port for port in own.ports if self._circuit.is_live(port)], 1 / len(own.ports)
        if len(ports) < len(own.ports):
            self._unsupplied.append(owner)
        if curve:  # it takes the place of the plant's own power factor
            drawn, feeds = (
                drawn.real,
                [each._replace(weight=each.weight.real or each.weight) for each in feeds],
            )
        if own.p_law == own.q_law == CONSTANT_IMPEDANCE and not (feeds or curve):
            self._linear += [(port, drawn.conjugate() * share / own.rated**2) for port in ports]
            return
        parts = [(own.p_law, 1, 1)] if own.p_law == own.q_law else [(own.p_law, 1, 0), (own.q_law, 0, 1)]
        for port in ports:
            for law, of_p, of_q in parts:
                term = self._term(owner, port, law, share * complex(of_p * drawn.real, -of_q * drawn.imag))
                self._senses.append((1 / own.rated, term, self._ports[port]))
                for _, column, weight in feeds:
                    part = complex(-of_p * weight.real, of_q * weight.imag)
                    self._by_input.append((share * part, term, column))
        if curve:
            self._add_curve(owner, curve, ports, share, -drawn.real, feeds)

    def _add_curve(
        self, owner: Owner, curve: VoltVar | PowerFactorCurve, ports: list[Port], share: float,
        scheduled: float, feeds: list[Feed],
    ) -> None:  # fmt: skip
        """A plant gives each of its ports the same, by the mean of their voltages."""
        follows = isinstance(curve, PowerFactorCurve) or curve.of_spare
        law = CONSTANT_POWER if isinstance(curve, PowerFactorCurve) else _broken_line(curve)
        terms = [self._term(owner, port, law, 1j * share * (1 if follows else curve.rated)) for port in ports]
        self._senses += [
            (1 / len(ports) / self._base(port), term, self._ports[port]) for term in terms for port in ports
        ]
        if follows:
            by_input = np.zeros(self._inputs)
            for feed in feeds:
                by_input[feed.column] += feed.weight.real
            self._followers.append(Follower(curve, terms, scheduled, by_input))

    def _base(self, port: Port) -> float:
        return wiring_of(self._network).bases.get(port, 1.0)

    def _term(self, owner: Owner, port: Port, law: Law, power: complex) -> int:
        self._terms.append((owner, self._ports.setdefault(port, len(self._ports)), law, power))
        return len(self._terms) - 1

    def demand(self) -> Demand:
        circuit, count = self._circuit, len(self._terms)
        owners, ports, laws, fixed = zip(*self._terms, strict=True) if count else ((), (), (), ())
        linear, port = circuit.across([port for port, _ in self._linear]), np.array(ports, np.int64)
        admittances = diags_array(np.array([admittance for _, admittance in self._linear], complex))
        return Demand(
            tuple(self._ports), circuit.across(list(self._ports)), csr_array(linear.T @ admittances @ linear),
            owners, port, Laws(laws), _sparse(self._senses, (count, len(self._ports))).real,
            np.array(fixed, complex), _sparse(self._by_input, (count, self._inputs)), tuple(self._followers),
            csr_array((np.ones(count), (port, np.arange(count))), (len(self._ports), count)),
            tuple(self._unsupplied),
        )  # fmt: skip


def _broken_line(curve: VoltVar) -> Law:
    pieces = [(curve.q_ratio[0], 0.0, 0.0, 2.0)]
    for (x0, y0), (x1, y1) in pairwise(zip(curve.vm, curve.q_ratio, strict=True)):
        slope = (y1 - y0) / (x1 - x0)
        pieces.append((y0 - slope * x0, slope, 0.0, 2.0))
    return Law(tuple(curve.vm), (*pieces, (curve.q_ratio[-1], 0.0, 0.0, 2.0)))


def _sparse(entries: Sequence[tuple[complex, int, int]], shape: tuple[int, int]) -> Sparse:
    values, *places = np.reshape(np.array(entries, complex), (-1, 3)).T
    return csr_array((values, tuple(np.array(places).real.astype(np.int64))), shape)

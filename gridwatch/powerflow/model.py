"""The power-flow problem by node: what is injected, which voltages are held, and who balances."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.errors import InputError
from gridwatch.network.circuit import Circuit, circuit_of, sum_by
from gridwatch.network.derived import derived
from gridwatch.network.model import Buses, Generators, Network


@dataclass(frozen=True, eq=False)
class Model:
    """At node i the network takes S(V) = injection + share·λ + j·q, λ being its island's imbalance.

    q is free at a reference, zero at a plain node, and at a regulating node whatever holds vm_set,
    within its limits. An island's further references, after its leader, have free active power too.
    """

    circuit: Circuit
    buses: Buses
    generators: Generators
    injection: Complexes  # scheduled generation less load
    pv_nodes: Ints  # nodes, without the references
    vm_set: Floats  # by node, like the limits; NaN where nothing is held
    q_min: Floats
    q_max: Floats
    generator_q: Floats  # by generator: the fixed part of its reactive output
    generator_holds: Bools  # by generator: it takes part in holding its node's voltage
    generator_participation: Floats  # by generator: its share of its island's imbalance

    @cached_property
    def participation(self) -> Floats:
        nodes = self.circuit.node_of_bus[self.generators.bus]
        return sum_by(nodes, self.generator_participation.astype(complex), self.circuit.size).real.copy()

    @cached_property
    def shared(self) -> bool:
        """Some of the imbalance is met away from the references."""
        return bool(
            np.count_nonzero(self.participation) > np.count_nonzero(self.participation[self.circuit.leaders])
        )

    @cached_property
    def controlled(self) -> Ints:
        """The regulating nodes, then the references."""
        return np.concatenate([self.pv_nodes, self.circuit.slack_nodes])


def model_of(network: Network, balance: str | Mapping[str, float] = "slack", q_limits: bool = True) -> Model:
    key = ("model", balance if isinstance(balance, str) else tuple(balance.items()), q_limits)
    return derived(network, key, lambda: _model(network, balance, q_limits))


def _model(network: Network, balance: str | Mapping[str, float], q_limits: bool) -> Model:
    circuit, generators, loads = circuit_of(network), network.generators, network.loads
    node, size = circuit.node_of_bus[generators.bus], circuit.size
    running = generators.running & (node >= 0)
    holds = running & generators.regulates
    free = np.isin(node, circuit.slack_nodes) | (not q_limits)
    q_min, q_max = np.zeros(size), np.zeros(size)
    np.add.at(q_min, node[holds], np.where(free, -np.inf, generators.q_min)[holds])
    np.add.at(q_max, node[holds], np.where(free, np.inf, generators.q_max)[holds])

    # With no room between its limits, a generator cannot regulate: its output is just fixed.
    pinned = holds & np.append(q_max <= q_min, False)[node]
    holds &= ~pinned
    fixed_q = np.where(running & ~holds, np.where(pinned, generators.q_max, generators.q), 0.0)
    vm_set = np.full(size, np.nan)
    vm_set[node[holds]] = generators.vm_set[holds]  # the last one counts, as in MATPOWER
    sources = holds & np.isin(generators.bus, circuit.slack_buses)
    vm_set[node[sources]] = generators.vm_set[sources]

    injection = sum_by(node, running * generators.p + 1j * fixed_q, size)
    injection -= sum_by(circuit.node_of_bus[loads.bus], loads.power * loads.in_service, size)
    regulating = np.setdiff1d(node[holds], circuit.slack_nodes)
    share = _shares(network, circuit, _weights(network, balance) * running, sources)
    return Model(
        circuit, network.buses, generators, injection, regulating, vm_set, q_min, q_max, fixed_q, holds, share
    )


def _weights(network: Network, balance: str | Mapping[str, float]) -> Floats:
    generators = network.generators
    if isinstance(balance, str):
        return generators.p.clip(min=0) if balance == "generators" else np.zeros(len(generators))
    weights = np.zeros(len(generators))
    for generator, weight in balance.items():
        if not 0 <= weight < np.inf:
            raise InputError(f"the share of generator {generator!r} must be 0 or more, not {weight}")
        weights[generators.position(str(generator))] = weight
    return weights


def _shares(network: Network, circuit: Circuit, weights: Floats, sources: Bools) -> Floats:
    """Weights scaled to 1 in each island. An island without any leaves its imbalance to its leader."""
    node = circuit.node_of_bus[network.generators.bus]
    leading = np.isin(node, circuit.leaders)
    weights = weights * (leading | ~np.isin(node, circuit.slack_nodes))
    island = np.append(circuit.island, len(circuit.leaders))[node]
    weights = np.where(np.bincount(island, weights)[island] > 0, weights, sources & leading)
    totals = np.bincount(island, weights)[island]
    shares: Floats = np.divide(weights, totals, out=np.zeros(len(weights)), where=totals > 0)
    return shares

"""The power-flow problem by node: what is injected, which voltages are held, and who balances."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.errors import InputError
from gridwatch.network.circuit import Circuit, circuit_of, sum_by
from gridwatch.network.derived import derived
from gridwatch.network.model import Buses, Generators, Network
from gridwatch.powerflow.devices import Devices
from gridwatch.powerflow.devices.active_limit import active_limits
from gridwatch.powerflow.devices.interface import device_for
from gridwatch.powerflow.devices.reactive_limit import ReactiveLimit
from gridwatch.powerflow.devices.remote import regulation_of
from gridwatch.powerflow.devices.stepped import Stepped
from gridwatch.powerflow.laws import law_devices
from gridwatch.powerflow.layout import Layout
from gridwatch.powerflow.regulators import regulators_of


@dataclass(frozen=True, eq=False)
class Model:
    """At node i the network takes injection + participation·λ + what its devices inject.

    λ is the island's imbalance. A slack node has free reactive power, and one that is not its island's
    leader free active power too. A PV node's reactive power is the output of the reactive limit.
    """

    circuit: Circuit
    buses: Buses
    generators: Generators
    injection: Complexes  # scheduled generation less load
    devices: Devices
    vm_set: Floats  # by node; NaN at a PQ node
    generator_q: Floats  # by generator: the fixed part of its reactive output
    generator_holds: Bools  # by generator: it takes part in holding its node's voltage
    generator_participation: Floats  # by generator: its share of its island's imbalance
    notes: tuple[str, ...] = ()  # on controls that cannot act as they are set

    @cached_property
    def signal(self) -> Floats:
        return np.zeros(len(self.devices.signals))

    def with_signal(self, signal: Floats) -> "Model":
        """The model at one point of the inputs. It shares all that does not depend on them."""
        if signal.tobytes() == self.signal.tobytes():
            return self
        moved, vm_set, slack = copy(self), self.vm_set.copy(), self.circuit.slack_nodes
        vm_set[slack] = np.sqrt(vm_set[slack] ** 2 + (signal - self.signal)[: len(slack)])
        vars(moved).update(vm_set=vm_set, signal=signal)
        return moved

    @cached_property
    def participation(self) -> Floats:
        nodes = self.circuit.node_of_bus[self.generators.bus]
        return sum_by(nodes, self.generator_participation.astype(complex), self.circuit.size).real.copy()

    @cached_property
    def shared(self) -> bool:
        """Some of the imbalance is met away from the slack nodes."""
        return bool(np.delete(self.participation, self.circuit.leaders).any())

    @property
    def layout(self) -> Layout:
        return self.devices.layout

    @property
    def pv_nodes(self) -> Ints:
        return self.devices.reactive_limit.nodes

    @cached_property
    def controlled(self) -> Ints:
        """The slack nodes, then the PV nodes."""
        return np.concatenate([self.circuit.slack_nodes, self.pv_nodes])

    @cached_property
    def slot(self) -> Ints:
        """By node, its place in `controlled`, or -1."""
        slot = np.full(self.circuit.size, -1)
        slot[self.controlled] = np.arange(len(self.controlled))
        return slot

    def bus_at(self, node: int) -> str:
        """A name for a node, for messages: its first bus, if possible one that the user knows."""
        buses = np.flatnonzero(self.circuit.node_of_bus == node)
        return self.buses.ids[int(buses[np.argmin(self.buses.internal[buses])])]

    def voltage_limits(self) -> tuple[Floats, Floats]:
        """By node, the strictest of its buses'."""
        lowest, highest = np.full((2, self.circuit.size + 1), np.inf) * [[-1], [1]]
        np.maximum.at(lowest, self.circuit.node_of_bus, self.buses.vm_min)
        np.minimum.at(highest, self.circuit.node_of_bus, self.buses.vm_max)
        return lowest[:-1], highest[:-1]

    @property
    def is_feeder(self) -> bool:
        """Radial, with no PV node, and nothing but the sources balancing."""
        return self.circuit.radial and not len(self.pv_nodes) and not self.shared


def model_of(
    network: Network,
    balance: str | Mapping[str, float] = "slack",
    q_limits: bool = True,
    p_limits: bool = True,
) -> Model:
    key = ("model", balance if isinstance(balance, str) else tuple(balance.items()), q_limits, p_limits)
    return derived(network, key, lambda: _model(network, balance, q_limits, p_limits))


def _model(network: Network, balance: str | Mapping[str, float], q_limits: bool, p_limits: bool) -> Model:
    circuit, regulators = regulators_of(network, circuit_of(network))
    generators, loads = network.generators, network.loads
    node, size = circuit.node_of_bus[generators.bus], circuit.size
    running = generators.running & (node >= 0)
    remote = regulation_of(network, circuit, running & generators.regulates)
    holds = running & generators.regulates & (remote.held < 0) & ~remote.idle
    free = np.isin(node, circuit.slack_nodes) | (not q_limits)
    q_min, q_max = np.zeros(size), np.zeros(size)
    np.add.at(q_min, node[holds], np.where(free, -np.inf, generators.q_min)[holds])
    np.add.at(q_max, node[holds], np.where(free, np.inf, generators.q_max)[holds])

    # With no room between its limits, a generator cannot regulate: its output is just fixed.
    pinned = holds & np.append(q_max <= q_min, False)[node]
    holds &= ~pinned
    fixed_q = np.where(running & ~holds, np.where(pinned, generators.q_max, generators.q), 0.0)
    others = law_devices(network, circuit, running, remote.held, q_limits)
    for device in others:
        if device.generators is not None:  # it gives their reactive power
            fixed_q[device.generators] = 0
    vm_set = np.full(size, np.nan)
    vm_set[node[holds]] = generators.vm_set[holds]  # the last one counts, as in MATPOWER
    sources = holds & np.isin(generators.bus, circuit.slack_buses)
    vm_set[node[sources]] = generators.vm_set[sources]

    injection = sum_by(node, running * generators.p + 1j * fixed_q, size)
    injection -= sum_by(circuit.node_of_bus[loads.bus], loads.power * loads.in_service, size)
    pv = np.setdiff1d(node[holds], circuit.slack_nodes)
    others += [device_for(settings, circuit) for settings in network.device_settings]
    weights = _weights(network, balance) * running
    factors = _participation_factors(network, circuit, weights, sources)
    if p_limits:  # a reference bus that was given no share stands for the grid beyond, and has no limit
        limited = (weights > 0) | np.isin(generators.bus, circuit.stand_ins)
        others += active_limits(generators, circuit, factors, limited)
    if regulators:
        others.append(Stepped(circuit, regulators, np.concatenate([circuit.slack_nodes, pv, remote.held])))
    devices = Devices(circuit, ReactiveLimit(pv, vm_set[pv], q_min[pv], q_max[pv]), others)
    return Model(
        circuit, network.buses, generators, injection, devices, vm_set, fixed_q, holds, factors, remote.notes
    )


def _weights(network: Network, balance: str | Mapping[str, float]) -> Floats:
    """A cos φ(P) curve follows the schedule and the inputs alone, so a plant with one takes no share."""
    generators, weights = network.generators, np.zeros(len(network.generators))
    on_curves = [generators.position(curve.generator) for curve in network.controls.power_factor]
    if isinstance(balance, str):
        weights += generators.p.clip(min=0) * (balance == "generators")
        weights[on_curves] = 0
        return weights
    for generator, weight in balance.items():
        if not 0 <= weight < np.inf:
            raise InputError(f"the share of generator {generator!r} must be 0 or more, not {weight}")
        weights[generators.position(str(generator))] = weight
        if weight and generators.position(str(generator)) in on_curves:
            raise InputError(f"generator {generator!r} has a cos φ(P) curve, so it cannot take a share")
    return weights


def _participation_factors(network: Network, circuit: Circuit, weights: Floats, sources: Bools) -> Floats:
    """Weights scaled to 1 in each island. An island without any leaves its imbalance to its leader."""
    node = circuit.node_of_bus[network.generators.bus]
    leading = np.isin(node, circuit.leaders)
    weights = weights * (leading | ~np.isin(node, circuit.slack_nodes))
    island = np.append(circuit.island, len(circuit.leaders))[node]
    weights = np.where(np.bincount(island, weights)[island] > 0, weights, sources & leading)
    totals = np.bincount(island, weights)[island]
    shares: Floats = np.divide(weights, totals, out=np.zeros(len(weights)), where=totals > 0)
    return shares

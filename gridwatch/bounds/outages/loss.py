"""What an outage cuts off, and which part of a split grid carries on."""

from dataclasses import replace

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.bounds.injections import Injections
from gridwatch.bounds.result import Loss
from gridwatch.network.model import Network
from gridwatch.network.reach import components
from gridwatch.powerflow.model import Model


def demand_mw(network: Network, injections: Injections) -> Floats:
    """By bus, at the forecast. An input counts if it stands for loads, or takes power."""
    loads, buses = network.loads, network.buses
    demand = np.bincount(loads.bus, loads.power.real * loads.in_service, len(buses)) * network.base_mva
    for item, value in zip(injections.inputs, injections.forecast.tolist(), strict=True):
        for bus, weight in zip(item.buses, item.weights, strict=True):
            power = complex(weight).real * value
            demand[buses.position(bus)] -= power if item.loads else min(power, 0.0)
    return np.asarray(demand, float)


def loss_of(network: Network, model: Model, demand: Floats, dead: Bools) -> Loss | None:
    """`dead` marks the buses without supply afterwards, and `model` is of the grid before."""
    supplied = model.circuit.node_of_bus >= 0
    lost = dead & supplied
    if not lost.any():
        return None
    load = max(float(demand[lost].sum()), 0.0)
    names = tuple(network.buses.ids[bus] for bus in np.flatnonzero(lost & ~network.buses.internal).tolist())
    circuit, cut_off = model.circuit, np.zeros(model.circuit.size, bool)
    cut_off[circuit.node_of_bus[lost]] = True
    has_loop = np.count_nonzero(cut_off[circuit.near] & cut_off[circuit.far]) >= np.count_nonzero(cut_off)
    expected = circuit.radial or load <= demand[supplied].sum() / (10 if has_loop else 2)
    return Loss(names, load, spur=bool(expected) and not cut_off.all())


def outweighs(cut_off: Floats, with_reference: Floats) -> bool:
    """By their loads."""
    return bool(np.any(cut_off > 10 * np.maximum(with_reference, 0)))


def carrying_on(after: Network, model: Model, demand: Floats) -> Network:
    """An outage may cut off the reference with hardly any of the load, such as a plant's own bus.

    If the rest has generators that share the imbalance, it is the reference's part that is lost.
    """
    if not model.shared:
        return after
    labels, generators, circuit = components(after), after.generators, model.circuit
    able = generators.bus[model.generator_holds & generators.running & (model.generator_participation > 0)]
    load, slack = np.bincount(labels, demand), after.buses.slack.copy()
    island = circuit.by_bus(circuit.island, -1)
    for part in np.setdiff1d(labels[able], labels[slack]).tolist():
        members = np.flatnonzero(labels == part)
        references = np.flatnonzero(slack & (island == island[members[0]]))
        if outweighs(load[part], load[np.unique(labels[references])].sum()):
            # At a bus with no generator, so that one stands in, within its own limits.
            plain = np.setdiff1d(members, generators.bus[generators.running & generators.regulates])
            slack[references], slack[plain[0] if len(plain) else members[0]] = False, True
    if np.array_equal(slack, after.buses.slack):
        return after
    return replace(after, buses=replace(after.buses, slack=slack))

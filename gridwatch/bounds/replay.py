"""A scenario as a network of its own, which a plain power flow solves to the same state."""

from dataclasses import replace

import numpy as np

from gridwatch.bounds.injections import Scenario
from gridwatch.bounds.problem import Anchor, Problem
from gridwatch.bounds.sources import as_set
from gridwatch.network.circuit import sum_by
from gridwatch.network.model import Branches, Loads, Network
from gridwatch.powerflow.devices.dependent_load import DependentLoads
from gridwatch.powerflow.devices.reactive_limit import ReactiveLimit


def with_inputs_as_loads(network: Network, scenario: Scenario) -> Network:
    loads = network.loads
    entries = [
        (item.name, network.buses.position(bus), -weight * value / network.base_mva)
        for item, value in zip(scenario.inputs, scenario.values.tolist(), strict=True)
        for bus, weight in zip(item.buses, item.weights_without(network.tripped), strict=True)
    ]
    loads = Loads(
        loads.ids + tuple(f"input:{number}" for number in range(len(entries))),
        loads.names + tuple(entry[0] for entry in entries),
        np.append(loads.bus, np.array([entry[1] for entry in entries], np.int64)),
        np.append(loads.power, [entry[2] for entry in entries]),
        np.append(loads.in_service, np.ones(len(entries), bool)),
    )
    return replace(network, loads=loads)


def frozen(problem: Problem, scenario: Scenario) -> Network:
    """The shared imbalance becomes schedule, and what each device gives becomes a fixed power.

    So no solver needs an option to agree. A scenario without a solution only gets its loads.
    """
    problem = Problem(as_set(problem.network, scenario), problem.injections, problem.options)
    network, model = with_inputs_as_loads(problem.network, scenario), problem.model
    anchor = problem.visit(scenario.values) if problem.nominal else None
    if anchor is None:
        return network
    generators, solved = network.generators, anchor.point.as_start()
    node = model.circuit.node_of_bus[generators.bus]
    regime = solved.regimes.get(ReactiveLimit, np.zeros(len(network.buses), np.int64))
    pinned = regime[generators.bus] * model.generator_holds
    p = generators.p + model.generator_participation * anchor.point.imbalance[model.circuit.island[node]]
    q = np.where(pinned > 0, generators.q_max, np.where(pinned < 0, generators.q_min, model.generator_q))
    power, loads = p + 1j * q, network.loads
    for device, own in anchor.point.by_device.items():
        if device.generators is not None:
            power[device.generators] += device.direction * own.output
        elif isinstance(device, DependentLoads):
            taken = loads.power * loads.in_service - sum_by(
                device.loads, device.direction * own.output, len(loads)
            )
            loads = loads.changed(device.loads, power=taken[device.loads], in_service=True)
    controls = replace(network.controls, loads=(), volt_var=(), power_factor=(), remote=())
    network = replace(network, loads=loads, controls=controls)
    generators = replace(
        generators,
        p=power.real.copy(),
        q=power.imag.copy(),
        vm_set=np.where(model.generator_holds, model.vm_set[node], generators.vm_set),
        regulates=model.generator_holds & (pinned == 0),
    )
    buses = replace(network.buses, vm=np.nan_to_num(solved.vm, nan=1.0), va=np.nan_to_num(solved.va))
    return replace(network, buses=buses, generators=generators, branches=_rated_by_power(network, anchor))


def _rated_by_power(network: Network, anchor: Anchor) -> Branches:
    """One rating in MVA for both ends, which gives each branch the loading that it has in this state."""
    readout = anchor.readout
    listed, power = readout.places.catalogue, np.abs(readout.end_power[readout.places.rated_ends])
    loading, rated = readout.values[listed.spans["loading_ratio"]], listed.rows["loading_ratio"]
    loaded = loading > 1e-6
    rating = readout.places.worse(power)[loaded] / loading[loaded]
    return network.branches.changed(
        rated[loaded], from_rating=rating, to_rating=rating, rated_by_current=False
    )

"""The inputs that a network's controls add to a caller's: sources' voltages, and where regulators start."""

from dataclasses import dataclass, replace

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.injections import Injections, Input, Scenario
from gridwatch.network.circuit import circuit_of
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.powerflow.devices.interface import Signal
from gridwatch.powerflow.model import Model
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.product import side_by_side


@dataclass(frozen=True)
class Setting(Input):
    """An input that injects nothing, and only moves a signal. Settings follow the caller's inputs."""

    signal: Signal = ("", "")

    def signals(self, base_mva: float) -> list[tuple[Signal, float]]:
        return [(self.signal, 1.0)]


def source_errors(network: Network, model: Model) -> dict[str, tuple[int, float]]:
    """By bus, the node and the error of each source whose voltage is uncertain. Fused buses count once."""
    circuit, by_node = model.circuit, {}
    for source in sorted(network.controls.sources, key=lambda source: source.vm_error):
        node = int(circuit.node_of_bus[network.buses.position(source.bus)])
        if source.vm_error > 0 and node in circuit.slack_nodes.tolist():
            by_node[node] = source
    return {source.bus: (node, source.vm_error) for node, source in sorted(by_node.items())}


def with_sources(injections: Injections, network: Network, model: Model) -> Injections:
    """Each input is the change in a source's |V|², in which the power flow is linear."""
    if not (errors := source_errors(network, model)):
        return injections
    settings = tuple(
        Setting(f"source voltage at bus {bus}", (), (), signal=("source", node))
        for bus, (node, _) in errors.items()
    )
    ends = [(model.vm_set[node] + np.array([-error, error])).clip(0) ** 2 for node, error in errors.values()]
    squares = model.vm_set[[node for node, _ in errors.values()]] ** 2
    return with_settings(injections, network, settings, np.reshape(ends, (-1, 2)).T - squares)


def with_starts(injections: Injections, network: Network, model: Model) -> Injections:
    """The last inputs: for each regulator, how many steps from the network's position it starts.

    They pick one of the resting states. A proof holds for all of those, so the set gives them no room.
    """
    stepped = model.devices.stepped
    if stepped is None:
        return injections
    settings = tuple(
        Setting(regulator.name, (), (), signal=stepped.signals[leader])
        for regulator, leader in zip(stepped.regulators, stepped.leaders, strict=True)
    )
    return with_settings(injections, network, settings, np.zeros((2, len(settings))))


def as_set(network: Network, scenario: Scenario) -> Network:
    """The network with its sources at the scenario's voltages, and its taps and shunts held as there."""
    network = held_at(network, scenario)
    generators, node = network.generators, circuit_of(network).node_of_bus
    for bus, vm in scenario.source_vm_pu.items():
        there = node[generators.bus] == node[network.buses.position(bus)]
        generators = generators.changed(np.flatnonzero(there), vm_set=vm)
    return replace(network, generators=generators, controls=replace(network.controls, sources=()))


def held_at(network: Network, scenario: Scenario) -> Network:
    """Without positions, as where there is no solution, the controls go on acting."""
    network = standing_at(network, scenario)
    return network.held if scenario.tap_positions or scenario.shunt_steps else network


def standing_at(network: Network, scenario: Scenario) -> Network:
    """Its automatic taps and shunts start from the scenario's positions."""
    controls = network.controls
    for branch in (branch for each in controls.tap_changers if each.automatic for branch in each.branches):
        if branch in scenario.tap_positions:
            network = network.with_tap_position(branch, scenario.tap_positions[branch])
    for shunt in (each.shunt for each in controls.switched_shunts if each.automatic):
        if shunt in scenario.shunt_steps:
            network = network.with_shunt(
                shunt, admittance=network.shunt_steps[shunt][scenario.shunt_steps[shunt]]
            )
    return network


def with_settings(
    injections: Injections, network: Network, settings: tuple[Setting, ...], ranges: Floats
) -> Injections:
    """Their forecast is 0."""
    if not settings:
        return injections
    given = injections.inputs  # kept alive by the cache, so that their id is not reused
    inputs, _ = derived(network.controls, (id(given), settings), lambda: (given + settings, given))
    box = Zonotope.box(ranges[0], ranges[1])
    region = side_by_side(injections.region, box) if given else box
    forecast = np.append(injections.forecast, np.zeros(len(settings)))
    return replace(injections, inputs=inputs, forecast=forecast, region=region)

"""A three-phase scenario in a script's terms: settings for its elements, and fixed powers for the rest."""

from dataclasses import replace

import numpy as np

from gridwatch.bounds.injections import Scenario
from gridwatch.bounds.phases.problem import PhaseProblem, feeds_of
from gridwatch.bounds.sources import held_at
from gridwatch.network.model import Network
from gridwatch.network.phase_circuit import wiring_of
from gridwatch.network.wiring import FixedPower, Port
from gridwatch.powerflow.phases.demand import Owner


def frozen_phases(problem: PhaseProblem, scenario: Scenario) -> tuple[Network, list[FixedPower]]:
    """The loads left in service follow the script's own laws. Plants and all else are the fixed powers.

    Where the scenario has no solution, those are taken at their rated voltage.
    """
    network = _with_sources(held_at(problem.network, scenario), scenario)
    inputs, loads, known = problem.injections.inputs, network.loads, wiring_of(network).loads
    held = PhaseProblem(network, problem.injections, problem.options)
    demand, anchor = held.model.demand, held.visit(scenario.values)
    rated = demand.powers(scenario.values) * demand.laws.values(np.ones(len(demand.port)))

    power = loads.power * loads.in_service
    for (table, row), column, weight in feeds_of(network, inputs):
        if table == "load":
            power[row] -= weight * scenario.values[column]
    given_a_law = {each.load for each in network.controls.loads}
    kept = np.array([name in known and name not in given_a_law for name in loads.ids], bool)

    drawn: dict[tuple[Owner, Port], complex] = {}
    terms = zip(demand.owners, demand.port, anchor.point.drawn if anchor else rated, strict=True)
    for owner, port, conjugate in terms:
        if owner[0] != "load" or not kept[owner[1]]:
            key = owner, demand.ports[port]
            drawn[key] = drawn.get(key, 0) + complex(conjugate).conjugate()
    tables = {"load": loads, "generator": network.generators, "bus": network.buses}
    fixed = [FixedPower(tables[table].ids[row], port, x) for ((table, row), port), x in drawn.items() if x]
    return replace(network, loads=replace(loads, power=power, in_service=kept)), fixed


def _with_sources(network: Network, scenario: Scenario) -> Network:
    generators = network.generators
    for bus, vm in scenario.source_vm_pu.items():
        there = generators.regulates & (generators.bus == network.buses.position(bus))
        generators = generators.changed(np.flatnonzero(there), vm_set=vm)
    return replace(network, generators=generators, controls=replace(network.controls, sources=()))

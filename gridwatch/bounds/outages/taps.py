"""After an outage, taps and switched shunts stay where they were: anywhere that the base case can put them.

The proof takes each anywhere in that range, whatever the inputs. A witness must be a state that can occur, so
its positions are those on which the whole grid comes to rest with its inputs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.injections import Scenario
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.problem import Problem
from gridwatch.bounds.regulation import Travel
from gridwatch.bounds.result import SIDES, CaseBounds, Witness
from gridwatch.bounds.sources import as_set, standing_at
from gridwatch.network.circuit import circuit_of
from gridwatch.network.controls import SwitchedShunt, TapChanger
from gridwatch.network.model import Network
from gridwatch.powerflow.regulators import Regulator


def within_travel(
    network: Network, regulators: Sequence[Regulator], rungs: Ints, travels: Sequence[Travel]
) -> Network:
    """The regulators stand on these rungs. Each keeps only the positions that it can reach, and gets a band
    so wide that it rests on any of them.
    """
    taps, steps, free = dict(network.taps), dict(network.shunt_steps), list[TapChanger | SwitchedShunt]()
    for j, regulator in enumerate(regulators):
        first = regulator.positions[0]
        reached = np.arange(len(first)) == rungs[j]
        if travels:
            reached |= (first >= travels[j].lowest) & (first <= travels[j].highest)
        reach = dict(zip(regulator.elements, regulator.positions[:, reached].tolist(), strict=True))
        tables: dict[str, Any] = steps if regulator.is_shunt else taps
        for name, position in regulator.positions_at(rungs[j]).items():
            place = network.with_shunt_step if regulator.is_shunt else network.with_tap_position
            network = place(name, position)
            tables[name] = {at: tables[name][at] for at in reach[name]}
        for names, bus in _in_step(network, regulator, reach):
            band = 0.01, 10.0 + len(free)  # each has its own, or those at one node would move together
            shunt = regulator.is_shunt
            free.append(SwitchedShunt(names[0], bus, band) if shunt else TapChanger(names, bus, band))
    return replace(network, taps=taps, shunt_steps=steps, controls=network.controls.held().replacing(free))


def _in_step(
    network: Network, regulator: Regulator, reach: dict[str, list[int]]
) -> Iterator[tuple[tuple[str, ...], str]]:
    """The elements that can move, each with a bus that has supply while it has. Only twins stay together."""
    node, branches = circuit_of(network).node_of_bus, network.branches
    groups: dict[object, tuple[list[str], int]] = {}
    for name, positions in reach.items():
        if regulator.is_shunt:
            ends = [network.shunts.bus[network.shunts.position(name)]]
        else:
            ends = [end[branches.position(name)] for end in (branches.to_bus, branches.from_bus)]
        if len(set(positions)) > 1:
            key = frozenset(node[ends].tolist()) if len(set(positions)) == len(positions) else name
            groups.setdefault(key, ([], ends[0]))[0].append(name)
    return ((tuple(names), network.buses.ids[bus]) for names, bus in groups.values())


def with_true_witnesses(found: CaseBounds, before: Problem, after: Network) -> CaseBounds:
    """`before` is the base case. A limit that only an impossible position breaks loses its witness."""
    stepped = before.model.devices.stepped
    regulators = stepped.regulators if stepped else ()
    after = replace(after, taps=before.network.taps, shunt_steps=before.network.shunt_steps)

    @cache
    def replayed(scenario: Scenario) -> tuple[Scenario, Floats]:
        nothing, point = np.full(len(found.catalogue), np.nan), scenario.values
        sources = replace(scenario, tap_positions={}, shunt_steps={})
        whole = as_set(standing_at(before.network, _aligned(scenario, regulators)), sources)
        problem = Problem(whole, before.injections, before.options, found.start)
        if problem.visit(point, inside=False) is None:
            return scenario, nothing
        rest = replace(problem.scenario(point), source_vm_pu=scenario.source_vm_pu)
        problem = Problem(as_set(after, rest), before.injections, before.options, found.start)
        anchor = problem.visit(point, inside=False)
        return rest, anchor.readout.values if anchor else nothing

    reached, witnesses = np.stack([found.nominal, found.nominal]), {}
    forecast = before.scenario(before.injections.forecast)
    for (at, side), witness in found.witnesses.items():
        (scenario, values), row = replayed(witness.scenario), SIDES.index(side)
        if (values[at] - found.nominal[at]) * (2 * row - 1) > 0:
            reached[row, at] = values[at]
            witnesses[at, side] = replace(witness, value=float(values[at]), scenario=scenario)
        else:
            witnesses[at, side] = Witness(float(found.nominal[at]), forecast, 0 * witness.effects, side)
    broken = crossing(found.catalogue, *reached)
    true = {(at, side): each for (at, side), each in witnesses.items() if broken[SIDES.index(side), at]}
    return replace(found, reached=reached, witnesses=true)


def _aligned(scenario: Scenario, regulators: Sequence[Regulator]) -> Scenario:
    """Taps that move together, which the proof may have parted, on the rung that is nearest to them all."""
    taps = dict(scenario.tap_positions)
    for regulator in (each for each in regulators if not each.is_shunt):
        wanted = np.array([taps[name] for name in regulator.elements])
        taps |= regulator.positions_at(
            int(np.abs(regulator.positions - wanted[:, None]).sum(axis=0).argmin())
        )
    return replace(scenario, tap_positions=taps)

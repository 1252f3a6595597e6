"""The tap changers and switched capacitors that act on a three-phase network, and when each takes a step.

Positions are numbered as *rungs*, in the direction that raises the voltage.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.errors import InputError
from gridwatch.network.controls import SwitchedShunt, TapChanger
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.network.phase_circuit import (
    PhaseCircuit,
    Sparse,
    phase_circuit_of,
    ratio_of,
    turns_factor,
    wiring_of,
)
from gridwatch.network.wiring import FlowRule, Series


@dataclass(frozen=True, eq=False)
class Controller:
    control: TapChanger | SwitchedShunt
    positions: Ints  # by rung, the file's numbers
    levels: Floats  # by rung, its γ times `sign`. They rise
    sign: float
    start: int
    sensed: Sparse  # the voltage whose magnitude the band is for, as a row over the state
    rule: FlowRule | None = None

    @property
    def is_shunt(self) -> bool:
        return isinstance(self.control, SwitchedShunt)

    @property
    def name(self) -> str:
        return f"the {self.control.noun} {self.control.elements[0]}"


def acting(network: Network) -> list[TapChanger | SwitchedShunt]:
    controls = network.controls
    stepped: list[TapChanger | SwitchedShunt] = [*controls.tap_changers, *controls.switched_shunts]
    for unread in controls.unread:
        if controls.stepped(unread.table, unread.elements[0]).automatic:
            advice = "Hold it with --fixed-controls, or replace it with a table of controls"
            raise InputError(f"{unread.place}: {unread.why}. {advice}", network.source)
    seen: dict[str, str] = {}
    for changer in controls.tap_changers:
        name = changer.branches[0]
        if len(changer.branches) > 1 or seen.setdefault(name.rpartition(".")[0], name) != name:
            cause = "on three phases a transformer has one tap changer, which names one of its conductors"
            raise InputError(f"tap changer of {name}: {cause}", network.source)
    return [each for each in stepped if each.automatic]


class Controllers:
    """Those whose equipment and sensed voltage have supply."""

    def __init__(self, network: Network) -> None:
        controls = acting(network)
        self.circuit = circuit = phase_circuit_of(network, frozenset(each.elements[0] for each in controls))
        found = (_controller(network, circuit, control) for control in controls)
        self.each = tuple(controller for controller in found if controller)
        count, names = len(self.each), [each.control.elements[0] for each in self.each]
        self.starts: Ints = np.array([each.start for each in self.each], np.int64)
        self.tops: Ints = np.array([len(each.levels) - 1 for each in self.each], np.int64)
        self.measured: Bools = np.array([each.control.measured for each in self.each], bool)
        self.shunts: Bools = np.array([each.is_shunt for each in self.each], bool)
        self.steps: Floats = np.array([np.diff(each.levels).max() for each in self.each], float)
        self.band: Floats = np.reshape([each.control.band for each in self.each], (count, 2)).T
        self.sensed = csr_array(vstack([circuit.across([]), *(each.sensed for each in self.each)]))
        # γ of each coupling, from the levels.
        owned = np.array(circuit.owners, object)[:, None] == np.array(names, object)
        self.spread: Floats = owned * np.array([each.sign for each in self.each], float)
        half = len(circuit.supplied)
        ends = [
            (j, b + x.rule.end * half) for j, x in enumerate(self.each) if x.rule for b in x.rule.branches
        ]
        self._metered_by, self._metered = np.array(ends, np.int64).reshape(-1, 2).T
        self._currents: Sparse = circuit.currents[self._metered]
        rules = [each.rule or FlowRule("current", (), 0, np.inf, -np.inf) for each in self.each]
        self._by_current = np.array([rules[j].kind == "current" for j in self._metered_by], bool)
        self.on, self.off = np.reshape([(rule.on, rule.off) for rule in rules], (count, 2)).T

    def __len__(self) -> int:
        return len(self.each)

    def levels(self, rungs: Ints) -> Floats:
        return np.array([each.levels[rung] for each, rung in zip(self.each, rungs, strict=True)], float)

    def flows(self, state: Complexes) -> Floats:
        """That each switches by, or else 0."""
        if not len(self._metered):
            return np.zeros(len(self))
        current = self._currents @ state
        volts = np.append(state, 0)[self.circuit.place[self.circuit.end_nodes[self._metered]]]
        own = np.where(self._by_current, np.abs(current), (volts * current.conj()).imag)
        return np.asarray(np.bincount(self._metered_by, own, len(self)), float)

    def urges(self, rungs: Ints, voltage: Floats, flow: Floats) -> Ints:
        """The step that each would take. A voltage outside its band comes before a flow."""
        up, down = (voltage < self.band[0]) | (flow > self.on), (voltage > self.band[1]) | (flow < self.off)
        up, down = up & (rungs < self.tops), down & (rungs > 0)
        return np.where(up & down, np.where(voltage < self.band[0], 1, -1), up.astype(np.int64) - down)


def controllers_of(network: Network) -> Controllers:
    return derived(network, "phase controllers", lambda: Controllers(network))


def _controller(
    network: Network, circuit: PhaseCircuit, control: TapChanger | SwitchedShunt
) -> Controller | None:
    wiring, name, bus = wiring_of(network), control.elements[0], network.buses.position(control.bus)
    if isinstance(control, TapChanger) and _transformer(network, name).tapped is None:
        raise InputError(f"branch {name!r} is no transformer, so it has no taps", network.source)
    if bus not in wiring.own_ports:
        cause = f"name one phase of bus {control.bus!r} to regulate, as in {control.bus}.1"
        raise InputError(f"{control.noun} {name}: {cause}", network.source)
    port = wiring.own_ports[bus]
    if name not in circuit.owners or not circuit.is_live(port):
        return None
    sensed = circuit.across([port]) / wiring.port_base[bus]
    if isinstance(control, SwitchedShunt):
        steps, now = network.shunt_steps[name], network.shunts.admittance[network.shunts.position(name)]
        positions = sorted(steps, key=lambda step: steps[step].imag)
        levels = np.array([(steps[step] - now).imag for step in positions])
        start, rule = positions.index(network.shunt_step(name)), wiring.flow_rules.get(name)
        own = rule if control.by_flow else None
        return Controller(control, np.array(positions), levels, 1.0, start, sensed, own)

    row, transformer, taps = network.branches.position(name), _transformer(network, name), network.taps[name]
    sides = wiring.site[[network.branches.from_bus[row], network.branches.to_bus[row]]].tolist()
    end = sides.index(wiring.site[bus]) if wiring.site[bus] in sides else transformer.regulated
    if control.compensation:
        at = row + end * len(circuit.supplied)
        way = -1 if circuit.end_nodes[at] == port[1] else 1  # the current leaves by the port's first node
        sensed = sensed + way * control.compensation * wiring.port_base[bus] * circuit.currents[[at]]
    positions = sorted(taps, key=lambda at: taps[at].ratio, reverse=bool(end))
    now = ratio_of(network, transformer)
    levels = np.array([turns_factor(transformer, now, taps[at].ratio) - 1 for at in positions])
    sign = float(np.sign(levels[-1] - levels[0]))
    return Controller(control, np.array(positions), sign * levels, sign, int(np.abs(levels).argmin()), sensed)


def _transformer(network: Network, branch: str) -> Series:
    row = network.branches.position(branch)
    return next(each for each in wiring_of(network).series if row in each.branches)

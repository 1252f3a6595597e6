"""Generators that hold the voltage of another bus, within their reactive limits.

Of those that regulate one node, one *leads*: it has the law of a reactive limit, with that node's voltage.
The others *follow* its output, at the same fraction of their range, so that all reach a limit together. If
one has no such range, they give equal amounts, each as far as its own limits allow.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.network.circuit import Circuit
from gridwatch.network.model import Generators, Network
from gridwatch.powerflow.devices.interface import Device, DeviceBox, DevicePoint, extremes
from gridwatch.powerflow.devices.reactive_limit import ReactiveLimit
from gridwatch.powerflow.layout import Layout


class RemoteRegulators(Device):
    """The leaders come first. A follower's law is u = clamp(offset + ratio·x), with x its leader's output."""

    needs_stiffness = True

    def __init__(self, table: Generators, nodes: Ints, held: Ints, q_limits: bool) -> None:
        """`nodes` and `held` run over all the generators."""
        limits, groups = (
            np.stack([np.minimum(table.q_min, table.q_max), table.q_max]),
            np.unique(held[held >= 0]),
        )
        room, members = limits[1] - limits[0], [np.flatnonzero(held == node) for node in groups]
        leading = np.array([rows[room[rows].argmax()] for rows in members])
        following = np.setdiff1d(np.concatenate(members), leading)
        self.generators = np.concatenate([leading, following])
        self.nodes, self.direction = nodes[self.generators], np.full(len(self.generators), 1j)
        self._leads, self._follows = slice(len(leading)), slice(len(leading), None)
        self._leader = np.searchsorted(groups, held[following])

        leader = leading[self._leader]
        self._ratio, self._offset = np.ones(len(following)), np.zeros(len(following))
        ranged = np.isfinite(room[leader]) & (room[following] > 0)
        self._ratio[ranged] = room[following[ranged]] / room[leader[ranged]]
        self._offset[ranged] = limits[0, following[ranged]] - self._ratio[ranged] * limits[0, leader[ranged]]
        unlimited = np.full_like(limits, np.inf) * [[-1], [1]]
        limits = limits if q_limits else unlimited
        self._limits = limits[:, following]
        self._clamp = np.where(ranged, unlimited[:, following], self._limits)  # its leader's limit serves
        vm_set = table.vm_set[[rows[-1] for rows in members]]  # the last one counts, as at a PV node
        self._law = ReactiveLimit(groups, vm_set, limits[0, leading], limits[1, leading])

    def sensed(self, layout: Layout) -> Ints:
        return np.append(self._law.sensed(layout), layout.outputs_of[self][self._leader])

    def _leaders_at(self, point: DevicePoint) -> DevicePoint:
        return point._replace(output=point.output[self._leads], regime=point.regime[self._leads])

    def _leaders_in(self, box: DeviceBox) -> DeviceBox:
        own = self._leads
        return box._replace(
            point=self._leaders_at(box.point), droop=box.droop[own], stiffness=box.stiffness[own],
            sensed=box.sensed[:, own], t=box.t[:, own],
        )  # fmt: skip

    def _for_all(self, regime: Ints) -> Ints:
        return np.pad(regime, (0, len(self._leader)))

    def _wanted(self, point: DevicePoint) -> Floats:
        return np.asarray(self._offset + self._ratio * point.output[self._leader])

    def impose(self, point: DevicePoint) -> None:
        self._law.impose(self._leaders_at(point))
        point.output[self._follows] = self._wanted(point).clip(*self._clamp)

    def tangent(self, point: DevicePoint) -> Floats:
        free = self._wanted(point) == point.output[self._follows]
        return np.append(self._law.tangent(self._leaders_at(point)), -self._ratio * free)

    def switchings(self, point: DevicePoint) -> Iterator[Ints]:
        return map(self._for_all, self._law.switchings(self._leaders_at(point)))

    def first_regimes(self, remembered: Ints) -> Ints:
        return self._for_all(self._law.first_regimes(remembered[self._leads]))

    def last_resort(self) -> Ints:
        return self._for_all(self._law.last_resort())

    def remainder(self, box: DeviceBox) -> Floats:
        own, start = self._follows, self._wanted(box.point)
        ends = box.sensed[:, own]
        change = np.vstack([ends, ((self._clamp - start) / self._ratio).clip(*ends)])
        outputs = (start + self._ratio * change).clip(*self._clamp) - box.point.output[own]
        following = extremes(outputs + box.droop[own] * change)
        return np.hstack([self._law.remainder(self._leaders_in(box)), following])

    def next_droop(self, box: DeviceBox) -> Floats:
        return np.append(self._law.next_droop(self._leaders_in(box)), box.droop[self._follows])

    def allowed(self, box: DeviceBox) -> tuple[Floats, Floats]:
        nu, q = self._law.allowed(self._leaders_in(box))
        led = q[:, self._leader]
        following = (self._wanted(box.point) + self._ratio * led).clip(*self._limits)
        return np.hstack([nu, led]), np.hstack([q, following - box.point.output[self._follows]])


@dataclass(frozen=True, eq=False)
class Regulation:
    """Arrays run over the generators."""

    held: Ints  # the node that it holds as a leader or a follower, or -1
    idle: Bools  # it can hold nothing, and gives its own `q`
    notes: tuple[str, ...]


def regulation_of(network: Network, circuit: Circuit, regulating: Bools) -> Regulation:
    generators, notes = network.generators, []
    node = circuit.node_of_bus[generators.bus]
    held, idle = np.full(len(generators), -1), np.zeros(len(generators), bool)
    chosen: dict[int, int] = {}  # by node: units side by side cannot steer two voltages
    for control in network.controls.remote:
        row, target = generators.position(control.generator), network.buses.position(control.bus)
        own, far = int(node[row]), int(circuit.node_of_bus[target])
        if not regulating[row] or own == far:
            continue
        cannot = f"generator {control.generator} cannot regulate bus {control.bus}"
        if own in circuit.slack_nodes:
            notes.append(f"{cannot}, since it is at the reference bus, so it holds its own bus")
        elif far < 0 or circuit.island[far] != circuit.island[own]:
            notes.append(f"{cannot}, since that is cut off from it, so it holds its own bus")
        elif far in circuit.slack_nodes:
            idle[row] = True
            notes.append(f"{cannot}, since a source holds that, so it gives its scheduled reactive power")
        elif chosen.setdefault(own, far) == far:
            held[row] = far
    for own, far in chosen.items():
        for row in np.flatnonzero(regulating & ~idle & (node == own) & (held < 0)).tolist():
            held[row] = far
            notes.append(f"generator {generators.ids[row]} regulates the same bus as the one beside it")
    at_held = regulating & ~idle & (held < 0) & np.isin(node, list(chosen.values()))
    return Regulation(np.where(at_held, node, held), idle, tuple(notes))

"""Generators that share an island's imbalance λ, each within its active limits.

A unit with the participation factor f gives clamp(f·μ), where μ is such that they all add up to λ. Its output
here is what that adds to f·λ. So an island's outputs add up to 0: they only move power between its units.

Past the λ at which every unit is at its limit, the law goes on with the plain factors. That keeps it
continuous, and measures what is lacking. Such a state is *overdrawn*, and is no solution.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.network.circuit import Circuit
from gridwatch.network.model import Generators
from gridwatch.powerflow.devices.interface import Device, DeviceBox, DevicePoint, extremes
from gridwatch.powerflow.layout import Layout

TOLERANCE = 1e-8
_WORTH_NARROWING = 0.02  # the share of the imbalance that the chord sends to other units


class _Direction:
    """One island's units as they all rise, or all fall. Everything here is positive."""

    def __init__(self, factors: Floats, room: Floats) -> None:
        self._factors, self._room, self._stops = factors, room, room / factors
        order = np.argsort(self._stops)
        moving = np.append(np.cumsum(factors[order][::-1])[::-1], 0.0)
        levels = np.unique(np.append(self._stops[np.isfinite(self._stops)], 0.0))
        stopped = np.searchsorted(self._stops[order], levels, side="right")
        self._levels, self._moving = levels, moving[stopped]
        self.kinks = np.append(0.0, np.cumsum(room[order]))[stopped] + levels * self._moving
        self.most = float(room.sum())

    def outputs(self, totals: Floats) -> Floats:
        """A row for each total."""
        piece = np.searchsorted(self.kinks, totals, side="right") - 1
        moving, beyond = self._moving[piece], totals - self.kinks[piece]
        level = self._levels[piece] + np.divide(beyond, moving, out=np.zeros(len(totals)), where=moving > 0)
        within = np.minimum(np.outer(level, self._factors), self._room)
        found = within - np.outer(totals - beyond * (moving == 0), self._factors)
        return np.where(
            (level <= self._stops.min())[:, None] & self._room.all(), 0.0, found
        )  # none has stopped

    def droop(self, total: float) -> Floats:
        piece = np.searchsorted(self.kinks, total, side="right") - 1
        moving = self._stops > self._levels[piece]
        if moving.all() or not moving.any():
            return np.zeros(len(moving))
        return np.asarray(self._factors * (1 - moving / self._moving[piece]))


class _Island:
    def __init__(self, number: int, run: Ints, factors: Floats, room: Floats) -> None:
        self.number, self.run = number, run
        self._down, self._up = _Direction(factors, -room[0]), _Direction(factors, room[1])
        self.least, self.most = -self._down.most, self._up.most
        self._kinks = np.concatenate([-self._down.kinks, self._up.kinks])

    def outputs(self, imbalances: Floats) -> Floats:
        return self._up.outputs(imbalances.clip(min=0)) - self._down.outputs((-imbalances).clip(min=0))

    def droop(self, imbalance: float) -> Floats:
        return (self._up if imbalance >= 0 else self._down).droop(abs(imbalance))

    def corners(self, point: DevicePoint, sensed: Floats) -> tuple[Floats, Floats]:
        """Δλ, in a column, and Δu: at the two ends of the box, then at each kink inside it."""
        start, ends = point.imbalance[self.number], sensed[:, self.run[0]]
        kinks = self._kinks - start
        change = np.append(ends, kinks[(kinks > ends[0]) & (kinks < ends[1])])
        return change[:, None], self.outputs(start + change) - point.output[self.run]


class ActiveLimit(Device):
    def __init__(self, generators: Ints, nodes: Ints, islands: Ints, factors: Floats, room: Floats) -> None:
        """`room` is how far each unit can fall and rise from its schedule: a row ≤ 0, and one ≥ 0."""
        self.generators, self.nodes, self.direction = generators, nodes, np.ones(len(nodes), complex)
        self.islands, self.room = islands, room
        runs = {int(number): np.flatnonzero(islands == number) for number in np.unique(islands)}
        self._islands = [_Island(number, run, factors[run], room[:, run]) for number, run in runs.items()]

    def sensed(self, layout: Layout) -> Ints:
        return layout.imbalance.start + self.islands

    def outputs(self, imbalance: Floats) -> Floats:
        found = np.empty(len(self.nodes))
        for island in self._islands:
            found[island.run] = island.outputs(imbalance[[island.number]])[0]
        return found

    def overdraft(self, imbalance: Floats) -> Floats:
        """By island, the power that its units cannot give or, if negative, cannot shed."""
        found = np.zeros(len(imbalance))
        for island in self._islands:
            asked = imbalance[island.number]
            found[island.number] = asked - np.clip(asked, island.least, island.most)
        return np.where(np.abs(found) <= TOLERANCE, 0.0, found)

    def impose(self, point: DevicePoint) -> None:
        point.output[:] = self.outputs(point.imbalance)

    def tangent(self, point: DevicePoint) -> Floats:
        droop = np.empty(len(self.nodes))
        for island in self._islands:
            droop[island.run] = island.droop(point.imbalance[island.number])
        return droop

    def remainder(self, box: DeviceBox) -> Floats:
        found = np.zeros_like(box.sensed)
        for run, corners in self.paths(box.point, box.droop, box.sensed):
            found[:, run] = extremes(corners)
        return found

    def paths(self, point: DevicePoint, droop: Floats, sensed: Floats) -> Iterator[tuple[Ints, Floats]]:
        """For each island, its outputs, and a row of their remainders for each corner of the law."""
        for island in self._islands:
            change, outputs = island.corners(point, sensed)
            if (corners := outputs + droop[island.run] * change).any():
                yield island.run, corners

    def next_droop(self, box: DeviceBox) -> Floats:
        """The chord."""
        droop = box.droop.copy()
        for island in self._islands:
            change, outputs = island.corners(box.point, box.sensed)
            if len(change) > 2 and change[1] - change[0] > 1e-6:
                droop[island.run] = (outputs[0] - outputs[1]) / (change[1] - change[0])
        return droop

    def narrowing_droops(self, box: DeviceBox) -> Sequence[Floats]:
        chord = self.next_droop(box)
        return [chord] if np.abs(chord - box.droop).sum() > 2 * _WORTH_NARROWING else []

    def allowed(self, box: DeviceBox) -> tuple[Floats, Floats]:
        """NaN, which fails the proof, if the box holds an overdrawn state."""
        outputs, ends = np.empty_like(box.sensed), np.tile(box.point.imbalance, (2, 1))
        for island in self._islands:
            outputs[:, island.run] = extremes(island.corners(box.point, box.sensed)[1])
        ends[:, self.islands] += box.sensed
        return box.sensed, outputs * (np.nan if any(self.overdraft(end).any() for end in ends) else 1)


def active_limits(generators: Generators, circuit: Circuit, factors: Floats, limited: Bools) -> list[Device]:
    """For the islands in which a unit that shares has a limit. One already passed is at the schedule."""
    room = np.stack([generators.p_min - generators.p, generators.p_max - generators.p])
    room = np.where(limited, [room[0].clip(max=0), room[1].clip(min=0)], [[-np.inf], [np.inf]])
    nodes = circuit.node_of_bus[generators.bus]
    islands, shares = np.append(circuit.island, -1)[nodes], factors > 0
    rows = np.flatnonzero(shares & np.isin(islands, islands[shares & np.isfinite(room).any(axis=0)]))
    return [ActiveLimit(rows, nodes[rows], islands[rows], factors[rows], room[:, rows])] if len(rows) else []

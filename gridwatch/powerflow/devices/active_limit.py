"""Generators that share an island's imbalance λ, each within its active limits.

A unit with the participation factor f gives clamp(f·μ), where μ is such that they all add up to λ. Its output
here is what that adds to f·λ. So an island's outputs add up to 0: they only move power between its units.

Past the λ at which every unit is at its limit, the law goes on with the plain factors. That keeps it
continuous, and measures what is lacking. Such a state is *overdrawn*, and is no solution.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.compiled import kernel
from gridwatch.network.circuit import Circuit
from gridwatch.network.model import Generators
from gridwatch.powerflow.devices.interface import Device, DeviceBox, DevicePoint, extremes
from gridwatch.powerflow.layout import Layout

TOLERANCE = 1e-8
_WORTH_NARROWING = 0.02  # the share of the imbalance that the chord sends to other units


class _Direction:
    """One island's units as they all rise, or all fall. Everything here is positive."""

    def __init__(self, factors: Floats, room: Floats) -> None:
        self._factors, self._room, self._stops = factors, room.copy(), room / factors
        order = np.argsort(self._stops)
        moving = np.append(np.cumsum(factors[order][::-1])[::-1], 0.0)
        levels = np.unique(np.append(self._stops[np.isfinite(self._stops)], 0.0))
        stopped = np.searchsorted(self._stops[order], levels, side="right")
        self._levels, self._moving = levels, moving[stopped]
        self.kinks = np.append(0.0, np.cumsum(room[order]))[stopped] + levels * self._moving
        self.most = float(room.sum())
        self._droops: dict[int, Floats] = {}
        self.free = (
            float(np.append(self.kinks, np.inf)[1]) if room.all() else 0.0
        )  # until the first one stops
        self._first_stop = float(self._stops.min()) if room.all() else -1.0

    def add_outputs(self, totals: Floats, sign: float, found: Floats) -> None:
        """To a row for each total, if it has this sign."""
        pieces = self.kinks, self._levels, self._moving
        _add_outputs(self._factors, self._room, *pieces, self._first_stop, totals, sign, found)

    def droop(self, total: float) -> Floats:
        piece = bisect_right(self.kinks, total) - 1
        if piece not in self._droops:
            moving = self._stops > self._levels[piece]
            some = moving.any() and not moving.all()
            self._droops[piece] = self._factors * ((1 - moving / self._moving[piece]) if some else 0)
        return self._droops[piece]


@kernel
def _add_outputs(
    factors: Floats, room: Floats, kinks: Floats, levels: Floats, moving: Floats, first_stop: float,
    totals: Floats, sign: float, found: Floats,
) -> None:  # fmt: skip
    for row in range(len(totals)):
        total, piece = sign * totals[row], len(kinks) - 1
        if total <= 0:
            continue
        while kinks[piece] > total:
            piece -= 1
        level, met = levels[piece], kinks[piece]
        if moving[piece] > 0:
            level, met = level + (total - met) / moving[piece], total
        if not level <= first_stop:
            for k in range(len(factors)):
                found[row, k] += sign * (np.minimum(level * factors[k], room[k]) - met * factors[k])


class _Island:
    def __init__(self, number: int, run: Ints, factors: Floats, room: Floats) -> None:
        self.number, self.run = number, run
        self._down, self._up = _Direction(factors, -room[0]), _Direction(factors, room[1])
        self.least, self.most = -self._down.most, self._up.most
        self._kinks = [*(-self._down.kinks).tolist(), *self._up.kinks.tolist()]

    def outputs(self, imbalances: Floats) -> Floats:
        """A row for each imbalance."""
        found = np.zeros((len(imbalances), len(self.run)))
        self._up.add_outputs(imbalances, 1.0, found)
        self._down.add_outputs(imbalances, -1.0, found)
        return found

    def droop(self, imbalance: float) -> Floats:
        return (self._up if imbalance >= 0 else self._down).droop(abs(imbalance))

    def is_free(self, point: DevicePoint, sensed: Floats) -> bool:
        """No unit is at a limit, at the point or anywhere in the box."""
        start, (low, high) = point.imbalance.item(self.number), sensed[:, self.run[0]].tolist()
        least, most = -self._down.free - start, self._up.free - start
        return least < low <= high < most and least < 0 < most

    def corners(self, point: DevicePoint, sensed: Floats) -> tuple[Floats, Floats]:
        """Δλ, in a column, and Δu: at the two ends of the box, then at each kink inside it."""
        start, (low, high) = point.imbalance.item(self.number), sensed[:, self.run[0]].tolist()
        change = np.array([low, high, *(kink - start for kink in self._kinks if low < kink - start < high)])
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
            found[island.run] = island.outputs(imbalance[island.number : island.number + 1])[0]
        return found

    def overdraft(self, imbalance: Floats) -> Floats:
        """By island, the power that its units cannot give or, if negative, cannot shed."""
        found = np.zeros(len(imbalance))
        for island in self._islands:
            asked = imbalance.item(island.number)
            lacking = asked - min(max(asked, island.least), island.most)
            found[island.number] = 0.0 if abs(lacking) <= TOLERANCE else lacking
        return found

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
            if island.is_free(point, sensed) and not np.count_nonzero(droop[island.run]):
                continue
            change, outputs = island.corners(point, sensed)
            if (corners := outputs + droop[island.run] * change).any():
                yield island.run, corners

    def next_droop(self, box: DeviceBox) -> Floats:
        """The chord."""
        droop = box.droop.copy()
        for island in self._islands:
            if island.is_free(box.point, box.sensed):
                continue
            change, outputs = island.corners(box.point, box.sensed)
            if len(change) > 2 and change[1] - change[0] > 1e-6:
                droop[island.run] = (outputs[0] - outputs[1]) / (change[1] - change[0])
        return droop

    def narrowing_droops(self, box: DeviceBox) -> Sequence[Floats]:
        chord = self.next_droop(box)
        return [chord] if np.abs(chord - box.droop).sum() > 2 * _WORTH_NARROWING else []

    def allowed(self, box: DeviceBox) -> tuple[Floats, Floats]:
        """NaN, which fails the proof, if the box holds an overdrawn state."""
        outputs, ends = np.empty_like(box.sensed), np.array([box.point.imbalance] * 2)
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

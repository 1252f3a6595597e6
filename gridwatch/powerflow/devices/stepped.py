"""Tap changers and switched shunts, as a device.

The regime is the number of steps from the network's own position. A point has the admittances of its rungs,
so there the outputs are 0, and Newton's method sees nothing of them. In the proof each member has an output:

    a winding: u = ±(ν behind its ideal transformer − ν at its node), in which every power is exactly linear;
    a bank: u = the reactive power of the susceptance that it has added.

A regulator's first member senses the regulated voltage and obeys `band.py`. The others follow the first.
Admittances that change in any other way, such as an impedance, add *stray* powers as further outputs.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.network.circuit import Circuit
from gridwatch.network.derived import derived
from gridwatch.powerflow.devices.band import Rests, jolts, keep_only, rests, runaways
from gridwatch.powerflow.devices.compensation import Compensated
from gridwatch.powerflow.devices.interface import Device, DeviceBox, DevicePoint, padded
from gridwatch.powerflow.devices.strays import most_stray
from gridwatch.powerflow.layout import Layout
from gridwatch.powerflow.regulators import Bank, Regulator, Winding, at_rungs

_TOLERANCE = 1e-9
_STEP_MARGIN = 1.05  # what one step does to the voltage is known only at the point

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _kept(method: _Method) -> _Method:
    """Remember the answer for the last point, which a proof asks about again and again."""

    @wraps(method)
    def cached(self: "Stepped", point: DevicePoint) -> Any:
        last = self.answers.get(method)
        if last is None or last[0] is not point:
            last = self.answers[method] = point, method(self, point)
        return last[1]

    return cast(_Method, cached)


class Stepped(Device):
    layout: Layout

    def __init__(self, circuit: Circuit, regulators: Sequence[Regulator], held_nodes: Ints) -> None:
        """`held_nodes` have their voltage held by a generator."""
        self.circuit, self.regulators = circuit, regulators
        self.answers: dict[object, tuple[DevicePoint, Any]] = {}
        self.members: list[Winding | Bank] = [member for each in regulators for member in each.members]
        self.windings = [member for member in self.members if isinstance(member, Winding)]  # these come first
        self.signs = np.array([winding.sign for winding in self.windings])
        self.ends = np.array([(winding.node, winding.other) for winding in self.windings], np.int64)
        self.owner = np.repeat(np.arange(len(regulators)), [len(each.members) for each in regulators])
        self.leaders = np.searchsorted(self.owner, np.arange(len(regulators)))
        self.followers = np.flatnonzero(self.leaders[self.owner] != np.arange(len(self.owner)))
        self.counts = np.array([each.positions.shape[1] for each in regulators])
        self.starts = np.array([each.start for each in regulators])
        self.band = np.array([each.settings[0].band for each in regulators], float).T
        self.regulated = np.array([each.node for each in regulators])
        self.compensated = [index for index, each in enumerate(regulators) if each.compensation]
        self._measured = np.array([each.measured for each in regulators])
        self._is_bank = np.arange(len(self.members)) >= len(self.windings)
        rungs = np.arange(self.counts.max())
        self._levels = np.array([member.level.take(rungs, mode="clip") for member in self.members])
        self._signs = np.append(self.signs, self._is_bank[self._is_bank])[self.leaders, None]
        self.lossy = [index for index, member in enumerate(self.members) if member.lossy_nodes]
        stray = [node for member in self.members for node in member.lossy_nodes for _ in "pq"]
        self.nodes = np.array([member.node for member in self.members] + stray)
        self.direction = np.concatenate([1j * self._is_bank, np.tile([1, 1j], len(stray) // 2)])
        # The signal of a first member is how many steps from the network's position its regulator starts.
        self.signals = [("start", output) for output in range(len(self.nodes))]
        # A voltage can be held by only one output's line.
        taken = [*held_nodes.tolist(), *self.regulated.tolist()]
        self._may_hold = np.array(
            [taken.index(node) == len(held_nodes) + j for j, node in enumerate(self.regulated)]
        )

    def stiff(self) -> Bools:
        return np.arange(len(self.nodes)) < len(self.members)

    def sensed(self, layout: Layout) -> Ints:
        outputs = layout.outputs_of[self]
        rows = outputs.copy()
        rows[self.followers] = outputs[self.leaders[self.owner[self.followers]]]
        rows[self.leaders] = layout.nu_rows(self.regulated)
        rows[self.leaders[self.compensated]] = layout.rows(layout.compensated)
        return rows

    # The power flow

    def rungs(self, regime: Ints) -> Ints:
        return np.asarray(self.starts + regime[self.leaders])

    def first_rungs(self, signal: Floats) -> Ints:
        return np.asarray(self.starts + np.rint(signal[self.leaders]), np.int64)

    def regime(self, rungs: Ints) -> Ints:
        regime = np.zeros_like(self.nodes)
        regime[self.leaders] = np.minimum(np.maximum(rungs, 0), self.counts - 1) - self.starts
        return regime

    def circuit_at(self, regime: Ints) -> Circuit:
        return derived(
            self,
            regime.tobytes(),
            lambda: at_rungs(self.circuit, self.regulators, self.rungs(regime).tolist()),
        )

    def impose(self, point: DevicePoint) -> None:
        point.output[:] = 0

    def tangent(self, point: DevicePoint) -> Floats:
        return np.zeros(len(self.nodes))

    @_kept
    def compensations(self, point: DevicePoint) -> list[Compensated]:
        return [
            Compensated(
                self.regulators[j], self.rungs(point.regime)[j], self.circuit, self.layout, point.vm, point.va
            )
            for j in self.compensated
        ]

    @_kept
    def voltages(self, point: DevicePoint) -> Floats:
        """What each regulator compares with its band."""
        found: Floats = point.vm[self.regulated]
        found[self.compensated] = [each.vm for each in self.compensations(point)]
        return found

    @_kept
    def urges(self, point: DevicePoint) -> Ints:
        """By regulator, the step that would bring its voltage nearer to its band, if there is any need."""
        vm = self.voltages(point)
        return np.where(vm < self.band[0] - _TOLERANCE, 1, np.where(vm > self.band[1] + _TOLERANCE, -1, 0))

    def restless(self, point: DevicePoint) -> Bools:
        wanted = self.regime(self.rungs(point.regime) + self.urges(point))
        return np.asarray(wanted != point.regime)[self.leaders]

    def moves(self, point: DevicePoint) -> Iterator[Ints]:
        """The rungs after a step by all that want one, or else by each of them alone."""
        rungs, steps = self.rungs(point.regime), self.urges(point)
        steps = steps * ((rungs + steps >= 0) & (rungs + steps < self.counts))
        if steps.any():
            yield rungs + steps
            for alone in np.diag(steps)[steps != 0]:
                yield rungs + alone

    # The proof

    @_kept
    def levels(self, point: DevicePoint) -> Floats:
        """By member and rung, its output over 1 + ν at its node."""
        present = self._levels[np.arange(len(self.owner)), self.rungs(point.regime)[self.owner]]
        scale = np.where(
            self._is_bank, point.vm[self.nodes[: len(present)]] ** 2, 1 / np.abs(present + self._is_bank * 1j)
        )
        return np.asarray((self._levels - present[:, None]) * scale[:, None])

    @_kept
    def shares(self, point: DevicePoint) -> Floats:
        """By member and regulator, how much output goes with a unit of the first member's."""
        levels = self.levels(point)
        span, shares = levels[:, -1] - levels[:, 0], np.zeros((len(levels), len(self.leaders)))
        ratio = np.divide(
            span,
            span[self.leaders[self.owner]],
            out=np.ones(len(span)),
            where=span[self.leaders[self.owner]] != 0,
        )
        shares[np.arange(len(levels)), self.owner] = ratio
        return shares

    def turns(self, point: DevicePoint) -> Complexes:
        """By winding."""
        rungs = self.rungs(point.regime)[self.owner]
        return np.array(
            [winding.turns[rung] for winding, rung in zip(self.windings, rungs, strict=False)], complex
        )

    @_kept
    def draws(self, point: DevicePoint) -> Complexes:
        """By winding, what a unit of its output takes from its node and from the other one."""
        found = np.empty((len(self.windings), 2), complex)
        for index, (winding, rung) in enumerate(
            zip(self.windings, self.rungs(point.regime)[self.owner], strict=False)
        ):
            nodes = [winding.node, winding.other]
            own = point.vm[nodes] * np.exp(1j * point.va[nodes])
            y = winding.admittances[..., rung].sum(axis=0).conj()
            found[index] = y[:, 1] * own * own[::-1].conj() / 2 + [y[0, 0] * abs(own[0]) ** 2, 0]
        return np.asarray(found * self.signs[:, None])

    def first_droop(self, point: DevicePoint) -> Floats:
        """A changer holds its voltage, unless it has run out of steps. A shunt soon does."""
        return self._droop(
            point, ~self._is_bank[self.leaders] & ((self.urges(point) == 0) | self.restless(point))
        )

    def standing_droop(self, point: DevicePoint) -> Floats:
        """With no remainder on these lines, every regulator stays on its rung."""
        return self._droop(point, np.zeros(len(self.leaders), bool))

    def droop_with(self, point: DevicePoint, regulator: int, holds: bool) -> Floats:
        """The first lines, but for this regulator's."""
        wanted = np.isinf(self.first_droop(point)[self.leaders])
        wanted[regulator] = holds
        return self._droop(point, wanted)

    def next_droop(self, box: DeviceBox) -> Floats:
        return self._droop(box.point, box.droop[self.leaders] == 0)

    def other_lines(self, box: DeviceBox, rest: Rests) -> list[Floats]:
        """One with a single rung to rest on is also bounded as standing still, and any other as holding."""
        holds, wanted = np.isinf(box.droop[self.leaders]), (rest.rungs[0] < rest.rungs[1]) & self._may_hold
        return [] if np.array_equal(wanted, holds) else [self._droop(box.point, wanted)]

    def _droop(self, point: DevicePoint, holds: Bools) -> Floats:
        droop = np.zeros(len(self.nodes))
        droop[self.leaders[holds & self._may_hold]] = np.inf
        if len(self.followers):
            droop[self.followers] = -self.shares(point).sum(axis=1)[self.followers]
        return droop

    @_kept
    def _ladders(self, point: DevicePoint) -> tuple[Floats, Floats, Floats]:
        """By regulator: its levels, its band as a range of x, and what each step up adds to its output."""
        levels, band = self.levels(point)[self.leaders], (self.band / self.voltages(point)) ** 2 - 1
        # With its voltage in the band, a winding's step is in proportion to its turns.
        turns = np.where(self._is_bank[self.leaders, None], 1, np.abs(self._signs + levels[:, :-1]))
        return levels, band, np.diff(levels) / turns * _STEP_MARGIN * (1 + band[1, :, None])

    def rests(self, box: DeviceBox) -> Rests:
        state, point, leaders = box.around.state, box.point, self.leaders
        levels, own_band, rises = self._ladders(point)
        band = own_band.copy()
        for j, gauge in zip(self.compensated, self.compensations(point), strict=True):
            own = [index for index in self.lossy if self.owner[index] == j]
            stray = sum(self._stray(box, index, 0, self.counts[j] - 1).max(axis=1).sum() for index in own)
            band[:, j] -= gauge.remainder(state[:, gauge.rows], stray)[::-1]
        leverage, unaided = (own[leaders] @ self.shares(point) for own in box.around.leverage)
        strongest = np.where(np.abs(unaided) > np.abs(leverage), unaided, leverage)
        jolt = jolts(strongest, rises.max(axis=1), own_band) if len(leaders) > 1 else np.zeros(1)
        band += jolt * [[-1], [1]]
        widening = (band[1] - own_band[1]) - (band[0] - own_band[0])  # it must hide no hunt
        rises = rises * strongest.diagonal()[:, None] + widening[:, None]
        nu = state[:, self.layout.nu_rows(self.nodes[leaders])]
        found = rests(
            levels, self.counts, self.starts, rises, band, self._measured, runaways(leverage),
            nu, box.t[:, leaders], box.stiffness[leaders], box.sensed[:, leaders], box.around.proven,
        )  # fmt: skip
        if box.around.only:
            j, side = box.around.only
            end, own = (self.counts[j] - 1) * (side > 0), leaders[j]
            at_end = np.sort(levels[j, end] * (1 + nu[:, j]))
            keep_only(found, j, side, band[:, j], end, at_end, box.t[:, own], box.stiffness[own])
        return found

    def remainder(self, box: DeviceBox) -> Floats:
        found, rest = np.empty_like(box.t), self.rests(box)
        found[:, self.leaders] = np.where(np.isinf(box.droop[self.leaders]), rest.sensed, rest.output)
        if not np.all(rest.rungs[0] <= rest.rungs[1]):  # the box is not finite
            return found * np.nan
        for follower in self.followers.tolist():
            found[:, follower] = self._lag(box, follower, *rest.rungs[:, self.owner[follower]])
        if self.lossy:
            most = [
                self._stray(box, index, *rest.rungs[:, self.owner[index]]).sum(axis=0) for index in self.lossy
            ]
            found[:, len(self.members) :] = np.repeat(np.concatenate(most), 2) * [[-1], [1]]
        return padded(found)

    def shifts(self, box: DeviceBox) -> Iterator[tuple[int, Floats]]:
        """The edges whose angle changes with the rung, each with the range of that change."""
        for index, winding in enumerate(self.windings):
            if winding.shifts:
                j = self.owner[index]
                first, last = self.rests(box).rungs[:, j]
                angles = np.angle(winding.turns[first : last + 1] / self.turns(box.point)[index])
                angles *= self.layout.inner_way[index]
                yield winding.edge, np.array([angles.min(initial=np.inf), angles.max(initial=-np.inf)])

    def stray_flows(self, box: DeviceBox) -> Iterator[tuple[int, float]]:
        """Edges, each with the most by which the power at the end of one of its branches strays."""
        for index in self.lossy:
            if isinstance(member := self.members[index], Winding):
                yield member.edge, self._stray(box, index, *self.rests(box).rungs[:, self.owner[index]]).max()

    def _lag(self, box: DeviceBox, follower: int, first: int, last: int) -> Floats:
        """The range of a follower's output less its share of its leader's."""
        pair = [follower, self.leaders[self.owner[follower]]]
        levels = self.levels(box.point)[pair, first : last + 1] * [[1], [box.droop[follower]]]
        if self.nodes[pair[0]] == self.nodes[pair[1]]:
            levels, pair = levels.sum(axis=0, keepdims=True), pair[:1]
        terms = levels * (1 + box.around.state[:, self.layout.nu_rows(self.nodes[pair]), None])
        return np.array([terms.min(axis=0).sum(axis=0).min(), terms.max(axis=0).sum(axis=0).max()])

    def _stray(self, box: DeviceBox, index: int, first: int, last: int) -> Floats:
        present = self.rungs(box.point.regime)[self.owner[index]]
        return most_stray(self.members[index], present, slice(first, last + 1), box, self.layout)

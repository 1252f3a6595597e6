"""The exact equations after many outages, all about the whole grid's operating point.

With the injections that cancel an outage, T and K become the whole grid's plus a term U·V of low rank. The
linear range and the effect of the remainders' midpoints are exact. Their radii act through |K| + |U|·|V|, so
one matrix product serves all the outages. The few columns in which that would lose most are exact.

Arrays run by outage, and then by row of the state or by remainder. Ranges have the side before that.
`which` picks the outages that are still being worked on.
"""

from collections.abc import Sequence

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.outages.cancellation import cancellation, times
from gridwatch.bounds.outages.cuts import Cut
from gridwatch.bounds.outages.responses import Responses
from gridwatch.bounds.proof.regimes import settle
from gridwatch.bounds.proof.remainders import many_remainder_ranges

OUTWARD = np.array([-1.0, 1.0])[:, None, None]
_EXACT_COLUMNS = 8
_SINGLE_PRECISION = 1.2e-7  # twice the error of an entry, and of each term of a sum


class Batch:
    def __init__(self, whole: Responses, cuts: Sequence[Cut]) -> None:
        self._whole, at, devices = whole, whole.linear.layout, whole.devices
        self._cancellation = own = cancellation(whole.linear, cuts)
        self.margin: Floats = whole.margin * own.growth
        # What is lost or cut off is a ghost, which may as well be linear: it has no remainders.
        dead, void = np.array([cut.dead for cut in cuts]), np.array([cut.void for cut in cuts])
        self.real_rows = np.ones((len(cuts), at.size), bool)
        self.real_rows[:, at.nu], self.real_rows[:, at.d], self.real_rows[:, at.s] = ~dead, ~void, ~void
        self._real = ~np.hstack([void, void, dead[:, devices.nodes]])

        gauges = whole.by_remainder[:, whole.place[own.rows]].transpose(1, 2, 0).astype(float)
        outage, row = np.nonzero(whole.place[own.rows] < 0)  # an edge's ρ is its own remainder
        gauges[outage, row] = 0
        gauges[outage, row, own.rows[outage, row] - at.remainders.start] = 1
        self._u, self._v = own.effects[:, :, whole.tracked], own.weights @ gauges
        self._size_u = np.abs(self._u)
        self._size_v = np.abs(self._v) + _SINGLE_PRECISION * np.abs(own.weights) @ np.abs(gauges)
        self._exact = np.zeros((len(cuts), 0), np.int64)
        self._exact_columns = np.zeros((len(cuts), 0, len(whole.tracked)), np.float32)

        count, first = devices.pv.stop, at.t.start - at.remainders.start
        self._generators = slice(first, first + count)  # among the remainders
        self._t = slice(at.t.start, at.t.start + count)
        self._tracked_t = slice(whole.place[at.t.start], whole.place[at.t.start] + count)

    def effects(self, outage: int, states: Floats) -> Floats:
        """What the outage makes of these changes in the whole grid's state, a column each. Only U·z."""
        own, flows = self._cancellation, self._whole.anchor.readout.flows
        response = flows.extend(np.ascontiguousarray(own.effects[outage].T))[self._whole.watched]
        return np.asarray(response @ (own.weights[outage] @ states[own.rows[outage]]))

    def states(self, which: Ints, start: Floats, remainders: Floats) -> tuple[Floats, Floats]:
        """With these remainders, and the inputs that give the whole grid the state `start`. Also z."""
        own, found = self._cancellation.only(which), self._whole.states(remainders)
        found = found + start[: found.shape[1]]
        z = own.injections(found)
        return found + (z[:, None] @ own.effects)[:, 0], z

    def implied(self, which: Ints, boxes: Floats, taps_move: bool = True) -> Floats:
        """The ranges of the remainders over these boxes of states."""
        found = many_remainder_ranges(self._whole.linear, boxes * self.real_rows[which], taps_move)
        return np.asarray(found * self._real[which])

    def choose_exact(self, radii: Floats) -> None:
        """For remainders of about these sizes. Among them are those of an edge that keeps a branch."""
        loss = (self._size_v * self._size_u.sum(axis=2)[..., None]).sum(axis=1) * np.nan_to_num(radii)
        count = min(_EXACT_COLUMNS, loss.shape[1])
        self._exact = np.argpartition(-loss, count - 1, axis=1)[:, :count]
        k = self._whole.by_remainder[self._exact]
        v, size_v = (
            np.take_along_axis(each, self._exact[:, None], 2).transpose(0, 2, 1)
            for each in (self._v, self._size_v)
        )
        error = _SINGLE_PRECISION * np.abs(k) + (size_v - np.abs(v)) @ self._size_u
        self._exact_columns = (np.abs(k + v @ self._u) + error).astype(np.float32)

    def radii(self, which: Ints, remainders: Floats, z: Floats) -> Floats:
        """How far remainders of these radii can move the state from that with the injections z."""
        whole, own, at = self._whole, self._cancellation, self._whole.linear.layout
        found, rest = np.zeros((len(which), at.size)), remainders.copy()
        found[:, at.remainders] = remainders
        np.put_along_axis(rest, self._exact[which], 0, 1)
        exact = np.take_along_axis(remainders, self._exact[which], 1).astype(np.float32)
        reach = (
            rest.astype(np.float32) @ whole.size_by_remainder
            + (exact[:, None] @ self._exact_columns[which])[:, 0]
        )
        by_z = times(self._size_v[which], rest) + self.margin[which, None] * np.abs(z)
        by_z += times(np.abs(own.weights[which]), whole.rounding[own.rows[which]])
        spread = 1 + _SINGLE_PRECISION * (rest.shape[1] + 4)
        found[:, whole.tracked] = reach * spread + (by_z[:, None] @ self._size_u[which])[:, 0]
        return found

    def settled(self, which: Ints, remainders: Floats, t: Floats, slack: float) -> Floats:
        """With the generators' part as `regimes.settle` guesses it. `t` is its range without that part."""
        whole, limit, own = self._whole, self._whole.devices.reactive_limit, self._generators
        if own.start == own.stop:
            return remainders
        linear, pv = whole.linear, whole.devices.pv
        law = limit.broken_line(linear.point.by_device[limit], linear.droop[pv], linear.stiffness[pv])
        coupling = whole.by_remainder[own, self._tracked_t].astype(float)
        left, right = self._v[which, :, own].transpose(0, 2, 1), self._u[which, :, self._tracked_t]
        real, found = self._real[which, own], remainders[..., own].copy()
        room = np.where(real, slack * (t[1] - t[0] + 1e-3), -1.0)
        settle(law, coupling, np.ascontiguousarray(left), np.ascontiguousarray(right), t, room, found)
        remainders = remainders.copy()
        remainders[..., own] = found + slack * 1e-9 * OUTWARD * real
        return remainders

    def t_without_generators(self, which: Ints, states: Floats, remainders: Floats) -> Floats:
        """About. `states` are those that these remainders give, and are ranges as they are."""
        whole, own, rows = self._whole, self._generators, self._tracked_t
        middle = remainders.mean(axis=0)[:, own]
        z = times(self._v[which, :, own], middle)
        moved = middle @ whole.by_remainder[own, rows] + (z[:, None] @ self._u[which, :, rows])[:, 0]
        found = states[..., self._t] - moved
        if len(remainders) == 1:
            return np.concatenate([found, found])
        radii = (remainders[1] - remainders[0]) / 2
        radii[:, own] = 0
        z = times(self._size_v[which], radii)
        reach = radii.astype(np.float32) @ whole.size_by_remainder[:, rows]
        return np.ascontiguousarray(
            found + (reach + (z[:, None] @ self._size_u[which, :, rows])[:, 0]) * OUTWARD
        )

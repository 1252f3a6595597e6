"""Narrow a closed proof's box to the solutions that agree with some meters. See docs/measurements.md.

Each coordinate is y = y₀ + T·(w − centre) + K·r. So for any multipliers μ on the metered rows m,

    y = (y₀ − μ·y₀ₘ) + (T − μ·Tₘ)·(w − centre) + (K − μ·Kₘ)·r + μ·yₘ

and the meters give the range of yₘ. A narrower box gives narrower remainders, and so on.
"""

import numpy as np
from scipy.sparse import vstack

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.injections import roles_of
from gridwatch.bounds.placement import Placement
from gridwatch.bounds.proof.enclosure import Enclosure
from gridwatch.bounds.proof.intervals import OUTWARD, common, product
from gridwatch.bounds.proof.linear_part import linear_part
from gridwatch.bounds.proof.multipliers import best_multipliers
from gridwatch.bounds.proof.remainders import remainder_ranges, stray_flows
from gridwatch.bounds.readings import Readings
from gridwatch.sets.convex import InputSet, Zonotope

_ROUNDS = 8
_WORTH_A_ROUND = 0.95
_NUMBERS_AT_ONCE = 2_000_000


class Narrowing:
    """Its rows are the coordinates about the readings' anchor, followed by three for each meter: its reading
    to first order, and for a current the parts of the power along and across its value at the anchor.
    """

    def __init__(self, readings: Readings, placement: Placement, region: InputSet) -> None:
        anchor, linear, count = readings.anchor, readings.anchor.linear, len(region.centre)
        self._readings, self._region, self._outline, at = readings, region, region.outline(), linear.layout
        self._derived = vstack([readings.rows, readings.turned_power(1), readings.turned_power(1j)], "csr")
        remainders = at.remainders.stop - at.remainders.start
        self._by_input, self._by_remainder = (
            self._extended(anchor.readout.flows.extend(linear.respond_with_t(causes)))
            for causes in (
                placement.put(linear.blank(count), np.arange(count), np.ones(count)),
                linear.remainder_causes(np.arange(remainders), linear.blank(remainders)),
            )
        )
        base, self._margin = linear_part(
            anchor, linear, placement, Zonotope(region.centre, np.zeros(count)), anchor.readout.flows
        )
        self._base, self._size = self._with_derived(base), base.shape[1]
        self._own, self._along, self._across = self._size + np.arange(3 * len(readings.vm)).reshape(3, -1)
        self._currents = np.flatnonzero((readings.meters.kinds == "i_from_ka") & readings.live)
        self._metered = np.concatenate([self._own, self._across[self._currents]])
        devices = anchor.point.model.devices
        bands = devices.sensed[devices.stepping][devices.stepped.leaders if devices.stepped else []]
        self._known = np.concatenate([self._metered, bands])  # a band tells of its voltage as a meter does
        # The outline does not know that a group's departures add up to nothing.
        groups = roles_of(placement.inputs).groups.values()
        self._sums = np.array([np.isin(np.arange(count), rows) for rows, _ in groups], float)
        self._sums = self._sums.reshape(len(groups), count)

    def _extended(self, matrix: Floats) -> Floats:
        return np.vstack([matrix, np.asarray(self._derived @ matrix)])

    def _with_derived(self, ranges: Floats) -> Floats:
        return np.hstack([ranges, product(self._derived, ranges)])

    def narrow(self, known: Enclosure) -> Enclosure | None:
        """`known` is about the same anchor and lines. None proves that none of its solutions agrees."""
        linear, box = known.anchor.linear, self._with_derived(known.box)
        at, sensed = linear.layout, linear.point.model.devices.sensed
        stray = stray_flows(linear, known.box, known.anchor.readout.flows.edge)
        self._stray = self._with_derived(np.pad(stray, (at.size, 0)) * OUTWARD)[1]
        parts = (self._along[self._currents], self._across[self._currents], sensed)
        tracked = np.unique(np.concatenate([*parts, *map(at.rows, (at.nu, at.inner, at.d, at.s, at.t))]))
        remainders, before, rounds_left = None, np.full(len(tracked), np.inf), _ROUNDS
        while rounds_left:
            implied = remainder_ranges(linear, box[:, : at.size], proven=True)
            if implied is None:
                break
            remainders = implied if remainders is None else common(implied, remainders)
            widths = np.ptp(box[:, tracked], axis=0)
            gaining = np.mean(widths[widths > 0] / before[widths > 0]) < _WORTH_A_ROUND
            before, rounds_left = widths, (rounds_left - 1) * bool(gaining)
            rows = tracked if rounds_left else np.arange(self._size)
            if not (
                self._cut(box, *self._measured(box)) and self._cut(box, *self._bound(rows, box, remainders))
            ):
                return None
        return Enclosure(known.anchor, box[:, : self._size])

    def _cut(self, box: Floats, rows: Ints, ranges: Floats) -> bool:
        """Whether anything is left. What could not be worked out cuts nothing."""
        low, high = np.fmax(box[0, rows], ranges[0]), np.fmin(box[1, rows], ranges[1])
        box[:, rows] = np.minimum(low, high), np.maximum(low, high)
        return not np.any(low > high + 1e-9)

    def _measured(self, box: Floats) -> tuple[Ints, Floats]:
        """The ranges that the meters give their rows."""
        readings, meters, currents = self._readings, self._readings.meters, self._currents
        measured = (meters.values + meters.errors * OUTWARD) / meters.bases
        ranges = measured - readings.per_unit
        voltages = (meters.kinds == "vm_pu") & readings.live
        ranges[:, voltages] = ((measured.clip(0) ** 2 - readings.vm**2) / (2 * readings.vm))[:, voltages]
        along = box[:, self._along[currents]] + np.abs(readings.power[currents])
        ranges[:, currents], across = _of_current(
            measured[:, currents].clip(0), readings.per_unit[currents], readings.vm[currents],
            box[:, readings.nu_rows[currents]], along, box[:, self._across[currents]],
        )  # fmt: skip
        return self._metered, np.hstack([ranges, across]) + 1e-12 * OUTWARD

    def _bound(self, rows: Ints, box: Floats, remainders: Floats) -> tuple[Ints, Floats]:
        rows = rows[np.ptp(box[:, rows], axis=0) > 1e-10]
        middle, radius = remainders.mean(axis=0), np.ptp(remainders, axis=0) / 2
        extent = np.abs(np.array(self._region.limits()) - self._region.centre).max(axis=0)
        reach = np.abs(self._by_input) @ extent + np.abs(self._by_remainder) @ (np.abs(middle) + radius)
        centre = self._base.mean(axis=0) + self._by_remainder @ middle
        doubt = np.ptp(self._base, axis=0) / 2 + self._margin * reach  # the solver's, and rounding
        doubt += self._stray

        metered, outline, moving = self._known, self._outline, radius > 0
        wanted = box[:, metered].mean(axis=0) - centre[metered]
        room = np.ptp(box[:, metered], axis=0) / 2 + doubt[metered]
        by_remainder = self._by_remainder[:, moving] * radius[moving]
        sums = np.hstack([outline.per_axis(self._sums), np.zeros((len(self._sums), moving.sum()))])
        slabs = np.vstack(
            [np.hstack([outline.per_axis(self._by_input[metered]), by_remainder[metered]]), sums]
        )
        shift = outline.centre - self._region.centre
        middles = np.concatenate([wanted - self._by_input[metered] @ shift, -self._sums @ outline.centre])
        scale = np.append(room, np.zeros(len(sums))) + 1e-7 * np.abs(slabs).sum(axis=1) + 1e-13

        found, block = np.empty((2, len(rows))), max(1, _NUMBERS_AT_ONCE // max(slabs.shape[1], 1))
        for first in range(0, len(rows), block):
            own = rows[first : first + block]
            functions = np.hstack([outline.per_axis(self._by_input[own]), by_remainder[own]])
            for side, sign in enumerate((-1.0, 1.0)):
                fitted = best_multipliers(sign * functions, slabs / scale[:, None], middles / scale)
                mu = sign * (fitted / scale)[:, : len(metered)]
                by_inputs = self._region.spread(self._by_input[own] - mu @ self._by_input[metered])[side]
                rest = np.abs(by_remainder[own] - mu @ by_remainder[metered]).sum(axis=1) + np.abs(mu) @ room
                found[side, first : first + block] = (
                    centre[own] + mu @ wanted + by_inputs + sign * (rest + doubt[own])
                )
        return rows, found


def _of_current(
    measured: Floats, current: Floats, vm: Floats, nu: Floats, along: Floats, across: Floats
) -> tuple[Floats, Floats]:
    """Ranges for a current's first-order row and the power across. `current` and `vm` are the anchor's.

    With |S| = along + g, the row is exactly I·√(1 + ν) − current·(1 + ν/2) − g/vm.
    """
    least, most = measured * vm * np.sqrt(1 + nu)  # of |S|
    widest = np.minimum(np.abs(across).max(axis=0), most)
    narrowest = np.maximum(np.maximum(across[0], -across[1]), 0)
    gap = np.sqrt(np.maximum(least**2 - widest**2, 0))  # `along` is at least this far from zero
    low = np.where(along[0] > -gap, np.maximum(along[0], gap), np.maximum(along[0], -most))
    high = np.minimum(np.where(along[1] < gap, np.minimum(along[1], -gap), along[1]), most)
    g_low, g_high = np.hypot(high, narrowest) - high, np.minimum(np.hypot(low, widest), most) - low

    def smooth(reading: Floats, nu: Floats) -> Floats:
        return np.asarray(reading * np.sqrt(1 + nu) - current * (1 + nu / 2))

    peak = ((measured[1] / np.maximum(current, 1e-100)) ** 2 - 1).clip(*nu)  # it is concave in ν
    row = [smooth(measured[0], nu).min(axis=0) - g_high / vm, smooth(measured[1], peak) - g_low / vm]
    nearest = np.maximum(np.maximum(low, -high), 0)
    return np.array(row), np.sqrt(np.maximum(most**2 - nearest**2, 0)) * OUTWARD

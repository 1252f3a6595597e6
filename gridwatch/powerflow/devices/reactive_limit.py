"""The generators at a PV node: they hold its voltage while their reactive output q is within its limits.

There are three regimes:

    holding (0): v = v_set, q_min ≤ q ≤ q_max      +1: q = q_max, v ≤ v_set      −1: q = q_min, v ≥ v_set

With t = q − k·(ν − ν_set), for any k > 0, all three are q = clamp(t, q_min, q_max), and so
ν = ν_set + (q − t)/k. The remainder is then piecewise linear in t, and extreme at an end or a limit.
"""

from collections.abc import Iterator

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.compiled import kernel
from gridwatch.powerflow.devices.interface import Device, DeviceBox, DevicePoint, by_urgency, line

_TOLERANCE = 1e-9


class ReactiveLimit(Device):
    needs_stiffness = broadcasts = True

    def __init__(self, nodes: Ints, vm_set: Floats, q_min: Floats, q_max: Floats) -> None:
        self.nodes, self.direction = nodes, np.full(len(nodes), 1j)
        self.vm_set, self.q_min, self.q_max, self.limits = vm_set, q_min, q_max, np.stack([q_min, q_max])

    def limit(self, side: Ints) -> Floats:
        return np.where(side > 0, self.q_max, self.q_min)

    def impose(self, point: DevicePoint) -> None:
        _impose(self.nodes, self.vm_set, self.limits, point.regime, point.vm, point.output)

    def tangent(self, point: DevicePoint) -> Floats:
        return np.where(point.regime, 0.0, np.inf)

    def switchings(self, point: DevicePoint) -> Iterator[Ints]:
        """Pin those that pass a limit, and free those whose voltage has recovered."""
        regime, over, under = point.regime, point.output - self.q_max, self.q_min - point.output
        recovered = regime * (point.vm[self.nodes] - self.vm_set)
        urgency = np.where(regime == 0, np.maximum(over, under), recovered)
        wrong = urgency > _TOLERANCE
        if not wrong.any():
            return
        wanted = np.where(regime == 0, np.where(over > under, 1, -1), 0)
        yield from by_urgency(regime, wanted, urgency, int(wrong.sum()))
        # The set-point may be out of reach altogether, while the opposite limit has a solution.
        yield np.where(wrong, wanted + self.first_regimes(-regime), regime)

    def first_regimes(self, remembered: Ints) -> Ints:
        return np.where(np.isfinite(self.limit(remembered)), remembered, 0)

    def last_resort(self) -> Ints:
        """Set-points that conflict across a short line may have no solution until a generator gives way."""
        return self.first_regimes(np.where(np.abs(self.q_max) <= np.abs(self.q_min), 1, -1))

    def remainder(self, box: DeviceBox) -> Floats:
        return _remainder(self._corners(box), box.droop).reshape(box.t.shape)

    def broken_line(self, point: DevicePoint, droop: Floats, stiffness: Floats) -> Floats:
        """The remainder is c + a·clamp(Δt, low, high) + b·Δt. In rows: low, high, a, b, c, k and ν_set."""
        (by_q, by_nu), nu_set = line(droop), self._nu_set(point)
        kinks, constant = self.limits - point.output - stiffness * nu_set, (by_nu + by_q * stiffness) * nu_set
        return np.array([*kinks, by_q + by_nu / stiffness, -by_nu / stiffness, constant, stiffness, nu_set])

    def next_droop(self, box: DeviceBox) -> Floats:
        """The chord. Neighbours that reach their limits together then sag together in the linear part."""
        nu, q = (np.ptp(ranges, axis=0) for ranges in self.allowed(box))
        return np.asarray(np.divide(q, nu, out=np.full(len(q), np.inf), where=nu > 1e-9))

    def half_chords(self, box: DeviceBox) -> Floats:
        """Two rows of droops: the chord of the law where it holds or sags, and where it holds or rises."""
        (nu, q), nu_set = self.allowed(box), self._nu_set(box.point)
        spans = np.stack([np.minimum(nu[1], nu_set) - nu[0], nu[1] - np.maximum(nu[0], nu_set)])
        chords = np.divide(q[1] - q[0], spans, out=np.full(spans.shape, np.inf), where=spans > 1e-9)
        return np.where(q[1] - q[0] > 1e-9, chords, self.tangent(box.point))

    def on_lines(self, box: DeviceBox, droop: Floats, stiffness: Floats) -> DeviceBox:
        """The same stretch of each law, for other lines. Along a law, t rises whatever the stiffness."""
        t = box.t + (box.stiffness - stiffness) * self._law(box)[0][:2]
        return box._replace(droop=droop, stiffness=stiffness, t=t)

    def allowed(self, box: DeviceBox) -> tuple[Floats, Floats]:
        nu, q = self._law(box)
        return nu[[1, 0]], q[:2]

    def reaches_a_limit(self, point: DevicePoint, stiffness: Floats, t: Floats) -> Bools:
        low, high = point.output + stiffness * self._nu_set(point) + t
        return np.asarray((low <= self.q_min) | (high >= self.q_max))

    def _nu_set(self, point: DevicePoint) -> Floats:
        return _nu_set(self.nodes, self.vm_set, point.vm)

    def _law(self, box: DeviceBox) -> tuple[Floats, Floats]:
        """ν and Δq at the two ends of the range of t, then at the points of it nearest the two limits."""
        nu, q = self._corners(box).reshape(2, 4, *box.t.shape[1:])
        return nu, q

    def _corners(self, box: DeviceBox) -> Floats:
        t = np.ascontiguousarray(box.t).reshape(2, -1, len(self.nodes))
        return _corners(t, self.limits, box.point.output, self._nu_set(box.point), box.stiffness)

    def regime_box(self, regime: Ints) -> tuple[Floats, Floats]:
        """The ranges of v and of q in these regimes."""
        vm = np.where([regime > 0, regime < 0], [[-np.inf], [np.inf]], self.vm_set)
        return vm, np.where(regime == 0, self.limits, self.limit(regime))

    def corner(self, vm: Floats, q: Floats) -> Ints:
        """The regime that meets holding where v is at its set-point and q at a limit; elsewhere 0."""
        return np.where(vm == self.vm_set, (q == self.q_max).astype(np.int64) - (q == self.q_min), 0)


@kernel
def _impose(nodes: Ints, vm_set: Floats, limits: Floats, regime: Ints, vm: Floats, q: Floats) -> None:
    for k, node in enumerate(nodes):
        if regime[k]:
            q[k] = limits[int(regime[k] > 0), k]
        else:
            vm[node] = vm_set[k]


@kernel
def _nu_set(nodes: Ints, vm_set: Floats, vm: Floats) -> Floats:
    found = np.empty(len(nodes))
    for k, node in enumerate(nodes):
        found[k] = (vm_set[k] / vm[node]) ** 2 - 1
    return found


@kernel
def _corners(t: Floats, limits: Floats, output: Floats, nu_set: Floats, stiffness: Floats) -> Floats:
    """ν and Δq, by corner, box and generator."""
    found = np.empty((2, 4, t.shape[1], len(output)))
    for box in range(t.shape[1]):
        for k in range(len(output)):
            start, least, most = output[k] + stiffness[k] * nu_set[k], limits[0, k], limits[1, k]
            low, high = start + t[0, box, k], start + t[1, box, k]
            for corner, own in enumerate((low, high, _clamp(least, low, high), _clamp(most, low, high))):
                q = _clamp(own, least, most)
                found[0, corner, box, k] = nu_set[k] + (q - own) / stiffness[k]
                found[1, corner, box, k] = q - output[k]
    return found


@kernel
def _clamp(value: float, low: float, high: float) -> float:
    return float(np.minimum(np.maximum(value, low), high))


@kernel
def _remainder(corners: Floats, droop: Floats) -> Floats:
    found = np.empty((2, corners.shape[2], len(droop)))
    for box in range(corners.shape[2]):
        for k in range(len(droop)):
            low, high = np.inf, -np.inf
            for corner in range(4):
                nu, q = corners[0, corner, box, k], corners[1, corner, box, k]
                value = nu if np.isinf(droop[k]) else q + droop[k] * nu
                low, high = np.minimum(low, value), np.maximum(high, value)
            found[0, box, k], found[1, box, k] = low, high
    return found

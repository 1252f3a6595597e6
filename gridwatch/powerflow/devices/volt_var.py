"""Q(U): a generator's reactive power is a falling broken line in its own voltage, flat beyond its ends.

In regime 0, Newton's method takes the slope of whichever segment the voltage is on. On a steep curve that can
cycle. The last resort is then regime k, which extends segment k, with one step at a time to the next.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.compiled import kernel
from gridwatch.network.controls import VoltVar
from gridwatch.powerflow.devices.interface import Device, DeviceBox, DevicePoint, by_urgency, padded, unlike

_TOLERANCE = 1e-11
_FAR = 1e3  # a voltage beyond every curve


class VoltVarCurves(Device):
    def __init__(self, generators: Ints, nodes: Ints, curves: Sequence[VoltVar]) -> None:
        self.generators, self.nodes, self.direction = generators, nodes, np.full(len(nodes), 1j)
        width = max((len(curve.vm) for curve in curves), default=0) + 2
        # A row for each curve. Segment k runs from column k − 1 to column k, and the outer ones are flat.
        self._vm, self._q = np.tile(_FAR + np.arange(width), (len(curves), 1)), np.zeros((len(curves), width))
        for vm, q, curve in zip(self._vm, self._q, curves, strict=True):
            vm[: len(curve.vm) + 1] = 0, *curve.vm
            q[:], q[: len(curve.vm) + 1] = curve.q_ratio[-1], (curve.q_ratio[0], *curve.q_ratio)
            q *= curve.rated
        self._slopes = np.diff(self._q, prepend=0) / np.diff(self._vm, prepend=-1)
        self._curves, self._each = (self._vm, self._q, self._slopes), np.arange(len(nodes))

    def _at(self, vm: Floats, regime: Ints) -> Floats:
        """The output, and its slope by the voltage."""
        return _follow(self._curves, vm, regime)

    def impose(self, point: DevicePoint) -> None:
        point.output[:] = self._at(point.vm[self.nodes], point.regime)[0]

    def tangent(self, point: DevicePoint) -> Floats:
        vm = point.vm[self.nodes]
        return np.asarray(-self._at(vm, point.regime)[1] * vm / 2)

    def switchings(self, point: DevicePoint) -> Iterator[Ints]:
        if point.regime.any():
            vm, regime = point.vm[self.nodes], point.regime
            over, under = vm - self._vm[self._each, regime], self._vm[self._each, regime - 1] - vm
            urgency = np.maximum(over, under) * (regime > 0)
            wanted = (regime + np.where(over > under, 1, -1)).clip(1, self._vm.shape[1] - 1)
            yield from by_urgency(regime, wanted, urgency, int(np.sum(urgency > _TOLERANCE)))

    def first_regimes(self, remembered: Ints) -> Ints:
        return remembered.clip(0, self._vm.shape[1] - 1)

    def last_resort(self) -> Ints:
        return np.asarray((self._vm <= 1).sum(axis=1))

    def _voltages(self, box: DeviceBox) -> Floats:
        return box.point.vm[self.nodes] * np.sqrt(np.maximum(1 + box.sensed, 0))

    def remainder(self, box: DeviceBox) -> Floats:
        vm = box.point.vm[self.nodes]
        return padded(_remainder(self._curves, vm, box.point.output, box.droop, self._voltages(box)))

    def next_droop(self, box: DeviceBox) -> Floats:
        """The steepest chord from an end of the range. With it, r is greatest at the top, and least at the
        bottom, which is where the bounds are attained. So one line serves as each side's own.
        """
        return _steepest_chord(self._curves, self._voltages(box)) * box.point.vm[self.nodes] ** 2

    def narrowing_droops(self, box: DeviceBox) -> Sequence[Floats]:
        return unlike(box, self.next_droop(box)[None])

    def allowed(self, box: DeviceBox) -> tuple[Floats, Floats]:
        plain = np.zeros_like(self.nodes)
        ends = np.stack([self._at(vm, plain)[0] for vm in self._voltages(box)[::-1]])
        return box.sensed, padded(ends - box.point.output)


_Curves = tuple[Floats, Floats, Floats]


@kernel
def _segment(knots: Floats, vm: float) -> int:
    k = 1
    while k < len(knots) - 1 and vm >= knots[k]:
        k += 1
    return k


@kernel
def _on(curves: _Curves, unit: int, k: int, vm: float) -> float:
    knots, q, slopes = curves
    return float(q[unit, k - 1] + slopes[unit, k] * (vm - knots[unit, k - 1]))


@kernel
def _follow(curves: _Curves, vm: Floats, regime: Ints) -> Floats:
    found = np.empty((2, len(vm)))
    for unit in range(len(vm)):
        k = regime[unit] if regime[unit] else _segment(curves[0][unit], vm[unit])
        found[0, unit], found[1, unit] = _on(curves, unit, k, vm[unit]), curves[2][unit, k]
    return found


@kernel
def _remainder(curves: _Curves, vm: Floats, output: Floats, droop: Floats, ends: Floats) -> Floats:
    """On each segment it is a parabola in the voltage, so extreme at an end or at the vertex."""
    knots, _, slopes = curves
    found = np.full((2, len(vm)), np.nan)
    for unit in range(len(vm)):
        low, high, bend = ends[0, unit], ends[1, unit], droop[unit] / vm[unit] ** 2
        if not low <= high < _FAR:
            continue
        least, most = np.inf, -np.inf
        for k in range(_segment(knots[unit], low), _segment(knots[unit], high) + 1):
            first, last = max(low, knots[unit, k - 1]), min(high, knots[unit, k])
            vertex = min(max(-slopes[unit, k] / (2 * bend), first), last) if bend else first
            for v in (first, last, vertex):
                r = _on(curves, unit, k, v) - output[unit] + bend * (v - vm[unit]) * (v + vm[unit])
                least, most = min(least, r), max(most, r)
        found[0, unit], found[1, unit] = least, most
    return found


@kernel
def _steepest_chord(curves: _Curves, ends: Floats) -> Floats:
    """As the fall in q for each unit of |V|²."""
    found = np.zeros(ends.shape[1])
    for unit in range(ends.shape[1]):
        knots, low, high = curves[0][unit], ends[0, unit], ends[1, unit]
        for side in range(2):
            end = ends[side, unit]
            q = _on(curves, unit, _segment(knots, end), end)
            for knot in knots:
                v = min(max(knot, low), high)
                if abs(v - end) > 1e-9:
                    fall = q - _on(curves, unit, _segment(knots, v), v)
                    found[unit] = max(found[unit], fall / (v * v - end * end))
    return found

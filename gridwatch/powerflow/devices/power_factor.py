"""cos φ(P): a generator's reactive power follows its active power, which is its schedule plus its inputs.

The law is q = |p|·tan φ(p). Both factors are monotone on either side of p = 0, so on a short piece the ends
bound each of them, and their products bound q. That needs no slope, and the slope is infinite at cos φ = 1.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.network.controls import PowerFactorCurve
from gridwatch.powerflow.devices.interface import Device, DeviceBox, DevicePoint, padded, unlike
from gridwatch.powerflow.layout import Layout

_PIECES = np.linspace(0, 1, 1025)[:, None]
_SECANT = 0.02  # of the rated power, on each side: it stands in for the tangent


class PowerFactorCurves(Device):
    def __init__(self, generators: Ints, nodes: Ints, p: Floats, curves: Sequence[PowerFactorCurve]) -> None:
        self.generators, self.nodes, self.direction = generators, nodes, np.full(len(nodes), 1j)
        self.signals = [("generator_p", curve.generator) for curve in curves]
        self._p, self._rated = p, np.array([curve.rated for curve in curves])
        self._shapes: dict[PowerFactorCurve, list[int]] = {}  # most plants have the same one
        for unit, curve in enumerate(curves):
            self._shapes.setdefault(replace(curve, generator="", rated=1.0), []).append(unit)
        self._last: tuple[bytes, Floats] = b"", np.zeros(0)

    def sensed(self, layout: Layout) -> Ints:
        return layout.signals_of[self]

    def _tan_phi(self, p: Floats) -> Floats:
        found = np.empty_like(p)
        for shape, units in self._shapes.items():
            found[..., units] = shape.tan_phi(p[..., units] / self._rated[units])
        return found

    def _q(self, p: Floats) -> Floats:
        return np.abs(p) * self._tan_phi(p)

    def impose(self, point: DevicePoint) -> None:
        point.output[:] = self._q(self._p + point.signal)

    def tangent(self, point: DevicePoint) -> Floats:
        step = _SECANT * self._rated
        below, above = self._q(self._p + point.signal + np.stack([-step, step]))
        return np.asarray((below - above) / (2 * step))

    def _pieces(self, box: DeviceBox, pieces: Floats = _PIECES) -> Floats:
        """Their ends, one of which is p = 0 if the range holds it."""
        low, high = self._p + box.point.signal + box.sensed
        return np.sort(np.vstack([low + pieces * (high - low), np.clip(0, low, high)]), axis=0)

    def _range(self, box: DeviceBox, droop: Floats) -> Floats:
        p = self._pieces(box)
        size, tan_phi, line = np.abs(p), self._tan_phi(p), droop * (p - self._p - box.point.signal)
        first, last = slice(-1), slice(1, None)
        # With tan φ at either of its ends, the sum is linear in p.
        sums = [size[end] * tan_phi[other] + line[end] for end in (first, last) for other in (first, last)]
        return padded(np.stack([np.min(sums, axis=(0, 1)), np.max(sums, axis=(0, 1))]) - box.point.output)

    def remainder(self, box: DeviceBox) -> Floats:
        key, last = np.vstack([box.sensed, box.droop, box.point.signal]).tobytes(), self._last
        if key != last[0]:  # the inputs' range is the same in each round of a proof
            self._last = last = key, self._range(box, box.droop)
        return last[1]

    def narrowing_droops(self, box: DeviceBox) -> Sequence[Floats]:
        """A line below the curve that touches it at the least output, and one above it at the greatest."""
        p = self._pieces(box, _PIECES[::16])
        q, droops = self._q(p), []
        for end in (0, -1):
            apart = np.abs(p - p[end]) > 1e-9
            chords = np.divide(q[end] - q, p - p[end], out=np.full(p.shape, -np.inf), where=apart)
            droops.append(np.where(apart.any(axis=0), chords.max(axis=0), box.droop))
        return unlike(box, np.array(droops))

    def allowed(self, box: DeviceBox) -> tuple[Floats, Floats]:
        return box.sensed, self._range(box, np.zeros_like(box.droop))

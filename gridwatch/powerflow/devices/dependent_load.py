"""Loads with a part of constant current and a part of constant impedance.

An output is what the voltage adds to one load's P or Q. With S the injection at 1 pu, inputs included,

    u = S·g(v),        g(v) = current·(v − 1) + impedance·(v² − 1).
"""

from collections.abc import Sequence

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.compiled import kernel
from gridwatch.network.controls import VoltageDependence
from gridwatch.network.model import Loads
from gridwatch.powerflow.devices.interface import Device, DeviceBox, DevicePoint, padded


class DependentLoads(Device):
    def __init__(self, loads: Loads, node_of_bus: Ints, settings: Sequence[VoltageDependence]) -> None:
        rows = np.array([loads.position(each.load) for each in settings], np.int64).repeat(2)
        shares = [(each.current_p, each.impedance_p, each.current_q, each.impedance_q) for each in settings]
        current, impedance = np.reshape(shares, (-1, 2)).T.astype(float)
        acts = (node_of_bus[loads.bus[rows]] >= 0) & ((current != 0) | (impedance != 0))
        reactive = np.flatnonzero(acts) % 2 == 1
        self.loads, self._current, self._impedance = rows[acts], current[acts], impedance[acts]
        self.nodes, self.direction = node_of_bus[loads.bus[self.loads]], np.where(reactive, 1j, 1 + 0j)
        self._scheduled = -((loads.power * loads.in_service)[self.loads] / self.direction).real
        pairs = zip(reactive.tolist(), self.loads.tolist(), strict=True)
        self.signals = [("load_q" if is_q else "load_p", loads.ids[row]) for is_q, row in pairs]

    def gain(self, point: DevicePoint) -> Floats:
        vm = point.vm[self.nodes]
        return np.asarray((vm - 1) * (self._current + self._impedance * (vm + 1)))

    def impose(self, point: DevicePoint) -> None:
        point.output[:] = (self._scheduled + point.signal) * self.gain(point)

    def tangent(self, point: DevicePoint) -> Floats:
        vm = point.vm[self.nodes]
        return np.asarray(-(self._scheduled + point.signal) * vm * (self._current / 2 + self._impedance * vm))

    def remainder(self, box: DeviceBox) -> Floats:
        vm, power = box.point.vm[self.nodes], self._scheduled + box.point.signal + box.signal
        return padded(_remainder(self._current * vm, self._impedance * vm**2, power, box.droop, box.sensed))


@kernel
def _remainder(current: Floats, impedance: Floats, power: Floats, droop: Floats, nu: Floats) -> Floats:
    """r = S·Δg + droop·ν is linear in S, and a parabola in m = √(1 + ν), whose vertex may count."""
    found = np.empty((2, len(droop)))
    for k in range(len(droop)):
        low, high = np.sqrt(1 + nu[0, k]), np.sqrt(1 + nu[1, k])
        least, most = np.inf, -np.inf
        for end in range(2):
            by_m, by_square = power[end, k] * current[k], power[end, k] * impedance[k] + droop[k]
            vertex = min(max(-by_m / (2 * by_square), low), high) if by_square else low
            for m in (low, high, vertex):
                r = (m - 1) * (by_m + by_square * (m + 1))
                least, most = np.minimum(least, r), np.maximum(most, r)
        found[0, k], found[1, k] = least, most
    return found

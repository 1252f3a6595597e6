"""The ranges of the remainders of `powerflow/linear.py`, over a box of states.

With m = √(1 + ν) at each end of an edge and M their product, the AC equations hold exactly when

    ρ = d² / (2·(m_near + m_far)²) + M − √(M² − s²),        σ = s − asin(s/M).

Each device gives the range of its own.
"""

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.compiled import kernel
from gridwatch.powerflow.devices.interface import Device, DeviceBox, Surroundings
from gridwatch.powerflow.devices.stepped import Stepped
from gridwatch.powerflow.linear import Linearisation


def device_boxes(
    linear: Linearisation, box: Floats, proven: bool = False, only: tuple[int, int] | None = None
) -> dict[Device, DeviceBox]:
    """What each device sees of a box of states."""
    if not len(linear.droop):
        return {}
    devices, points, t = linear.point.model.devices, linear.point.by_device, box[..., linear.layout.t]
    signal, around = box[..., linear.layout.signal], Surroundings(box, proven, linear.leverage(box), only)
    sensed = box.take(devices.sensed, -1)
    return {
        device: DeviceBox(
            points[device], linear.droop[run], linear.stiffness[run],
            sensed[..., run], t[..., run], signal[..., devices.signal_runs[device]],
            around,
        )
        for device, run in devices.runs.items()
    }  # fmt: skip


def remainder_ranges(
    linear: Linearisation, box: Floats, proven: bool = False, only: tuple[int, int] | None = None
) -> Floats | None:
    """Low and high for each remainder. None if the box reaches where they are undefined."""
    at, found = linear.layout, np.empty_like(box[:, linear.layout.remainders])
    sigma, rho, _ = at.split(found)
    if not _edge_ranges(at.near_nu, at.far_nu, box[0], box[1], box[:, at.d], box[:, at.s], sigma, rho):
        return None
    _of_devices(linear, device_boxes(linear, box, proven, only), found)
    return found if np.isfinite(found).all() else None


def many_remainder_ranges(linear: Linearisation, boxes: Floats, taps_move: bool) -> Floats:
    """The same for many boxes, by side, box and row. NaN where there is none.

    Unless `taps_move`, the regulators stay on the rungs of the point.
    """
    at, devices = linear.layout, linear.point.model.devices
    found = np.zeros_like(boxes[..., at.remainders])
    sigma, rho, of_devices = at.split(found)
    _many_edge_ranges(at.near_nu, at.far_nu, boxes, boxes[..., at.d], boxes[..., at.s], sigma, rho)
    moving = [device for device in devices.runs if taps_move or device is not devices.stepped]
    if all(device.broadcasts for device in devices.runs):
        for device, own in device_boxes(linear, boxes).items():
            of_devices[..., devices.runs[device]] = device.remainder(own)
        return found
    for k in np.flatnonzero(np.isfinite(found).all(axis=(0, 2))).tolist():
        owns = device_boxes(linear, boxes[:, k])
        _of_devices(linear, {device: owns[device] for device in moving}, found[:, k])
    return found


def _of_devices(linear: Linearisation, boxes: dict[Device, DeviceBox], found: Floats) -> None:
    sigma, _, of_devices = linear.layout.split(found)
    for device, own in boxes.items():
        of_devices[:, linear.point.model.devices.runs[device]] = device.remainder(own)
        if isinstance(device, Stepped):
            for edge, shift in device.shifts(own):
                sigma[:, edge] += shift


def stray_flows(linear: Linearisation, box: Floats, edges: Ints) -> Floats:
    """For flow rows on these edges, how far a tap's other admittances can move them, in a proven box."""
    found, stepped = np.zeros(len(edges)), linear.point.model.devices.stepped
    if stepped and stepped.lossy:
        for edge, most in stepped.stray_flows(device_boxes(linear, box, proven=True)[stepped]):
            found[edges == edge] = most
    return found


@kernel
def _many_edge_ranges(
    near_nu: Ints, far_nu: Ints, boxes: Floats, d: Floats, s: Floats, sigma: Floats, rho: Floats
) -> None:
    for k in range(boxes.shape[1]):
        if not _edge_ranges(
            near_nu, far_nu, boxes[0, k], boxes[1, k], d[:, k], s[:, k], sigma[:, k], rho[:, k]
        ):
            rho[:, k] = np.nan


@kernel
def _edge_ranges(
    near_nu: Ints, far_nu: Ints, low: Floats, high: Floats, d: Floats, s: Floats, sigma: Floats, rho: Floats
) -> bool:
    for e in range(len(near_nu)):
        i, j = near_nu[e], far_nu[e]
        if not (low[i] > -0.99 and low[j] > -0.99):
            return False
        near_low, far_low = np.sqrt(1 + low[i]), np.sqrt(1 + low[j])
        near_high, far_high = np.sqrt(1 + high[i]), np.sqrt(1 + high[j])
        least, most = near_low * far_low, near_high * far_high
        d_low, d_high, s_low, s_high = d[0, e], d[1, e], s[0, e], s[1, e]
        if not (-s_low < 0.99 * least and s_high < 0.99 * least):
            return False
        # ρ grows with |d| and |s|, and falls with m.
        rho[0, e] = _rho(max(d_low, -d_high, 0.0), max(s_low, -s_high, 0.0), near_high + far_high, most)
        rho[1, e] = _rho(max(-d_low, d_high), max(-s_low, s_high), near_low + far_low, least)
        sigma[0, e], sigma[1, e] = _sigma_range(s_low, s_high, least, most)
    return True


@kernel
def sigma_ranges(s: Floats, m_product: Floats) -> Floats:
    """For any number of ranges of s and of M. NaN where s reaches beyond M."""
    found = np.full_like(s, np.nan)
    for k in range(s.shape[1]):
        if max(-s[0, k], s[1, k]) < m_product[0, k]:
            found[0, k], found[1, k] = _sigma_range(s[0, k], s[1, k], m_product[0, k], m_product[1, k])
    return found


@kernel
def _sigma_range(s_low: float, s_high: float, least: float, most: float) -> tuple[float, float]:
    """σ is odd in s, and monotone in M."""
    lowest = -max(_most_sigma(-s_high, -s_low, least), _most_sigma(-s_high, -s_low, most))
    return lowest, max(_most_sigma(s_low, s_high, least), _most_sigma(s_low, s_high, most))


@kernel
def _rho(d: float, s: float, m_sum: float, m_product: float) -> float:
    return float(d * d / (2 * m_sum * m_sum) + s * s / (m_product + np.sqrt(m_product * m_product - s * s)))


@kernel
def _most_sigma(s_low: float, s_high: float, m_product: float) -> float:
    """The largest s − asin(s/M): at an end, or at its one local maximum, s = √(M² − 1)."""
    peak = min(max(np.sqrt(max(m_product * m_product - 1, 0.0)), s_low), s_high)
    return float(max(s_low - np.arcsin(s_low / m_product), peak - np.arcsin(peak / m_product)))

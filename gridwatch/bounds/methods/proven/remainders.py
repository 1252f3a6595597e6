"""The ranges of the three remainders of `powerflow/linear.py`, over a box of states.

With m = √(1 + ν) at each end of an edge and M their product, the AC equations hold exactly when

    ρ = d² / (2·(m_near + m_far)²) + M − √(M² − s²),        σ = s − asin(s/M).

At a regulating node let t = q − k·(ν − ν_set), for any k > 0. Holding the voltage within the reactive
limits, with recovery, is exactly q = clamp(t, q_min, q_max), and so ν = ν_set + (q − t)/k. The third
remainder is how far that law departs from the linear model's straight line: Δq + droop·ν, or just ν
where the model holds the voltage. It is piecewise linear in t, so it is extreme at an end or a limit.
"""

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.powerflow.compiled import kernel
from gridwatch.powerflow.linear import Linearisation


class Controls:
    """The regulating nodes' law, about one operating point. Ranges have two rows: low and high."""

    def __init__(self, linear: Linearisation) -> None:
        point, nodes = linear.point, linear.point.model.pv_nodes
        self.nodes, self.stiffness = nodes, linear.stiffness
        self.q = point.response.imag[nodes]
        self._nu_set = (point.model.vm_set[nodes] / point.vm[nodes]) ** 2 - 1
        self._limits = np.stack([point.model.q_min[nodes], point.model.q_max[nodes]])
        self._t = self.q + self.stiffness * self._nu_set
        held = np.isinf(linear.droop)
        self._by_nu, self._by_q = np.where(held, 1.0, linear.droop), np.where(held, 0.0, 1.0)

    def nu_and_q(self, t_change: Floats) -> tuple[Floats, Floats]:
        """The ranges of ν and of the change in q that the law allows over this range of t."""
        nu, q = self._law(self._t + t_change)
        return nu[::-1], q

    def remainder(self, t_change: Floats) -> Floats:
        ends = self._t + t_change
        nu, q = self._law(np.concatenate([ends, np.clip(self._limits, ends[0], ends[1])]))
        values = self._by_nu * nu + self._by_q * q
        return np.stack([values.min(axis=0), values.max(axis=0)])

    def chord(self, t_change: Floats) -> Floats:
        """The droop that joins the two ends of the law over this range of t."""
        nu, q = (np.ptp(ranges, axis=0) for ranges in self.nu_and_q(t_change))
        droop: Floats = np.divide(q, nu, out=np.full(len(q), np.inf), where=nu > 1e-9)
        return droop

    def _law(self, t: Floats) -> tuple[Floats, Floats]:
        q = np.clip(t, self._limits[0], self._limits[1])
        return self._nu_set + (q - t) / self.stiffness, q - self.q


def remainder_ranges(linear: Linearisation, controls: Controls, box: Floats) -> Floats | None:
    """Low and high for all ρ, all σ and all controls. None if the box reaches where they are undefined."""
    at, circuit = linear.layout, linear.point.model.circuit
    found = np.empty((2, linear.remainder_count))
    if not _edge_ranges(circuit.near, circuit.far, at.d.start, at.s.start, box[0], box[1], found):
        return None
    if count := len(controls.nodes):
        found[:, -count:] = controls.remainder(box[:, at.t][:, :count])
    return found if np.isfinite(found).all() else None


@kernel
def _edge_ranges(near: Ints, far: Ints, d_at: int, s_at: int, low: Floats, high: Floats, out: Floats) -> bool:
    for e in range(len(near)):
        i, j = 2 * near[e] + 1, 2 * far[e] + 1
        if not (low[i] > -0.99 and low[j] > -0.99):
            return False
        near_low, far_low = np.sqrt(1 + low[i]), np.sqrt(1 + low[j])
        near_high, far_high = np.sqrt(1 + high[i]), np.sqrt(1 + high[j])
        least, most = near_low * far_low, near_high * far_high
        d_low, d_high, s_low, s_high = low[d_at + e], high[d_at + e], low[s_at + e], high[s_at + e]
        if not (-s_low < 0.99 * least and s_high < 0.99 * least):
            return False
        # ρ grows with |d| and |s|, and falls with m.
        out[0, e] = _rho(max(d_low, -d_high, 0.0), max(s_low, -s_high, 0.0), near_high + far_high, most)
        out[1, e] = _rho(max(-d_low, d_high), max(-s_low, s_high), near_low + far_low, least)
        # σ is odd in s, and monotone in M.
        sigma = len(near) + e
        out[0, sigma] = -max(_most_sigma(-s_high, -s_low, least), _most_sigma(-s_high, -s_low, most))
        out[1, sigma] = max(_most_sigma(s_low, s_high, least), _most_sigma(s_low, s_high, most))
    return True


@kernel
def _rho(d: float, s: float, m_sum: float, m_product: float) -> float:
    return float(d * d / (2 * m_sum * m_sum) + s * s / (m_product + np.sqrt(m_product * m_product - s * s)))


@kernel
def _most_sigma(s_low: float, s_high: float, m_product: float) -> float:
    """The largest s − asin(s/M): at an end, or at its one local maximum, s = √(M² − 1)."""
    peak = min(max(np.sqrt(max(m_product * m_product - 1, 0.0)), s_low), s_high)
    return float(max(s_low - np.arcsin(s_low / m_product), peak - np.arcsin(peak / m_product)))

"""How remainders move the coordinates on a feeder, in linear time.

Everything beyond an edge draws a·ν_far + D at its far node, D being due to the remainders out there.
That node's balance gives the edge's d and s as linear functions of four *sources*: ν_near, Re D, Im D
and the edge's own ρ. One sweep towards the source adds up intervals for D, and one back gives those
for ν. On a tree σ moves nothing but angles.

A device's output that is folded into its node adds its droop to a and its remainder to D. The bordered
outputs are left out of the sweeps, and their effects added afterwards.
"""

from functools import cached_property

import numpy as np

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.bounds.proof.intervals import product, scaled
from gridwatch.powerflow.compiled import kernel
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.quantities import Readout


class FeederForm:
    def __init__(self, linear: Linearisation, readout: Readout) -> None:
        self._linear, self._model, self._flows = linear, linear.point.model, readout.flows
        circuit, powers = self._model.circuit, linear.powers
        # By edge, the slopes of d, s, and the active and reactive power drawn at the near end, by source.
        self._slopes = np.zeros((len(circuit.near), 4, 4))
        _eliminate(circuit.near, circuit.far, powers.node.copy(), powers.near, powers.far, self._slopes)

    def tracked(self, remainders: Floats) -> Floats:
        return self._ranges(remainders, 0)

    def coordinates(self, remainders: Floats) -> Floats:
        return self._ranges(remainders, len(self._flows.edge))

    def _ranges(self, remainders: Floats, flow_rows: int) -> Floats:
        at, circuit, devices = self._model.layout, self._model.circuit, self._model.devices
        found, drawn = np.zeros((2, at.size + flow_rows)), np.zeros((2, circuit.size, 2))
        sigma, rho, of_devices = at.split(remainders)
        if len(folded := self._linear.folded):
            found[:, at.output][:, folded] = of_devices[:, folded]
            drawn -= product(devices.injecting, found[:, at.output])[::-1].reshape(drawn.shape)
        sources, flows = np.empty((len(circuit.near), 2, 4)), self._flows
        moved = found[:, at.theta], found[:, at.nu], found[:, at.d], found[:, at.s]
        _sweep(circuit.near, circuit.far, self._slopes, sigma, rho, sources, drawn, *moved)
        found[:, at.imbalance] = drawn[:, circuit.leaders, 0]
        if flow_rows:
            _add_flows(flows.edge, flows.columns, flows.weights, self._slopes, sources, at.size, found)
            found[:, at.rho] = rho
            found[:, at.p], found[:, at.q] = drawn[:, circuit.slack_nodes].transpose(2, 0, 1)
        if devices.runs:
            self._add_devices(of_devices, found)
        return found

    def _add_devices(self, remainders: Floats, found: Floats) -> None:
        linear, at, sensed = self._linear, self._model.layout, self._model.devices.sensed
        folded, bordered, output = linear.folded, linear.bordered, found[:, at.output]
        output[:, folded] += scaled(found[:, sensed[folded]], -linear.droop[folded])
        sources = np.hstack([remainders[:, bordered], found[:, sensed[bordered]]])
        found[:, sensed[bordered]] = 0  # `_border` has them whole
        found[:, at.t] = output + scaled(found[:, sensed], -linear.stiffness)
        if len(bordered):
            found += product(self._border[: found.shape[1]], sources)

    @cached_property
    def _border(self) -> Floats:
        """For all coordinates. What cancels in an output's x and t does so before ranges are taken."""
        linear, at, sensed = self._linear, self._model.layout, self._model.devices.sensed
        border = self._flows.extend(linear.border)
        rows, first = np.unique(sensed[linear.bordered], return_index=True)
        border[rows, len(linear.bordered) + first] += 1
        border[at.t] = border[at.output] - linear.stiffness[:, None] * border[sensed]
        return border


@kernel
def _eliminate(
    near: Ints, far: Ints, draw: Complexes, h_near: Complexes, h_far: Complexes, slopes: Floats
) -> None:
    """`draw` starts as each node's power, which is its slope by ν with d = s = 0, and gathers a."""
    for e in range(len(near) - 1, -1, -1):
        total, h = draw[far[e]], h_far[e]
        by_d, by_s = total - h / 2, 1j * h
        determinant = by_d.real * by_s.imag - by_d.imag * by_s.real
        for source, cause in enumerate((total, 1 + 0j, 1j, -h)):  # by_d·d + by_s·s + cause = 0
            d = (by_s.real * cause.imag - by_s.imag * cause.real) / determinant
            s = (by_d.imag * cause.real - by_d.real * cause.imag) / determinant
            drawn = h_near[e] * (d / 2 - 1j * s - (1.0 if source == 3 else 0.0))
            slopes[e, 0, source], slopes[e, 1, source] = d, s
            if source == 0:
                draw[near[e]] += drawn
            else:
                slopes[e, 2, source], slopes[e, 3, source] = drawn.real, drawn.imag


@kernel
def _span(weights: tuple[float, float, float, float], sources: Floats, e: int) -> tuple[float, float]:
    low, high = 0.0, 0.0
    for source in range(4):
        weight = weights[source]
        low += weight * sources[e, 1 if weight < 0 else 0, source]
        high += weight * sources[e, 0 if weight < 0 else 1, source]
    return low, high


@kernel
def _row(slopes: Floats, e: int, row: int, more_nu: float) -> tuple[float, float, float, float]:
    return slopes[e, row, 0] + more_nu, slopes[e, row, 1], slopes[e, row, 2], slopes[e, row, 3]


@kernel
def _sweep(
    near: Ints, far: Ints, slopes: Floats, sigma: Floats, rho: Floats, sources: Floats, drawn: Floats,
    theta: Floats, nu: Floats, d: Floats, s: Floats,
) -> None:  # fmt: skip
    for e in range(len(near) - 1, -1, -1):
        for end in range(2):
            sources[e, end, 0], sources[e, end, 3] = 0.0, rho[end, e]
            sources[e, end, 1], sources[e, end, 2] = drawn[end, far[e], 0], drawn[end, far[e], 1]
        for part in range(2):
            low, high = _span(_row(slopes, e, 2 + part, 0.0), sources, e)
            drawn[0, near[e], part] += low
            drawn[1, near[e], part] += high
    for e in range(len(near)):
        i, j = near[e], far[e]
        sources[e, 0, 0], sources[e, 1, 0] = nu[0, i], nu[1, i]
        nu[0, j], nu[1, j] = _span(_row(slopes, e, 0, 1.0), sources, e)
        d[0, e], d[1, e] = _span(_row(slopes, e, 0, 0.0), sources, e)
        s[0, e], s[1, e] = _span(_row(slopes, e, 1, 0.0), sources, e)
        for end in range(2):
            theta[end, j] = theta[end, i] + s[end, e] - sigma[1 - end, e]


@kernel
def _add_flows(
    edge: Ints, columns: Ints, weights: Floats, slopes: Floats, sources: Floats, first: int, found: Floats
) -> None:
    for r in range(len(edge)):
        e, by_nu, by_d, by_s = edge[r], weights[r, 0], weights[r, 1], weights[r, 2]
        if e < 0:
            ends = by_nu * found[0, columns[r, 0]], by_nu * found[1, columns[r, 0]]
            found[0, first + r], found[1, first + r] = min(ends[0], ends[1]), max(ends[0], ends[1])
            continue
        by_source = (
            by_d * slopes[e, 0, 0] + by_s * slopes[e, 1, 0] + by_nu,
            by_d * slopes[e, 0, 1] + by_s * slopes[e, 1, 1],
            by_d * slopes[e, 0, 2] + by_s * slopes[e, 1, 2],
            by_d * slopes[e, 0, 3] + by_s * slopes[e, 1, 3] + weights[r, 3],
        )
        found[0, first + r], found[1, first + r] = _span(by_source, sources, e)

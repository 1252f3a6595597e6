"""The many small remainders of a large grid, of edges and folded outputs. Their columns are never stored.

The midpoints act through one solution. For the radii, |K|·cover is added up column by column, with a cover
a little above the radii. It serves until a radius outgrows it, and then only that column is solved again.
"""

import numpy as np

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.bounds.proof.intervals import OUTWARD
from gridwatch.compiled import long_kernel, on_all_cores
from gridwatch.powerflow.layout import NU, THETA
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.quantities import FlowRows

# How far a cover is above its radius: for the remainders that matter most, and at most for the others.
_LEAST_ROOM, _FIRST_ROOM, _LATER_ROOM = 0.02, 0.03, 0.3
_LOOSE = 1.15
_WIDTH, _MOST_PARTS = 64, 8  # the parts do not depend on the machine, so neither does the rounding


class Tail:
    def __init__(self, linear: Linearisation, remainders: Ints, weights: Floats, grows: bool) -> None:
        """`weights` say how much a unit of each remainder matters. In a hard proof the tail `grows`."""
        self._grows = grows
        self._linear, self.remainders, self._weights = linear, remainders, weights[remainders]
        # The way in which each lowers the voltages: a σ does not, a ρ draws power, and an output injects it.
        self._lowering = np.array([0, 1, -1]).take(remainders // len(linear.layout.near_nu), mode="clip")
        self._ranges, self._states = np.zeros((2, len(remainders))), linear.blank(2)
        # An edge's P and Q are the two parts of this direction times d/2 − j·s.
        self._directions = np.exp(1j * np.angle(linear.powers.near))
        self._cover = np.zeros(len(remainders))
        self._sizes = np.zeros(linear.layout.size + 2 * len(self._directions))  # the state's, all P and all Q

    def effect(self, remainders: Floats, flows: FlowRows | None, rough: bool = False) -> Floats:
        """Low and high, for the state and then these rows.

        A `rough` answer moves them all at once, so as to lower the voltages.
        """
        linear, own = self._linear, remainders[:, self.remainders]
        middle, radius = (own[0] + own[1]) / 2, (own[1] - own[0]) / 2
        if not np.array_equal(own, self._ranges):
            causes = [linear.joint_cause(self.remainders, each) for each in (middle, radius * self._lowering)]
            self._ranges, self._states = own, linear.respond_with_t(np.hstack(causes))
        shift, reach = (self._states if flows is None else flows.extend(self._states)).T
        if not rough:
            self._grow(radius)
            reach = self._reach(flows)
        return np.asarray(shift + np.abs(reach) * OUTWARD)

    def refit(self, remainders: Floats) -> None:
        """Start again if the cover has become loose."""
        radius = np.ptp(remainders[:, self.remainders], axis=0) / 2
        if self._weights @ self._cover > _LOOSE * (self._weights @ radius):
            self._cover, self._sizes = radius, self._summed(self.remainders, radius)

    def _reach(self, flows: FlowRows | None) -> Floats:
        sizes, powers = np.split(self._sizes, [self._linear.layout.size])
        reach = self._linear.reach(sizes)
        if flows is None or not len(flows.edge):
            return reach
        by_part = np.abs(flows.weights) * sizes[flows.columns]
        turned = (2 * flows.weights[:, 1] + 1j * flows.weights[:, 2]).conj() * self._directions[flows.edge]
        p, q = powers.reshape(2, -1)[:, flows.edge]
        across = np.minimum(by_part[:, 1] + by_part[:, 2], np.abs(turned.real) * p + np.abs(turned.imag) * q)
        of_devices = (np.abs(flows.weights) * (reach - sizes)[flows.columns]).sum(axis=1)
        return np.append(reach, by_part[:, 0] + across + by_part[:, 3] + of_devices)

    def _grow(self, radius: Floats) -> None:
        beyond = np.flatnonzero(~(radius <= self._cover))
        if len(beyond):
            room = _LEAST_ROOM * (radius + (self._weights @ radius) / len(radius) / self._weights)
            most = radius * np.where(self._grows | (self._cover > 0), _LATER_ROOM, _FIRST_ROOM)
            cover = (radius + np.minimum(room, most))[beyond]
            self._sizes += self._summed(self.remainders[beyond], cover - self._cover[beyond])
            self._cover[beyond] = cover

    def _summed(self, remainders: Ints, amounts: Floats) -> Floats:
        """The sizes of these remainders' effects on the network itself, added up by row."""
        parts = np.array_split(
            np.arange(len(remainders)), min(_MOST_PARTS, 1 + len(remainders) // (4 * _WIDTH))
        )
        return np.asarray(
            np.sum(on_all_cores(lambda own: self._part(remainders[own], amounts[own]), parts), axis=0)
        )

    def _part(self, remainders: Ints, amounts: Floats) -> Floats:
        linear, at, circuit = self._linear, self._linear.layout, self._linear.point.model.circuit
        found, memory = np.zeros_like(self._sizes), np.empty(at.nodes.stop * _WIDTH)
        devices, column_of_edge = linear.point.model.devices, np.full(len(circuit.near), -1)
        own = np.zeros(at.remainders.stop - at.remainders.start)
        own[remainders] = amounts
        _, found[at.rho], found[at.output] = at.split(own)
        edges = circuit.near, circuit.far, self._directions, column_of_edge
        sums = found[at.nodes], found[at.d], found[at.s], found[at.size :].reshape(2, -1)
        for first in range(0, len(remainders), _WIDTH):
            which, sizes = remainders[first : first + _WIDTH], amounts[first : first + _WIDTH]
            x = memory[: at.nodes.stop * len(which)].reshape(-1, 2, len(which))
            x.fill(0)
            linear.draw(which, sizes, np.arange(len(which)), x)
            columns = np.flatnonzero(which >= 2 * len(circuit.near))
            outputs = which[columns] - 2 * len(circuit.near)
            power = devices.direction[outputs] * sizes[columns]
            x[devices.nodes[outputs], :, columns] = power.view(float).reshape(-1, 2)
            for rows, values in zip((at.p, at.q, at.imbalance), linear.respond_at_nodes(x), strict=True):
                found[rows] += np.abs(values, out=values) @ np.ones(len(which))
            sigmas = which[which < len(circuit.near)]  # they come first
            column_of_edge[sigmas] = np.arange(len(sigmas))
            _add_sizes(x, *edges, sizes, *sums)
            column_of_edge[sigmas] = -1
        return found


@long_kernel
def _add_sizes(
    x: Floats, near: Ints, far: Ints, directions: Complexes, column_of_edge: Ints, sigma: Floats,
    nodes: Floats, d: Floats, s: Floats, powers: Floats,
) -> None:  # fmt: skip
    """An edge's s includes its own σ, if one of the columns is for that."""
    width = x.shape[2]
    for i in range(len(x)):
        theta, nu = 0.0, 0.0
        for column in range(width):
            theta += abs(x[i, THETA, column])
            nu += abs(x[i, NU, column])
        nodes[2 * i + THETA] += theta
        nodes[2 * i + NU] += nu
    shift = np.zeros(width)
    for e in range(len(near)):
        i, j, own, cos, sin = near[e], far[e], column_of_edge[e], directions[e].real, directions[e].imag
        of_d, of_s, of_p, of_q = 0.0, 0.0, 0.0, 0.0
        shift[own] = sigma[own] * (own >= 0)
        for column in range(width):
            half = (x[j, NU, column] - x[i, NU, column]) / 2
            across = x[j, THETA, column] - x[i, THETA, column] + shift[column]
            of_d, of_s = of_d + abs(half), of_s + abs(across)
            of_p, of_q = of_p + abs(cos * half + sin * across), of_q + abs(sin * half - cos * across)
        shift[own] = 0.0
        d[e] += 2 * of_d
        s[e] += of_s
        powers[0, e] += of_p
        powers[1, e] += of_q

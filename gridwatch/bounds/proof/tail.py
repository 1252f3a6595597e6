"""The many edges of a large grid whose remainders are small. Their columns of K are never stored.

The midpoints act through one solution. For the radii, |K|·cover is added up column by column, with a cover
a little above the radii. It serves until a radius outgrows it, and then only that column is solved again.
"""

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.proof.intervals import OUTWARD
from gridwatch.compiled import kernel
from gridwatch.powerflow.layout import NU, THETA
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.quantities import FlowRows

# How far a cover is above its radius: for the remainders that matter most, and at most for the others.
_LEAST_ROOM, _FIRST_ROOM, _LATER_ROOM = 0.02, 0.06, 0.3
_LOOSE = 1.15
_WIDTH = 32


class Tail:
    def __init__(self, linear: Linearisation, remainders: Ints, weights: Floats) -> None:
        """`weights` say, for all the edges' remainders, how much a unit of each matters."""
        self._linear, self.remainders, self._weights = linear, remainders, weights[remainders]
        self._cover, self._reach = np.zeros(len(remainders)), np.zeros(linear.layout.size)
        self._rho = slice(int(remainders.searchsorted(len(linear.layout.near_nu))), None)
        self._ranges, self._states = np.zeros((2, len(remainders))), linear.blank(2)

    def effect(self, remainders: Floats, flows: FlowRows | None, rough: bool = False) -> Floats:
        """Low and high, for the state and then these rows.

        A `rough` answer moves every ρ at once, and no σ. The voltages feel little else.
        """
        linear, own = self._linear, remainders[:, self.remainders]
        middle, radius, rho = (own[0] + own[1]) / 2, (own[1] - own[0]) / 2, self.remainders[self._rho]
        if not np.array_equal(own, self._ranges):
            causes = linear.edge_cause(self.remainders, middle), linear.edge_cause(rho, radius[self._rho])
            self._ranges, self._states = own, linear.respond_with_t(np.hstack(causes))
        shift, reach = (self._states if flows is None else flows.extend(self._states)).T
        if not rough:
            self._grow(radius)
            reach = self._reach
            if flows is not None:
                reach = np.append(reach, (np.abs(flows.weights) * reach[flows.columns]).sum(axis=1))
        return np.asarray(shift + np.abs(reach) * OUTWARD)

    def refit(self, remainders: Floats) -> None:
        """Start again if the cover has become loose."""
        radius = np.ptp(remainders[:, self.remainders], axis=0) / 2
        if self._weights @ self._cover > _LOOSE * (self._weights @ radius):
            self._cover[:], self._reach[:] = radius, self._linear.reach(self._summed(self.remainders, radius))

    def _grow(self, radius: Floats) -> None:
        beyond = np.flatnonzero(~(radius <= self._cover))
        if len(beyond):
            room = _LEAST_ROOM * (radius + (self._weights @ radius) / len(radius) / self._weights)
            most = radius * np.where(self._cover > 0, _LATER_ROOM, _FIRST_ROOM)
            cover = (radius + np.minimum(room, most))[beyond]
            self._reach += self._linear.reach(
                self._summed(self.remainders[beyond], cover - self._cover[beyond])
            )
            self._cover[beyond] = cover

    def _summed(self, remainders: Ints, amounts: Floats) -> Floats:
        """The sizes of these remainders' effects on the network itself, added up by row of the state."""
        linear, at, circuit = self._linear, self._linear.layout, self._linear.point.model.circuit
        found, memory = np.zeros(at.size), np.empty(at.nodes.stop * _WIDTH)
        rho = remainders >= len(circuit.near)
        found[at.remainders][remainders[rho]] = amounts[rho]
        sigma_column = np.full(len(circuit.near), -1)
        for first in range(0, len(remainders), _WIDTH):
            which, sizes = remainders[first : first + _WIDTH], amounts[first : first + _WIDTH]
            x = memory[: at.nodes.stop * len(which)].reshape(-1, 2, len(which))
            x.fill(0)
            linear.draw(which, sizes, np.arange(len(which)), x)
            for rows, values in zip((at.p, at.q, at.imbalance), linear.respond_at_nodes(x), strict=True):
                found[rows] += np.abs(values).sum(axis=1)
            sigmas = which[which < len(circuit.near)]  # they come first
            sigma_column[sigmas] = np.arange(len(sigmas))
            _add_sizes(
                x, circuit.near, circuit.far, sigma_column, sizes, found[at.nodes], found[at.d], found[at.s]
            )
            sigma_column[sigmas] = -1
        return found


@kernel
def _add_sizes(
    x: Floats, near: Ints, far: Ints, sigma_column: Ints, sigma: Floats, nodes: Floats, d: Floats, s: Floats
) -> None:
    width = x.shape[2]
    for i in range(len(x)):
        theta, nu = 0.0, 0.0
        for column in range(width):
            theta += abs(x[i, THETA, column])
            nu += abs(x[i, NU, column])
        nodes[2 * i + THETA] += theta
        nodes[2 * i + NU] += nu
    for e in range(len(near)):
        i, j, own, across, rise = near[e], far[e], sigma_column[e], 0.0, 0.0
        for column in range(width):
            across += abs(x[j, THETA, column] - x[i, THETA, column])
            rise += abs(x[j, NU, column] - x[i, NU, column])
        if own >= 0:  # an edge's s includes its own σ
            angle = x[j, THETA, own] - x[i, THETA, own]
            across += abs(angle + sigma[own]) - abs(angle) * (1 - 1e-14)
        s[e] += across
        d[e] += rise

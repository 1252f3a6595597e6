"""The rows of a state: where each variable of the linear model is kept."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy.sparse import csc_array

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.network.circuit import Circuit
from gridwatch.powerflow.regulators import Winding

THETA, NU = 0, 1  # a node's two rows, in `by_node`. In a cause they hold its ΔP and ΔQ


class Layout:
    """p and q run over the slack nodes and then the PV nodes, whose q are also the first of the outputs.

    The signals are the same in a cause and in its effect. The first of them are the slack nodes' Δ|V|².
    The edge of a winding ends behind its ideal transformer, whose ν has an `inner` row.
    """

    def __init__(
        self,
        circuit: Circuit,
        pv_nodes: int = 0,
        outputs: int = 0,
        signals: int = 0,
        windings: Sequence[Winding] = (),
        compensated: int = 0,
    ) -> None:
        edges, slack = len(circuit.near), len(circuit.slack_nodes)
        counts = 2 * circuit.size, edges, edges, edges, outputs, slack + pv_nodes, slack, outputs
        runs = [slice(*ends) for ends in pairwise(accumulate([0, *counts, len(circuit.leaders)]))]
        self.nodes, self.d, self.s, self.rho, self.t, self.p, slack_q, self.output, self.imbalance = runs
        self.theta, self.nu = slice(THETA, self.nodes.stop, 2), slice(NU, self.nodes.stop, 2)
        self.q = slice(slack_q.start, slack_q.stop + pv_nodes)
        self.near_nu, self.far_nu = self.nu_rows(circuit.near), self.nu_rows(circuit.far)
        self.remainders = slice(self.s.start, self.t.stop)  # in a cause: all σ, all ρ, and the devices'
        last = accumulate([self.imbalance.stop, len(windings), compensated, signals])
        self.inner, self.compensated, self.signal = (slice(*ends) for ends in pairwise(last))
        self.size: int = self.signal.stop
        self.outer_nu = self.nu_rows(np.array([winding.node for winding in windings], np.int64))
        self.inner_edges = np.array([winding.edge for winding in windings], np.int64)
        self.inner_way = np.where(self.far_nu[self.inner_edges] == self.outer_nu, 1.0, -1.0)  # its sign in d
        for ends, own in ((self.far_nu, self.inner_way > 0), (self.near_nu, self.inner_way < 0)):
            ends[self.inner_edges[own]] = self.inner.start + np.flatnonzero(own)
        self.outputs_of: dict[object, Ints] = {}  # by device, its rows. `Devices` fills in both
        self.signals_of: dict[object, Ints] = {}

    def rows(self, run: slice) -> Ints:
        return np.arange(*run.indices(self.size))

    def theta_rows(self, nodes: Ints) -> Ints:
        return 2 * nodes + THETA

    def nu_rows(self, nodes: Ints) -> Ints:
        return 2 * nodes + NU

    def power_rows(self, nodes: Ints) -> Ints:
        """Both rows of each node in turn, like the parts of complex numbers."""
        return (2 * nodes[:, None] + (THETA, NU)).ravel()

    def by_node(self, state: Floats) -> Floats:
        """A view of the nodes' rows, by node, then THETA or NU, then column."""
        return state[self.nodes].reshape(self.nodes.stop // 2, 2, state.shape[1])

    def split(self, remainders: Floats) -> tuple[Floats, Floats, Floats]:
        """Views of σ, ρ and the devices' part, of ranges that run over the remainders."""
        edges = len(self.near_nu)
        return remainders[..., :edges], remainders[..., edges : 2 * edges], remainders[..., 2 * edges :]

    def most_rho(self, box: Floats, edges: Ints) -> Floats:
        """A simple bound on these edges' ρ, from the ranges of their ν, d and s."""
        least = 1 + np.minimum(box[0, self.near_nu[edges]], box[0, self.far_nu[edges]])
        d, s = (np.abs(box[:, run.start + edges]).max(axis=0) for run in (self.d, self.s))
        return np.asarray(d * d / (8 * least) + s * s / (least + np.sqrt(least * least - s * s)))

    def injecting(self, nodes: Ints, powers: Complexes, columns: Ints, width: int) -> csc_array[np.float64]:
        """The nodes' rows of `width` causes. Each of these columns, in order, injects a power at a node."""
        rows = self.power_rows(nodes)
        starts = 2 * np.searchsorted(columns, np.arange(width + 1))
        return csc_array((powers.astype(complex).view(np.float64), rows, starts), (self.nodes.stop, width))

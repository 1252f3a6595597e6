"""A tighter range for σ, on the edges where it is largest.

σ is about s·ν, with ν the mean of the edge's ends. A box lets each take its extremes alone, but the same
load that raises s lowers ν. Bounds on s + κ·ν and s − κ·ν cut off the corners that are never reached.
"""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.proof.intervals import common
from gridwatch.bounds.proof.remainders import sigma_ranges
from gridwatch.powerflow.layout import Layout
from gridwatch.powerflow.quantities import FlowRows

_MOST_EDGES, _SLICES = 1024, 12


class Diagonals:
    def __init__(self, at: Layout, box: Floats, remainders: Floats) -> None:
        """For boxes and remainders of about these sizes. Any edges and any κ are sound."""
        order = np.argsort(-np.ptp(at.split(remainders)[0], axis=0), kind="stable")
        self._at = at
        self._edges = edges = order[~np.isin(order, at.inner_edges)][:_MOST_EDGES]  # a tap adds to σ
        self._kappa = np.ptp(box[:, at.s][:, edges], axis=0) / (np.ptp(self._mean(box), axis=0) + 1e-6)
        columns = np.column_stack([at.near_nu[edges], *(run.start + edges for run in (at.d, at.s, at.rho))])
        weights = np.outer(np.append(self._kappa, -self._kappa), [1, 0.5, 0, 0]) + np.array([0, 0, 1, 0])
        self.rows = FlowRows(np.tile(columns, (2, 1)), weights, np.tile(edges, 2))

    def narrow(self, remainders: Floats, box: Floats) -> None:
        """In place. The box ends with the `rows`. They give each slice of ν its own range of s."""
        at, edges = self._at, self._edges
        mean = self._mean(box)
        cuts = np.linspace(mean[0], mean[1], _SLICES + 1)
        nu, (plus, minus) = np.stack([cuts[:-1], cuts[1:]]), np.split(box[:, None, at.size :], 2, axis=2)
        s = common(box[:, None, at.s][..., edges], plus - self._kappa * nu[::-1])
        s = common(s, minus + self._kappa * nu)
        d = np.abs(box[:, at.d][:, edges]).max(axis=0)
        m_product = np.stack([np.sqrt((1 + nu[0]) ** 2 - d**2 / 4), 1 + nu[1]])
        low, high = sigma_ranges(s.reshape(2, -1), m_product.reshape(2, -1)).reshape(s.shape)
        sigma = at.split(remainders)[0]
        sigma[0, edges] = np.fmax(sigma[0, edges], low.min(axis=0))
        sigma[1, edges] = np.fmin(sigma[1, edges], high.max(axis=0))

    def _mean(self, box: Floats) -> Floats:
        return np.asarray((box[:, self._at.near_nu[self._edges]] + box[:, self._at.far_nu[self._edges]]) / 2)

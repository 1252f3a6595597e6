"""Outages as injections into the whole grid.

Losing a branch is the same as injecting, at each of its ends, the power that the branch takes there. Those
powers are exactly linear in the state, S⁰ + F·y. With U the response to the injections z, a state y of the
whole grid becomes y + U·z, where

    z = S⁰ + F·(y + U·z),        and so        z = (I − F·U)⁻¹·(S⁰ + F·y).

At an end that loses its supply nothing is injected. The part beyond stays in the model as a ghost, which
draws on the injection at the other end, and so cannot be felt in the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.outages.cuts import Cut
from gridwatch.powerflow.branch_ends import flow_weights
from gridwatch.powerflow.layout import NU, THETA
from gridwatch.powerflow.linear import Linearisation

# Of one branch's four injections, P and Q at its from and its to end: what passes through it, and what it
# loses. Taken so, the large response to the one does not hide that its two ends cancel.
_THROUGH_AND_LOST = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [-1, 0, 1, 0], [0, -1, 0, 1]], float)


class Cancellation(NamedTuple):
    """Of many outages, which are the first axis. z = constant + weights·y[rows]."""

    effects: Floats  # U, transposed: by injection and row of the state
    constant: Floats
    weights: Floats
    rows: Ints
    growth: Floats  # by how much a relative error in U can grow. It is infinite if I − F·U is singular

    def only(self, outages: Ints) -> "Cancellation":
        return Cancellation._make(part[outages] for part in self)

    def injections(self, states: Floats) -> Floats:
        return np.asarray(self.constant + times(self.weights, np.take_along_axis(states, self.rows, 1)))


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.matmul(matrices, vectors[..., None])[..., 0])


def cancellation(linear: Linearisation, cuts: Sequence[Cut]) -> Cancellation:
    point, at, circuit = linear.point, linear.layout, linear.point.circuit
    count, most = len(cuts), max(1, *(len(cut.branches) for cut in cuts))
    branch, kept = np.zeros((count, most), np.int64), np.zeros((count, most, 2), bool)
    ends = np.column_stack([circuit.from_node, circuit.to_node])
    for k, cut in enumerate(cuts):
        branch[k, : len(cut.branches)], kept[k, : len(cut.branches)] = (
            cut.branches,
            ~cut.dead[ends[cut.branches]],
        )
    own, edge = ends[branch].clip(0), circuit.edge_of_branch[branch].clip(0)
    voltage = (point.vm * np.exp(1j * point.va))[own]
    y_own = np.stack([circuit.y_ff[branch], circuit.y_tt[branch]], axis=-1).conj() * kept
    y_other = np.stack([circuit.y_ft[branch], circuit.y_tf[branch]], axis=-1).conj() * kept
    transfer = y_other * voltage * voltage[..., ::-1].conj()
    power = y_own * np.abs(voltage) ** 2 + transfer
    by_end = flow_weights(power, transfer, own != circuit.near[edge][..., None])
    rows = np.stack([at.near_nu[edge], *(run.start + edge for run in (at.d, at.s, at.rho))], axis=-1)

    size, rows = 4 * most, rows.reshape(count, -1)
    flows, basis = np.zeros((2, count, size, size))
    for b, both in enumerate(np.all(kept, axis=2).T):
        block = np.s_[:, 4 * b : 4 * b + 4, 4 * b : 4 * b + 4]
        flows[block] = np.stack([by_end[:, b].real, by_end[:, b].imag], axis=2).reshape(count, 4, 4)
        basis[block] = np.where(both[:, None, None], _THROUGH_AND_LOST, np.eye(4))

    causes = linear.blank(count * size)
    for part in (THETA, NU):
        at.by_node(causes)[own.ravel(), part, 2 * np.arange(own.size) + part] = kept.ravel()
    effects = basis.transpose(0, 2, 1) @ linear.respond_with_t(causes).T.reshape(count, size, at.size)
    feedback = flows @ np.take_along_axis(effects, rows[:, None], 2).transpose(0, 2, 1)
    system = np.nan_to_num(basis - feedback)
    regular = (np.abs(np.linalg.det(system)) > 1e-200) & np.isfinite(feedback).all(axis=(1, 2))
    inverse = np.linalg.inv(np.where(regular[:, None, None], system, basis))
    growth = np.where(regular, 1 + _norm(inverse) * _norm(feedback), np.inf)
    constant = times(inverse, power.reshape(count, -1).view(np.float64))
    return Cancellation(effects, constant, inverse @ flows, rows, growth)


def _norm(matrices: Floats) -> Floats:
    return np.asarray(np.abs(matrices).sum(axis=2).max(axis=1))

"""The mismatch of the power flow as a function of bounded unknowns, and its first two derivatives.

The unknowns are, in this order, each node's angle θ, voltage v and regulated reactive output q, then the
balancing powers: each island's imbalance, and the output of each reference after its island's first.
The complementarity conditions leave a regulating node three regimes, each of which is a box:

    holding (0): v = v_set, q_min ≤ q ≤ q_max      +1: q = q_max, v ≤ v_set      −1: q = q_min, v ≥ v_set
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.powerflow.model import Model
from gridwatch.powerflow.point import OperatingPoint

# At v = 0 a node takes no power whatever its current, which would pass for a solution.
_LOWEST_VOLTAGE = 0.1


class Equations:
    def __init__(self, model: Model, injection: Complexes, voltage_limits: tuple[Floats, Floats]) -> None:
        self.model, self.injection = model, injection
        circuit, size = model.circuit, model.circuit.size
        self.va, self.vm, self.q = (slice(first * size, (first + 1) * size) for first in range(3))
        self._vm_min = np.fmin(np.maximum(voltage_limits[0], _LOWEST_VOLTAGE), model.vm_set)
        self._vm_max = np.fmax(voltage_limits[1], model.vm_set)
        self._admittance = sparse.coo_array(circuit.admittance)

        nodes, further = np.arange(size), np.setdiff1d(circuit.slack_nodes, circuit.leaders)
        balancing = 3 * size + np.r_[circuit.island, len(circuit.leaders) + np.arange(len(further))]
        self.count = 3 * size + len(circuit.leaders) + len(further)
        self._supply = sparse.csc_array(
            (
                np.r_[np.ones(size), model.participation, np.ones(len(further))],
                (np.r_[size + nodes, nodes, further], np.r_[2 * size + nodes, balancing]),
            ),
            shape=(2 * size, self.count),
        )

    def box(self, regime: Ints, x: Floats, reactive_limits: bool = True) -> tuple[Floats, Floats]:
        """The bounds on the unknowns in these regimes. The references' angles stay as in `x`."""
        model, references = self.model, self.model.circuit.slack_nodes
        lower, upper = np.full(self.count, -np.inf), np.full(self.count, np.inf)
        lower[references] = upper[references] = x[references]
        controlled = np.isin(np.arange(len(regime)), model.controlled)
        lower[self.vm] = np.where(controlled & (regime <= 0), model.vm_set, self._vm_min)
        upper[self.vm] = np.where(controlled & (regime >= 0), model.vm_set, self._vm_max)
        q_min, q_max = (model.q_min, model.q_max) if reactive_limits else (-np.inf, np.inf)
        lower[self.q] = np.where(controlled, np.where(regime > 0, q_max, q_min), 0)
        upper[self.q] = np.where(controlled, np.where(regime < 0, q_min, q_max), 0)
        return lower, upper

    def mismatch(self, x: Floats) -> Floats:
        """Active, then reactive: the power that each node would need, for `x` to be a solution."""
        voltage = x[self.vm] * np.exp(1j * x[self.va])
        lacking = voltage * (self.model.circuit.admittance @ voltage).conj() - self.injection
        return np.asarray(np.concatenate([lacking.real, lacking.imag]) - self._supply @ x)

    def _terms(self, x: Floats) -> tuple[Ints, Ints, Complexes]:
        """Node i takes the sum over j of Vᵢ·conj(Yᵢⱼ·Vⱼ)."""
        voltage, (i, j) = x[self.vm] * np.exp(1j * x[self.va]), self._admittance.coords
        return (
            i.astype(np.int64),
            j.astype(np.int64),
            voltage[i] * (self._admittance.data * voltage[j]).conj(),
        )

    def jacobian(self, x: Floats) -> sparse.csc_array[np.float64]:
        (i, j, term), vm, size = self._terms(x), x[self.vm], len(self.injection)
        slopes = np.concatenate([1j * term, -1j * term, term / vm[i], term / vm[j]])
        rows, columns = np.tile(i, 4), np.concatenate([i, j, size + i, size + j])
        places = np.concatenate([rows, size + rows]), np.tile(columns, 2)
        taken = sparse.csc_array((np.concatenate([slopes.real, slopes.imag]), places), self._supply.shape)
        return sparse.csc_array(taken - self._supply)

    def curvature(self, x: Floats, mismatch: Floats) -> sparse.csc_array[np.float64]:
        """The mismatches' second derivatives, weighted by the mismatches: what JᵀJ lacks of the Hessian."""
        (i, j, term), vm, size = self._terms(x), x[self.vm], len(self.injection)
        term = term * (mismatch[:size] - 1j * mismatch[size:])[i]
        even, odd, vi, vj = term.real, term.imag, size + i, size + j
        half = [
            (i, i, -even / 2), (j, j, -even / 2), (i, j, even), (vi, vj, even / (vm[i] * vm[j])),
            (i, vi, -odd / vm[i]), (i, vj, -odd / vm[j]), (j, vi, odd / vm[i]), (j, vj, odd / vm[j]),
        ]  # fmt: skip
        rows, columns, values = (np.concatenate(part) for part in zip(*half, strict=True))
        matrix = sparse.csc_array((values, (rows, columns)), (self.count, self.count))
        return sparse.csc_array(matrix + matrix.T)

    def point(self, x: Floats, regime: Ints, shortfall: Complexes) -> OperatingPoint:
        imbalance = x[self.q.stop :][: len(self.model.circuit.leaders)]
        return OperatingPoint(
            self.model, self.injection + shortfall, x[self.vm], x[self.va], regime, imbalance
        )

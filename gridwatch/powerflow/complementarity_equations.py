"""The mismatch of the power flow as a function of bounded unknowns, and its first two derivatives.

The unknowns are, in this order, each node's angle θ, voltage v and regulated reactive output q, then the
balancing powers: each island's imbalance, and the output of each slack node after its island's first.
The complementarity conditions leave a PV node three regimes, each of which is a box. Devices other than
the reactive limit are idle here.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.powerflow.model import Model
from gridwatch.powerflow.point import OperatingPoint

# At v = 0 a node takes no power whatever its current, which would pass for a solution.
_LOWEST_VOLTAGE = 0.1


class Equations:
    def __init__(self, model: Model, injection: Complexes, vm_range: tuple[ArrayLike, ...]) -> None:
        self.model, self.injection = model, injection
        circuit, size = model.circuit, model.circuit.size
        self.va, self.vm, self.q = (slice(first * size, (first + 1) * size) for first in range(3))
        self._vm_min = np.fmin(np.maximum(vm_range[0], _LOWEST_VOLTAGE), model.vm_set)
        self._vm_max = np.fmax(vm_range[1], model.vm_set)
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
        """The bounds on the unknowns in these regimes. The slack nodes' angles stay as in `x`."""
        model, slack, pv = self.model, self.model.circuit.slack_nodes, self.model.pv_nodes
        box = np.full((2, self.count), np.inf) * [[-1], [1]]
        va, vm, q = box[:, self.va], box[:, self.vm], box[:, self.q]
        vm[:], q[:, model.slot < 0] = (self._vm_min, self._vm_max), 0
        va[:, slack], vm[:, slack] = x[slack], model.vm_set[slack]
        pv_vm, pv_q = model.devices.reactive_limit.regime_box(regime)
        vm[:, pv] = pv_vm.clip(self._vm_min[pv], self._vm_max[pv])
        if reactive_limits:
            q[:, pv] = pv_q
        return box[0], box[1]

    def mismatch(self, x: Floats) -> Floats:
        """Active, then reactive: the power that each node would need, for `x` to be a solution."""
        voltage = x[self.vm] * np.exp(1j * x[self.va])
        lacking = voltage * (self.model.circuit.admittance @ voltage).conj() - self.injection
        return np.asarray(np.concatenate([lacking.real, lacking.imag]) - self._supply @ x)

    def _terms(self, x: Floats) -> tuple[Ints, Ints, Complexes]:
        """Node i takes the sum over j of Vᵢ·conj(Yᵢⱼ·Vⱼ)."""
        voltage, (i, j) = x[self.vm] * np.exp(1j * x[self.va]), np.array(self._admittance.coords, np.int64)
        return i, j, voltage[i] * (self._admittance.data * voltage[j]).conj()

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
        model, idle = self.model, (0, len(self.model.devices.others))
        imbalance = x[self.q.stop :][: len(model.circuit.leaders)]
        outputs = np.pad(x[self.q][model.pv_nodes], idle), np.pad(regime, idle)
        return OperatingPoint(model, self.injection + shortfall, x[self.vm], x[self.va], imbalance, *outputs)

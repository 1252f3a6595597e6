"""The three-phase equations to first order about a point."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.network.derived import derived
from gridwatch.network.phase_circuit import Sparse
from gridwatch.powerflow.phases.equations import PhaseModel, PhasePoint, scaled, unit
from gridwatch.powerflow.phases.factors import Factors


class Jacobian:
    """Each term follows its slope. A `pinned` controller holds its voltage, others their level."""

    def __init__(self, point: PhasePoint, slopes: Floats | None = None, pinned: Bools | None = None) -> None:
        model, demand = point.model, point.model.demand
        self.point, self.slopes = point, demand.laws.slopes(point.x) if slopes is None else slopes
        self.pinned = np.zeros(len(model.controllers), bool) if pinned is None else pinned
        self.drawn: Complexes = demand.gather @ point.drawn
        self._pattern = pattern = derived(model, "pattern", lambda: _Pattern(model))
        # k: how a port's σ follows the relative change in a port's magnitude.
        self._k = (point.powers * self.slopes)[pattern.terms] * pattern.senses
        self._k *= np.abs(point.volts)[pattern.sensed_ports]
        self.matrix: Sparse = pattern.filled(point, self._k, self.drawn, self.pinned)
        self.solve = Factors(self.matrix).solve

    @cached_property
    def stiffness(self) -> tuple[Complexes, Sparse]:
        """Each port's k for its own magnitude, and the moduli of those for other ports'."""
        port, other, count = self._pattern.ports, self._pattern.sensed_ports, len(self.drawn)
        own, same = np.zeros(count, complex), port == other
        np.add.at(own, port[same], self._k[same])
        return own, csr_array((np.abs(self._k[~same]), (port[~same], other[~same])), (count, count))

    def by_controller(self) -> Floats:
        """The unknowns for one unit of what each controller holds, in a column."""
        size, count = self.matrix.shape[0], len(self.pinned)
        return self.solve(np.eye(size, count, count - size)) if count else np.zeros((size, 0))

    def input_causes(self, power_slopes: Sparse) -> Sparse:
        """For one unit of each input, in a column."""
        model, point = self.point.model, self.point
        by_term = model.demand.laws.values(point.x) / point.volts.conj()[model.demand.port]
        causes = model.by_source - model.by_term @ scaled(power_slopes, by_term)
        return model.real_part(causes.T.conj().tocsr()).T


class _Pattern:
    """Where the Jacobian's entries go. SciPy's sums and stacks would cost ten times its factorisation."""

    def __init__(self, model: PhaseModel) -> None:
        demand, size, count = model.demand, model.size, len(model.controllers)
        senses, every = coo_array(demand.senses), np.arange(len(demand.ports))
        self.terms, self.sensed_ports, self.senses = senses.row, senses.col, senses.data
        self.ports: Ints = demand.port[senses.row]
        # A port's current follows the voltages that its terms sense, and its own. Each has up to two nodes.
        self._pairs: Ints = np.array([np.append(self.ports, every), np.append(senses.col, every)])
        places = model.circuit.place[np.array(demand.ports, np.int64).reshape(-1, 2)]
        first, second = np.broadcast_arrays(places[self._pairs[0], :, None], places[self._pairs[1], None])
        self._pair, *sides = at = np.nonzero((first >= 0) & (second >= 0))
        self._signs = np.where(sides[0] == sides[1], 1.0, -1.0)

        linear, self._sensing, self._sensed = map(
            coo_array, (model.linear, model.padded_sensing, model.controllers.sensed)
        )
        self._linear, self._moved = linear.data, np.nonzero(model.controllers.spread)
        row = np.concatenate([linear.row, self._sensing.row, first[at]])
        column = np.concatenate([linear.col, self._sensing.col, second[at]])
        coupling, level = model.nodes + self._moved[0], 2 * size + self._moved[1]
        fixing, held, own = 2 * size + self._sensed.row, self._sensed.col, 2 * size + np.arange(count)
        rows = [row, row + size, row, row + size, coupling, coupling + size, fixing, fixing, own]
        columns = [column, column, column + size, column + size, level, level, held, held + size, own]
        self._size = total = 2 * size + count
        keys = np.concatenate(columns).astype(np.int64) * total + np.concatenate(rows)
        keys, self._slots = np.unique(keys, return_inverse=True)
        self._rows = (keys % total).astype(np.int32)
        self._starts = (keys // total).searchsorted(np.arange(total + 1)).astype(np.int32)

    def filled(self, point: PhasePoint, k: Complexes, drawn: Complexes, pinned: Bools) -> Sparse:
        """With w = Δu/u = a + jb, a port's current moves by (k·a − σ·conj(w)) / conj(u)."""
        model, (own, sensed) = point.model, (point.volts[ports] for ports in self._pairs)
        direct = np.append(k / 2, 0 * drawn) / (own.conj() * sensed)
        mirrored = np.append(k / 2, -drawn) / (own * sensed).conj()
        coupled = -model.gammas(point.rungs)[self._sensing.row] * self._sensing.data
        by_real, by_imaginary = (
            np.concatenate([self._linear, coupled, (direct + sign * mirrored)[self._pair] * self._signs])
            for sign in (1, -1)
        )
        by_level = (model.circuit.sensing @ point.state)[self._moved[0]] * -model.controllers.spread[
            self._moved
        ]
        fixing = (unit(point.sensed).conj() * pinned)[self._sensed.row] * self._sensed.data
        values = [
            by_real.real, by_real.imag, -by_imaginary.imag, by_imaginary.real,
            by_level.real, by_level.imag, fixing.real, -fixing.imag, ~pinned,
        ]  # fmt: skip
        data = np.bincount(self._slots, np.concatenate(values), len(self._rows))
        return csc_array((data, self._rows, self._starts), (self._size, self._size))

"""The equations of a three-phase network, and a solution of them.

A real vector over the equations or the unknowns has the real parts, the imaginary parts, and then an entry
for each controller: its level among the unknowns, and among the equations whatever fixes that.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.errors import InputError
from gridwatch.network.model import Network
from gridwatch.network.phase_circuit import Sparse, wiring_of
from gridwatch.powerflow.phases.controllers import controllers_of
from gridwatch.powerflow.phases.demand import Feed, demand_of
from gridwatch.powerflow.phases.factors import Factors
from gridwatch.powerflow.point import Start


class PhaseModel:
    """`source_columns` has, by generator, the input that adds to a source's voltage."""

    def __init__(self, network: Network, feeds: Sequence[Feed], inputs: int, source_columns: dict[str, int]):
        generators, wiring = network.generators, wiring_of(network)
        for name in np.array(generators.ids)[generators.regulates].tolist():
            if name not in wiring.sources:
                raise InputError(
                    f"{name} holds a voltage, which is not modelled on three phases", network.source
                )
        self.controllers = controllers_of(network)
        self.circuit = circuit = self.controllers.circuit
        self.demand = demand_of(network, circuit, feeds, inputs)
        self.nodes, self.size = circuit.balance.shape
        self.set_points = generators.vm_set[[generators.position(name) for name in circuit.sources]]
        columns = np.array([source_columns.get(name, -1) for name in circuit.sources], np.int64)
        self.source_slopes: Sparse = csr_array(1.0 * (columns[:, None] == np.arange(inputs)))
        self.emf = np.vstack([circuit.emf, np.zeros((self.size - self.nodes, len(circuit.sources)))])
        own: Sparse = eye_array(self.size, format="csr", dtype=complex)[self.nodes :]
        self.linear: Sparse = (vstack([circuit.balance, own]) + self.demand.impedances).tocsr()
        self.linear_sizes: Sparse = abs(self.linear)
        self.drawing = csr_array(self.demand.across.T)
        self.by_term: Sparse = self.drawing @ self.demand.gather
        self.by_source: Sparse = csr_array(self.emf) @ self.source_slopes
        self.padded_sensing = csr_array(vstack([csr_array((self.nodes, self.size)), circuit.sensing]))
        self.as_read = self.state_of(wiring.solution)

    def state_of(self, volts: Complexes) -> Complexes | None:
        """To start from, if these voltages, by node of the wiring, cover all that has supply."""
        live = self.circuit.place[:-1] >= 0
        if len(volts) != len(live) or not np.all(np.abs(volts[live]) > 0):
            return None
        return np.append(volts[live], np.zeros(self.size - self.nodes))

    def gammas(self, rungs: Ints) -> Floats:
        """By equation."""
        return np.append(np.zeros(self.nodes), self.controllers.spread @ self.controllers.levels(rungs))

    def injected(self, values: Floats) -> Complexes:
        return np.asarray(self.emf @ self.set_points + self.by_source @ values)

    def mismatch(self, state: Complexes, gammas: Floats, powers: Complexes, injected: Complexes) -> Complexes:
        """What each equation lacks."""
        demand = self.demand
        volts = demand.across @ state
        drawn = demand.gather @ (powers * demand.laws.values(demand.senses @ np.abs(volts))) / volts.conj()
        coupled = gammas * (self.padded_sensing @ state) if self.size > self.nodes else 0
        return np.asarray(injected - self.linear @ state - self.drawing @ drawn + coupled)

    def real(self, values: Complexes) -> Floats:
        return np.concatenate(
            [values.real, values.imag, np.zeros((len(self.controllers), *values.shape[1:]))]
        )

    def real_part(self, rows: Sparse) -> Sparse:
        """Of complex CSR rows over the state, as rows over the unknowns."""
        return self._real(rows.data, rows.indices, rows.indptr)

    def real_rows(self, rows: Sparse) -> Sparse:
        """Their real parts, and then their imaginary parts."""
        starts = np.append(rows.indptr, rows.indptr[1:] + rows.indptr[-1])
        return self._real(np.append(rows.data, -1j * rows.data), np.tile(rows.indices, 2), starts)

    def _real(self, values: Complexes, columns: Ints, starts: Ints) -> Sparse:
        pairs = (
            values.astype(complex).conj().view(float),
            np.column_stack([columns, columns + self.size]).ravel(),
        )
        return csr_array((*pairs, 2 * starts), (len(starts) - 1, 2 * self.size + len(self.controllers)))

    @cached_property
    def unloaded(self) -> Complexes:
        """The state with only the linear loads."""
        matrix = self.real_rows(self.linear)[:, : 2 * self.size]
        found = Factors(matrix).solve(self.real(self.emf @ self.set_points)[: 2 * self.size])
        return np.asarray(found[: self.size] + 1j * found[self.size :])


@dataclass(frozen=True, eq=False)
class PhasePoint:
    model: PhaseModel
    values: Floats
    state: Complexes
    rungs: Ints

    @cached_property
    def volts(self) -> Complexes:
        """By port."""
        return np.asarray(self.model.demand.across @ self.state)

    @cached_property
    def x(self) -> Floats:
        """By term."""
        return np.asarray(self.model.demand.senses @ np.abs(self.volts))

    @cached_property
    def powers(self) -> Complexes:
        return self.model.demand.powers(self.values)

    @cached_property
    def drawn(self) -> Complexes:
        """Each term's σ."""
        return self.powers * self.model.demand.laws.values(self.x)

    @cached_property
    def sensed(self) -> Complexes:
        return np.asarray(self.model.controllers.sensed @ self.state)

    @cached_property
    def sensing(self) -> Sparse:
        """The first-order change in each controller's voltage, as a row over the unknowns."""
        rows = scaled(self.model.controllers.sensed, unit(self.sensed).conj())
        return self.model.real_part(rows)

    def as_start(self) -> Start:
        """By node of the wiring."""
        volts = np.append(self.state, np.nan)[self.model.circuit.place[:-1]]
        return Start(np.abs(volts), np.angle(volts), {})

    @cached_property
    def urges(self) -> Ints:
        controllers = self.model.controllers
        return controllers.urges(self.rungs, np.abs(self.sensed), controllers.flows(self.state))

    @property
    def hunting(self) -> Bools:
        return np.asarray(self.urges != 0)

    @property
    def mismatch(self) -> Complexes:
        model = self.model
        return model.mismatch(self.state, model.gammas(self.rungs), self.powers, model.injected(self.values))


def unit(values: Complexes) -> Complexes:
    return np.asarray(np.exp(1j * np.angle(values)))


def scaled(matrix: Sparse, rows: np.ndarray) -> Sparse:
    """Each row of a CSR array. SciPy's products with a diagonal take several times as long."""
    found = copy(matrix)  # a new array would check its indices again
    found.indices, found.indptr = matrix.indices.copy(), matrix.indptr.copy()  # SciPy may sort them in place
    found.data = matrix.data * rows.repeat(np.diff(matrix.indptr))
    return found

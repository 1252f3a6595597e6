"""The three-phase equations to first order about a point."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from gridwatch.arrays import Bools, Complexes, Floats
from gridwatch.network.phase_circuit import Sparse
from gridwatch.powerflow.phases.equations import PhasePoint, scaled
from gridwatch.powerflow.phases.factors import Factors


class Jacobian:
    """Each term follows its slope. A `pinned` controller holds its voltage, others their level."""

    def __init__(self, point: PhasePoint, slopes: Floats | None = None, pinned: Bools | None = None) -> None:
        model, demand, controllers = point.model, point.model.demand, point.model.controllers
        self.point, self.slopes = point, demand.laws.slopes(point.x) if slopes is None else slopes
        self.pinned = np.zeros(len(controllers), bool) if pinned is None else pinned
        self.drawn: Complexes = demand.gather @ point.drawn
        # k: how each port's σ follows the relative change in each port's magnitude.
        self.stiffness = scaled(
            demand.gather @ scaled(demand.senses, point.powers * self.slopes), None, np.abs(point.volts)
        )
        relative = model.real_rows(scaled(demand.across, 1 / point.volts))
        a, b = relative[: len(point.volts)], relative[len(point.volts) :]
        change: Sparse = (self.stiffness - diags_array(self.drawn)) @ a + scaled(b, 1j * self.drawn)
        self.drawing = scaled(model.drawing, None, 1 / point.volts.conj())
        loads: Sparse = self.drawing @ change
        linear = model.linear - scaled(model.padded_sensing, model.gammas(point.rungs))
        matrix = model.real_rows(linear) + vstack([loads.real, loads.imag])
        if count := len(controllers):
            levels = eye_array(count, matrix.shape[1], k=2 * model.size, format="csr")
            spread = np.vstack([np.zeros((model.nodes, count)), controllers.spread])
            moved = model.real(spread * np.asarray(model.padded_sensing @ point.state)[:, None])[:-count]
            fixing = scaled(point.sensing, 1.0 * self.pinned) + scaled(levels, 1.0 * ~self.pinned)
            matrix = vstack([matrix - csr_array(moved) @ levels, fixing])
        self.matrix: Sparse = csr_array(matrix)
        self.solve = Factors(matrix).solve

    def by_controller(self) -> Floats:
        """The unknowns for one unit of what each controller holds, in a column."""
        size, count = self.matrix.shape[0], len(self.pinned)
        return self.solve(np.eye(size, count, count - size)) if count else np.zeros((size, 0))

    def input_causes(self, power_slopes: Sparse) -> Sparse:
        """For one unit of each input, in a column."""
        model, point = self.point.model, self.point
        drawn = model.demand.gather @ scaled(power_slopes, model.demand.laws.values(point.x))
        causes = csr_array(model.emf) @ model.source_slopes - self.drawing @ drawn
        return vstack([causes.real, causes.imag, csr_array((len(model.controllers), causes.shape[1]))], "csc")

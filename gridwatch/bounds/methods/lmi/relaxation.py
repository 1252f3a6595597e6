"""A semidefinite relaxation of the LMI paper's problem that is small enough for real feeders.

In the symbols of `feeder`, the only nonlinear term at a bus is n = a·conj(x). Write y for a bus's
(a/A, x/X). For any multipliers μ and h with c = K⁻ᵀ·μ + Σ Hᵀ·h, where H maps all of a to one bus's y,

    c·a = μ·(G·Δw + r) + Σ over buses (h·y − μ·n).

The first term is at most the set's support. Each bus's term is at most t if, by the S-procedure,

    t − h·y + μ·n − τ₁·(1 − |a/A|²) − τ₂·(1 − |x/X|²) − τ₃·(I_max² − |I₀ + x|²) ≥ 0 for all y, with τ ≥ 0,

which is a 5×5 matrix inequality. A bus with no input and no binding limit takes h = 0, and the inequality
shrinks to the cone t ≥ A·X·|μ|.

The solver only proposes multipliers. The bound is then worked out from them here, with any violation of
the inequalities added to it, so a poor solve makes it wider but never wrong.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.bounds.methods.lmi.feeder import Discs, Feeder
from gridwatch.bounds.methods.lmi.solver import cvxpy, solve
from gridwatch.sets.convex import InputSet
from gridwatch.sets.ellipsoid import Ellipsoid, Intersection

_LONGEST_POINT = 3.0  # of ‖(1, y)‖²
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Relaxation:
    feeder: Feeder
    discs: Discs

    def plain_maxima(self, rows: Complexes, direct: Floats) -> Floats:
        """Upper bounds on Re(row·a) + direct·Δw from the cones alone, which need no solver."""
        objective = np.hstack([rows.real, -rows.imag])
        mu = objective @ self.feeder.inverse
        return np.asarray(self._linear_part(objective, direct, mu) + self._cone_terms(mu).sum(axis=1))

    def maximum(self, row: Complexes, direct: Floats) -> float:
        """An upper bound on Re(row·a) + direct·Δw from the matrix inequalities; +inf if they give none."""
        objective = np.concatenate([row.real, -row.imag])
        scale = float(np.abs(row) @ self.discs.voltage)
        if not len(self._blocks) or not len(direct) or scale == 0:
            return np.inf
        program = self._program
        program.param_dict["objective"].value = objective / scale
        program.param_dict["direct"].value = direct / scale
        if not solve(program, limits_given=bool(self._limit_binds.any())):
            return np.inf
        t, h, tau = (program.var_dict[name].value * scale for name in ("t", "h", "tau"))
        return self.certified(objective, direct, t, h, tau)

    def certified(self, objective: Floats, direct: Floats, t: Floats, h: Floats, tau: Floats) -> float:
        """The bound that these multipliers prove, whatever they are."""
        rest = objective - h.ravel() @ self._to_blocks
        mu = rest @ self.feeder.inverse
        own_mu = mu.reshape(2, -1).T[self._blocks]
        multipliers = np.column_stack([t, h, own_mu, np.maximum(tau, 0)])
        matrices = np.einsum("bm,bmij->bij", multipliers, self._bases)
        violation = _ROUNDING * np.abs(matrices).max(axis=(1, 2)) - np.linalg.eigvalsh(matrices)[:, 0]
        terms = self._cone_terms(mu[None])[0]
        terms[self._blocks] = t + _LONGEST_POINT * np.maximum(violation, 0)
        return float(self._linear_part(rest[None], direct[None], mu[None])[0] + terms.sum())

    def _linear_part(self, objective: Floats, direct: Floats, mu: Floats) -> Floats:
        feeder = self.feeder
        _, support = feeder.region.spread(mu @ self._entry + direct)
        mismatch = mu @ np.concatenate([feeder.mismatch.real, feeder.mismatch.imag])
        unsolved = np.abs(objective - mu @ feeder.jacobian) @ np.tile(self.discs.voltage, 2)
        return np.asarray(support + _ROUNDING * np.abs(support) + mismatch + unsolved)

    def _cone_terms(self, mu: Floats) -> Floats:
        return np.asarray(np.hypot(*np.split(mu, 2, axis=1)) * self.discs.voltage * self.discs.current)

    @cached_property
    def _entry(self) -> Floats:
        return np.vstack([self.feeder.entry.real, self.feeder.entry.imag])

    @cached_property
    def _limit_binds(self) -> Bools:
        return self.feeder.current_limits < np.abs(self.feeder.current) + self.discs.current

    @cached_property
    def _blocks(self) -> Ints:
        """The buses that get a matrix inequality."""
        wanted = self.feeder.entry.any(axis=1) | self._limit_binds
        return np.flatnonzero(wanted & (self.discs.current > _ROUNDING))

    @cached_property
    def _to_blocks(self) -> sparse.csr_array:
        """H: from (Re a, Im a) to y, four rows for each block."""
        blocks = self._blocks
        voltage = np.eye(len(self.feeder))[blocks] / self.discs.voltage[blocks, None]
        current = self.feeder.admittance[blocks].toarray() / self.discs.current[blocks, None]
        parts = np.hstack([voltage, -1j * voltage, current, -1j * current]).reshape(4 * len(blocks), -1)
        return sparse.csr_array(np.hstack([parts.real, -parts.imag]))

    @cached_property
    def _bases(self) -> Floats:
        """For each block, the quadratic form in (1, y) that goes with each of t, h, μ and τ."""
        blocks = self._blocks
        reach, current = self.discs.current[blocks], self.feeder.current[blocks]
        product = self.discs.voltage[blocks] * reach
        forms = np.zeros((len(blocks), 10, 5, 5))
        forms[:, 0, 0, 0] = 1
        for part in range(1, 5):
            forms[:, part, 0, part] = -1
        forms[:, 5, 1, 3] = forms[:, 5, 2, 4] = forms[:, 6, 2, 3] = product
        forms[:, 6, 1, 4] = -product
        forms[:, 7] = np.diag([-1, 1, 1, 0, 0])
        forms[:, 8] = np.diag([-1, 0, 0, 1, 1])
        # Where the limit is slack, the circle around the current's disc stands in: true, and well scaled.
        limit = np.minimum(self.feeder.current_limits[blocks], np.abs(current) + reach)
        forms[:, 9, 0, 0] = np.abs(current) ** 2 - limit**2
        forms[:, 9, 0, 3], forms[:, 9, 0, 4] = 2 * reach * current.real, 2 * reach * current.imag
        forms[:, 9, 3, 3] = forms[:, 9, 4, 4] = reach**2
        forms[:, 9] /= (reach * (np.abs(current) + reach))[:, None, None]
        return np.asarray(forms + forms.transpose(0, 1, 3, 2)) / 2

    @cached_property
    def _program(self) -> Any:
        """Compiled once; each bound only changes its parameters."""
        cp, feeder, blocks = cvxpy(), self.feeder, self._blocks
        size, count = len(feeder), len(blocks)
        objective = cp.Parameter(2 * size, name="objective")
        direct = cp.Parameter(feeder.entry.shape[1], name="direct")
        mu, t, h = cp.Variable(2 * size), cp.Variable(count, name="t"), cp.Variable((count, 4), name="h")
        tau = cp.Variable((count, 3), name="tau", nonneg=True)

        mu_by_bus = cp.reshape(mu, (size, 2), order="F")
        multipliers = cp.hstack([cp.reshape(t, (count, 1), order="F"), h, mu_by_bus[blocks], tau])
        weight = sparse.diags_array(np.tile(self.discs.voltage, 2))
        combined = feeder.jacobian.T @ mu + self._to_blocks.T @ cp.vec(h, order="C")
        constraints = [weight @ (combined - objective) == 0]
        for block, forms in enumerate(self._bases):
            matrix = cp.reshape(forms.reshape(10, 25).T @ multipliers[block], (5, 5), order="C")
            constraints.append(matrix >> 0)

        bound = _support(feeder.region, self._entry.T @ mu + direct, feeder.region.centre)
        products = self.discs.voltage * self.discs.current
        cones = np.setdiff1d(np.flatnonzero(products > _ROUNDING**2), blocks)
        if len(cones):
            bound += products[cones] @ cp.norm(mu_by_bus[cones], axis=1)
        return cp.Problem(cp.Minimize(bound + cp.sum(t)), constraints)


def _support(region: InputSet, row: Any, origin: Floats) -> Any:
    """The largest row·(w − origin), as a cvxpy expression."""
    cp = cvxpy()
    if isinstance(region, Intersection):
        share = cp.Variable(len(origin))
        return _support(region.ellipsoid, share, origin) + _support(region.zonotope, row - share, origin)
    if isinstance(region, Ellipsoid):
        centre, axes, norm = region.centre, region.factor, 2
    else:
        centre, axes, norm = region.outline().centre, region.outline().matrix, 1
    return row @ (centre - origin) + (cp.norm(axes.T @ row, norm) if axes.size else 0)

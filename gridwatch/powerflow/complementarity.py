"""The power flow as a complementarity problem: least mismatch, within the generators' reactive limits.

Minimise the sum of the squared mismatches, subject to the conditions in `complementarity_equations`.
Where a solution exists the least mismatch is zero. Where none does, it shows which buses lack power.

Every iterate meets the conditions exactly. A step is a damped Newton step for the least squares, within
the boxes; a generator that reaches the corner of its box carries on in the regime beyond it.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.powerflow import newton
from gridwatch.powerflow.complementarity_equations import Equations
from gridwatch.powerflow.model import Model
from gridwatch.powerflow.point import OperatingPoint

_ITERATIONS = 300
_PIVOTS = 8  # changes of the binding bounds within one step
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e14
_STALLED = 1e-9  # the relative gain of a step, at a minimum

_Matrix: TypeAlias = "sparse.csc_array[np.float64]"


@dataclass(frozen=True, eq=False)
class LeastMismatch:
    nearest: OperatingPoint  # exact for the injection plus the shortfall
    shortfall: Complexes  # by node, in per unit: power that it lacks or, if negative, cannot get rid of
    solved: bool
    point: OperatingPoint | None  # the solution, if there is one
    iterations: int


def solve(
    model: Model,
    extra_injection: Complexes | None = None,
    *,
    voltage_limits: bool = False,
    out_of_time: Callable[[], bool] | None = None,
) -> LeastMismatch:
    """From a flat start. With `voltage_limits`, a bus lacks whatever it needs to stay within its own.

    The minimum is a local one, so a shortfall is strong evidence that no solution exists, not a proof.
    """
    injection = model.injection if extra_injection is None else model.injection + extra_injection
    if not model.circuit.size:
        raise ValueError("a power flow needs a bus with supply")
    equations = Equations(model, injection, model.voltage_limits() if voltage_limits else (0.0, np.inf))
    descent = _Descent(equations, out_of_time)
    with np.errstate(all="ignore"):  # a wild step is rejected by its mismatch
        # From a flat start the first reactive outputs mean nothing, and would pin generators at random.
        if np.isfinite(model.devices.reactive_limit.limits).any():
            descent.descend(reactive_limits=False)
        descent.descend(reactive_limits=True)
    active, reactive = np.split(descent.mismatch, 2)
    shortfall = np.zeros_like(injection) if descent.solved else active + 1j * reactive
    nearest = equations.point(descent.x, descent.regime, shortfall)
    point = nearest if descent.solved else None
    if len(model.devices.others):  # they were idle, so this is only a start
        point = newton.solve(model, extra_injection, nearest)
    return LeastMismatch(nearest, shortfall, descent.solved, point, descent.iterations)


class _Descent:
    def __init__(self, equations: Equations, out_of_time: Callable[[], bool] | None) -> None:
        self.equations, self.model, self._out_of_time = equations, equations.model, out_of_time
        self.regime = np.zeros_like(self.model.pv_nodes)
        self.x = np.zeros(equations.count)
        self.x[equations.vm], self.x[equations.va] = _flat_start(self.model)
        self.mismatch = equations.mismatch(self.x)
        self.iterations, self._reactive_limits = 0, False
        self._tolerance = np.tile(1e-9 + 1e-14 * np.abs(self.model.circuit.y_self), 2)

    @property
    def solved(self) -> bool:
        return bool(np.all(np.abs(self.mismatch) <= self._tolerance))

    def descend(self, reactive_limits: bool) -> None:
        equations, self._reactive_limits = self.equations, reactive_limits
        self.x = np.clip(self.x, *self._box(self.regime))
        self.mismatch = equations.mismatch(self.x)
        damping, gain = 0.0, 1.0
        for _ in range(_ITERATIONS):
            if self.solved or gain < _STALLED or damping > _MOST_DAMPING:
                return
            if self._out_of_time and self._out_of_time():
                return
            self.iterations += 1
            x, regime = self._step(damping, curved=gain < 0.2)
            mismatch = equations.mismatch(x)
            ratio = float((mismatch @ mismatch) / (self.mismatch @ self.mismatch))
            if ratio <= 1:
                self.x, self.regime, self.mismatch, gain = x, regime, mismatch, 1 - ratio
                damping = damping / 10 if damping > _LEAST_DAMPING else 0.0
            else:
                damping = max(damping * 10, _LEAST_DAMPING)

    def _box(self, regime: Ints) -> tuple[Floats, Floats]:
        return self.equations.box(regime, self.x, self._reactive_limits)

    def _step(self, damping: float, curved: bool) -> tuple[Floats, Ints]:
        """The minimum of the local model within the boxes, by pivoting on the bounds that bind."""
        equations, x, regime = self.equations, self.x, self.regime
        jacobian = equations.jacobian(x)
        nonlinear = np.arange(equations.count) < equations.vm.stop
        stiffness = sparse.csc_array(sparse.diags_array(damping * nonlinear + _LEAST_DAMPING**2))
        if curved:  # JᵀJ alone crawls towards a minimum that is not zero, since J is singular there
            stiffness = sparse.csc_array(stiffness + equations.curvature(x, self.mismatch))
        trial, slope, free = x, np.asarray(jacobian.T @ self.mismatch), None
        for _ in range(_PIVOTS):
            lower, upper = self._box(regime)
            crossed = (trial < lower) | (trial > upper)
            trial = np.clip(trial, lower, upper)
            # The slope means something only along an unknown that was held; one that crossed is held next.
            slope = np.where(crossed, np.where(trial == lower, 1.0, -1.0), slope)
            turned = self._past_corners(regime, trial, slope, crossed)
            lower, upper = self._box(turned)
            movable = ((trial > lower) | (slope < 0)) & ((trial < upper) | (slope > 0)) & (lower < upper)
            if free is not None and np.array_equal(movable, free):
                break
            free, regime = movable, turned
            trial, slope = self._minimum(jacobian, stiffness, trial, free)
        return np.clip(trial, *self._box(regime)), regime

    def _past_corners(self, regime: Ints, x: Floats, slope: Floats, crossed: Bools) -> Ints:
        """A generator at both its set-point and a limit takes whichever regime leads downhill."""
        vm, q = (run.start + self.model.pv_nodes for run in (self.equations.vm, self.equations.q))
        side = self.model.devices.reactive_limit.corner(x[vm], x[q])
        at_corner = (side != 0) & ~crossed[vm] & ~crossed[q] & self._reactive_limits
        return np.where(at_corner, np.where(side * slope[q] > 0, 0, side), regime)

    def _minimum(
        self, jacobian: _Matrix, stiffness: _Matrix, held: Floats, free: Bools
    ) -> tuple[Floats, Floats]:
        """Over the free unknowns, the others being as in `held`: the minimum, and the slope there."""
        step = np.where(free, 0.0, held - self.x)
        columns, rows = np.flatnonzero(free), len(self.mismatch)
        moving = jacobian[:, columns]
        # JᵀJ would square a condition number that short lines already make large.
        system = sparse.block_array(
            [[-sparse.eye_array(rows), moving], [moving.T, stiffness[columns][:, columns]]], format="csc"
        )
        right = -np.concatenate([self.mismatch + jacobian @ step, (stiffness @ step)[columns]])
        try:
            mismatch, step[columns] = np.split(splu(system).solve(right), [rows])
        except RuntimeError:  # singular: the step is rejected, and more damping mends it
            return np.full_like(step, np.nan), np.zeros_like(step)
        return np.where(free, self.x + step, held), jacobian.T @ mismatch + stiffness @ step


def _flat_start(model: Model) -> tuple[Floats, Floats]:
    """The voltages at which nothing flows, which are level but for transformers, eased onto the set-points.

    A step from 1 pu to a set-point across a short line would be a mismatch of hundreds of per unit.
    """
    no_load, held = newton.no_load_voltages(model), np.isfinite(model.vm_set)
    weights = abs(model.circuit.admittance)
    smoothing = sparse.diags_array(weights.sum(axis=1)) - weights
    system = sparse.diags_array(1.0 * ~held) @ smoothing + sparse.diags_array(1.0 * held)
    lift = np.nan_to_num(model.vm_set - np.abs(no_load))
    with suppress(RuntimeError):  # singular, where admittances cancel
        lift = splu(sparse.csc_array(system)).solve(lift)
    return np.abs(no_load) + lift, np.angle(no_load)

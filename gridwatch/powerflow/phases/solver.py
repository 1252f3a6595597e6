"""The three-phase power flow, with the controls at rest."""

import numpy as np

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.powerflow.phases.equations import PhaseModel, PhasePoint
from gridwatch.powerflow.phases.jacobian import Jacobian
from gridwatch.powerflow.point import Start

_ITERATIONS = 80
_EXACT, _NOISE = 1e-11, 1e-7  # a step this small ends the iteration: at once, and if it no longer shrinks
_ROUGH = 1e-4  # is enough on the way to rest, where a solution only says which way to step
_SLOW = 0.3  # a step over the last, above which the Jacobian is renewed
_LONGEST_STEP, _LEAST_SHARE = 0.3, 1 / 32
_MOST_STEPS = 200


class Solver:
    """Newton's method, which keeps a Jacobian for as long as that serves."""

    def __init__(self, model: PhaseModel, start: Start | None = None) -> None:
        self._model = model
        self._start = None if start is None else model.state_of(start.vm * np.exp(1j * start.va))
        self._jacobian: Jacobian | None = None

    def on_rungs(
        self, values: Floats, rungs: Ints, start: Complexes | None = None, tolerance: float = _EXACT
    ) -> PhasePoint | None:
        model, warm = self._model, self._start if start is None else start
        for state, jacobian in ((warm, self._jacobian), (model.as_read, None), (model.unloaded, None)):
            if state is not None and (point := self._newton(values, rungs, state, jacobian, tolerance)):
                self._start = point.state if self._start is None else self._start
                return point
        return None

    def _newton(
        self, values: Floats, rungs: Ints, state: Complexes, jacobian: Jacobian | None, tolerance: float
    ) -> PhasePoint | None:
        model, size, last = self._model, self._model.size, np.inf
        fixed = model.gammas(rungs), model.demand.powers(values), model.injected(values)
        before, share = state, 0.0  # of the last step, if its Jacobian was fresh
        for _ in range(_ITERATIONS):
            fresh = jacobian is None
            jacobian = jacobian or Jacobian(PhasePoint(model, values, state, rungs))
            step = jacobian.solve(model.real(model.mismatch(state, *fixed)))
            length = float(np.abs(step[: 2 * size]).max(initial=0))
            if not np.isfinite(length):
                return None
            slow = length > _SLOW * last and not fresh
            if slow and length >= _NOISE:
                # From a flat part of a Q(U) curve, a whole step can land on the other, and so on for ever.
                if share > _LEAST_SHARE and length > (1 - share / 2) * last:
                    state, share = (before + state) / 2, share / 2
                else:
                    jacobian = None
                continue
            taken = min(1, _LONGEST_STEP / (length or 1))
            before, state = state, state + taken * (step[:size] + 1j * step[size : 2 * size])
            if length < tolerance or slow:
                point = PhasePoint(model, values, state, rungs)
                self._jacobian = self._jacobian or jacobian
                return point if np.all(point.x >= model.demand.laws.floor) else None
            share, last = taken * fresh, length
        return None

    def at_rest(self, values: Floats, rungs: Ints) -> PhasePoint | None:
        if len(rungs) and (near := self._stepped(values, rungs, None, _ROUGH)):
            return self._stepped(values, near.rungs, near.state, _EXACT)
        return self._stepped(values, rungs, None, _EXACT)

    def _stepped(
        self, values: Floats, rungs: Ints, start: Complexes | None, tolerance: float
    ) -> PhasePoint | None:
        """All step at once, and in turn if that goes round in a circle. One that still does so is hunting."""
        point, seen, in_turn = self.on_rungs(values, rungs, start, tolerance), set[bytes](), False
        for _ in range(_MOST_STEPS):
            if point is None or not point.urges.any():
                break
            if point.rungs.tobytes() in seen:
                if in_turn:
                    break
                seen, in_turn = set(), True
            seen.add(point.rungs.tobytes())
            urges = point.urges * (point.hunting.cumsum() == 1 if in_turn else 1)
            point = self.on_rungs(values, point.rungs + urges, point.state, tolerance)
        return point

"""The three-phase power flow, with the controls at rest."""

import numpy as np

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.powerflow.phases.equations import PhaseModel, PhasePoint
from gridwatch.powerflow.phases.jacobian import Jacobian
from gridwatch.powerflow.point import Start

_ITERATIONS = 60
_EXACT, _NOISE = 1e-11, 1e-7  # a step this small ends the iteration: at once, and if it no longer shrinks
_ROUGH = 1e-4  # is enough on the way to rest, where a solution only says which way to step
_SLOW = 0.3  # a step over the last, above which the Jacobian is renewed
_LONGEST_STEP = 0.3
_MOST_STEPS = 200


class Solver:
    """Newton's method, which keeps a Jacobian for as long as that serves."""

    def __init__(self, model: PhaseModel, start: Start | None = None) -> None:
        self._model, live = model, model.circuit.place[:-1] >= 0
        self._start: Complexes | None = None
        if start is not None and len(start.vm) == len(live) and np.isfinite(start.vm[live]).all():
            self._start = np.append(
                (start.vm * np.exp(1j * start.va))[live], np.zeros(model.size - model.nodes)
            )
        self._jacobian: Jacobian | None = None

    def on_rungs(
        self, values: Floats, rungs: Ints, start: Complexes | None = None, tolerance: float = _EXACT
    ) -> PhasePoint | None:
        warm = self._start if start is None else start
        point = None if warm is None else self._newton(values, rungs, warm, self._jacobian, tolerance)
        point = point or self._newton(values, rungs, self._model.unloaded, None, tolerance)
        if point and self._start is None:
            self._start = point.state
        return point

    def _newton(
        self, values: Floats, rungs: Ints, state: Complexes, jacobian: Jacobian | None, tolerance: float
    ) -> PhasePoint | None:
        model, size, last = self._model, self._model.size, np.inf
        fixed = model.gammas(rungs), model.demand.powers(values), model.injected(values)
        for _ in range(_ITERATIONS):
            fresh = jacobian is None
            jacobian = jacobian or Jacobian(PhasePoint(model, values, state, rungs))
            step = jacobian.solve(model.real(model.mismatch(state, *fixed)))
            length = float(np.abs(step[: 2 * size]).max(initial=0))
            if not np.isfinite(length):
                return None
            state = state + (step[:size] + 1j * step[size : 2 * size]) * min(1, _LONGEST_STEP / (length or 1))
            slow = length > _SLOW * last
            if length < tolerance or (slow and length < _NOISE):
                point = PhasePoint(model, values, state, rungs)
                self._jacobian = self._jacobian or jacobian
                return point if np.all(point.x >= model.demand.laws.floor) else None
            jacobian, last = None if slow and not fresh else jacobian, length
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

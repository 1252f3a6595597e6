"""The search's move on three phases: to a corner, with each regulator at the worse edge of its band."""

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.phases.problem import PhaseAnchor, PhaseProblem
from gridwatch.bounds.steering import Move

_SWEEPS, _CORRECTIONS = 3, 2


class PhaseSteering:
    def __init__(self, problem: PhaseProblem, anchor: PhaseAnchor) -> None:
        self._problem, self._anchor, self._controllers = problem, anchor, problem.model.controllers
        self._ways = np.zeros(len(self._controllers))
        self.solves = 0

    def best_move(self, row: Floats, position: int, sign: float, least: float) -> Move | None:
        """To raise sign·quantity, whose slopes are `row` while the regulators hold their voltages."""
        anchor, controllers = self._anchor, self._controllers
        corner = self._problem.injections.region.extreme(row)
        if corner is None:
            return None
        by_level = sign * np.nan_to_num(anchor.readout.rows(np.array([position])) @ anchor.by_level)[0]
        by_voltage = by_level @ anchor.following
        worth = np.where(
            controllers.shunts,
            (by_level - by_voltage @ anchor.leverage) * controllers.steps,
            by_voltage * np.ptp(controllers.band, axis=0),
        )
        self._ways = np.sign(worth) * (np.abs(worth) > least)
        moved = anchor.sensed_slopes @ (corner - anchor.values)
        rungs = self._resting(anchor.point.rungs, np.abs(anchor.point.sensed) + moved)
        raised = controllers.levels(rungs) - controllers.levels(anchor.point.rungs)
        gain = row @ (corner - anchor.values) + by_voltage @ moved + by_level @ raised
        return Move(float(gain), 0, rungs, corner)

    def corrected(self, row: Floats, move: Move) -> Floats:
        """The move's inputs, set to start from the rungs that the AC equations call for."""
        rungs = move.rungs
        for _ in range(_CORRECTIONS):
            self.solves += 1
            if (point := self._problem.solve_on_rungs(move.values, self._anchor, rungs)) is None:
                break
            before, rungs = rungs, self._resting(rungs, np.abs(point.sensed))
            if np.array_equal(before, rungs):
                break
        return self._problem.starting_from(move.values, rungs)

    def _resting(self, rungs: Ints, sensed: Floats) -> Ints:
        """From these rungs and their voltages, each in turn to the furthest rung in its band."""
        controllers, leverage, rungs = self._controllers, self._anchor.leverage, rungs.copy()
        for j in np.tile(np.arange(len(rungs)), _SWEEPS).tolist():
            raised = controllers.each[j].levels - controllers.each[j].levels[rungs[j]]
            own, every = sensed[j] + leverage[j, j] * raised, np.arange(len(raised))
            outside = np.maximum(np.maximum(controllers.band[0, j] - own, own - controllers.band[1, j]), 0)
            way = 0 if controllers.measured[j] else self._ways[j]
            rungs[j] = np.lexsort((np.abs(every - rungs[j]), -way * every, outside))[0]
            sensed = sensed + leverage[:, j] * raised[rungs[j]]
        return rungs

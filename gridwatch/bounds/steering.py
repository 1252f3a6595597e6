"""The search's move where a tap changer or a switched shunt decides the quantity.

The extreme resting state has the regulated voltage at the very edge of the band. So for each rung near
there, take the best point of the set that keeps the voltage inside, and correct it with AC solutions.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.bounds.problem import Anchor, Problem
from gridwatch.bounds.proof.intervals import OUTWARD
from gridwatch.powerflow.devices.stepped import Stepped
from gridwatch.powerflow.newton import solve_on_rungs
from gridwatch.sets.convex import InputSet

_INSIDE = 1e-5  # in ν: how far inside the band to aim, so that the controller stays
_CORRECTIONS = 7
_CUTS = 8
_MOST_HELPERS = 2


class Move(NamedTuple):
    gain: float  # to first order
    regulator: int
    rungs: Ints
    values: Floats


class Steering:
    """The linear model about one anchor, with every regulator's rung as a further cause."""

    def __init__(self, problem: Problem, stepped: Stepped, anchor: Anchor) -> None:
        self._problem, self._stepped, self._anchor = problem, stepped, anchor
        linear, point, devices = anchor.linear, anchor.point.by_device[stepped], problem.model.devices
        causes = linear.blank(len(stepped.leaders))
        causes[linear.layout.t][devices.stepping][: len(stepped.members)] = stepped.shares(point)
        self._by_output, sensed = linear.respond(causes), devices.sensed[devices.stepping][stepped.leaders]
        self._leverage = np.nan_to_num(self._by_output[sensed])
        self._slopes = np.nan_to_num(anchor.state_gradients(sensed))
        self._levels, self._vm = stepped.levels(point)[stepped.leaders], stepped.voltages(point)
        self._band = (stepped.band / self._vm) ** 2 - 1
        self.solves = 0

    def best_move(self, row: Floats, position: int, sign: float, least: float) -> Move | None:
        """To raise sign·quantity, whose slopes are `row`. None if no step would change it by `least`."""
        anchor, stepped, region = self._anchor, self._stepped, self._problem.injections.region
        by_output = sign * np.nan_to_num(anchor.readout.rows(self._by_output, np.array([position]))[0])
        by_step = np.abs(by_output) * np.diff(self._levels).max(axis=1)
        matters = (by_step > least) & [not each.measured for each in stepped.regulators]
        if not matters.any():
            return None
        by_voltage = np.linalg.lstsq(self._leverage.T, by_output, rcond=1e-6)[0]
        j = int(
            np.argmax(np.where(matters, np.abs(by_voltage) * np.ptp(self._band, axis=0) + 1e-3 * by_step, -1))
        )
        levels, leverage = self._levels[j, : stepped.counts[j]], max(self._leverage[j, j], 1e-7)
        corner = region.extreme(row - by_output[j] / leverage * self._slopes[j])
        if corner is None:
            return None
        sensed = self._slopes[j] @ (corner - anchor.values) + leverage * levels
        nearest, moves = int(np.abs(sensed - self._band[int(by_output[j] > 0), j]).argmin()), []
        for rung in {*range(max(nearest - 1, 0), min(nearest + 2, len(levels))), int(anchor.point.rungs[j])}:
            for rungs in self._companies(j, rung):
                values = self._best_point(row, j, rungs, 0.0)
                helped = np.flatnonzero(rungs != anchor.point.rungs)
                if values is not None and self._at_rest(values, rungs)[helped[helped != j]].all():
                    gain = row @ (values - anchor.values) + by_output @ self._outputs(rungs)
                    moves.append(Move(gain - least * np.any(helped != j), j, rungs, values))
        return max(moves, key=lambda move: move.gain, default=None)

    def _companies(self, j: int, rung: int) -> Iterator[Ints]:
        """With regulator j on this rung: the others as they are, and then one that moves to let it rest."""
        rungs, stepped = self._anchor.point.rungs.copy(), self._stepped
        rungs[j] = rung
        yield rungs
        others = np.argsort(-np.abs(self._leverage[j]) * np.diff(self._levels).max(axis=1)).tolist()
        others = [other for other in others if other != j and not stepped.regulators[other].measured]
        for steps, other in product((-1, 1, -2, 2), others[:_MOST_HELPERS]):
            if 0 <= rungs[other] + steps < stepped.counts[other]:
                yield rungs + steps * (np.arange(len(rungs)) == other)

    def corrected(self, row: Floats, move: Move) -> Floats:
        """The move's inputs, set to start from its rungs, where the AC equations let it rest if they can."""
        problem, stepped, (_, j, rungs, values) = self._problem, self._stepped, move
        for _ in range(_CORRECTIONS):
            self.solves += 1
            extra = problem.placement.injection(values)
            if (point := solve_on_rungs(problem.model_at(values), extra, self._anchor.point, rungs)) is None:
                break
            own = point.by_device[stepped]
            error = (stepped.voltages(own)[j] / self._vm[j]) ** 2 - 1 - self._sensed(values, rungs)[j]
            others = stepped.urges(own) * point.hunting * (np.arange(len(rungs)) != j)  # they act meanwhile
            before, rungs = values, rungs + others
            better = self._best_point(row, j, rungs, error)
            values = before if better is None else better
            if abs(self._slopes[j] @ (values - before)) < 5 * _INSIDE and not others.any():
                break
        return problem.starting_from(values, rungs)

    def _outputs(self, rungs: Ints) -> Floats:
        return self._levels[np.arange(len(rungs)), rungs]

    def _sensed(self, values: Floats, rungs: Ints) -> Floats:
        return np.asarray(
            self._slopes @ (values - self._anchor.values) + self._leverage @ self._outputs(rungs)
        )

    def _room(self, rungs: Ints) -> Floats:
        """The range of x in which each regulator stays on its rung."""
        ends = np.array([rungs == self._stepped.counts - 1, rungs == 0])
        return np.asarray(self._band + np.where(ends, np.inf, -_INSIDE) * OUTWARD)

    def _at_rest(self, values: Floats, rungs: Ints) -> Bools:
        sensed, (low, high) = self._sensed(values, rungs), self._room(rungs)
        return np.asarray((low <= sensed) & (sensed <= high))

    def _best_point(self, row: Floats, j: int, rungs: Ints, error: float) -> Floats | None:
        """Where regulator j rests, if the linear model's voltage is off by `error`."""
        low, high = self._room(rungs)[:, j] - self._sensed(0 * row, rungs)[j] - error
        return best_in_slab(self._problem.injections.region, row, self._slopes[j], low, high)


def best_in_slab(region: InputSet, row: Floats, normal: Floats, low: float, high: float) -> Floats | None:
    """The point of the set with the largest row·w, given low ≤ normal·w ≤ high. None if there is none."""
    beyond = region.extreme(row)
    if beyond is None or low <= normal @ beyond <= high:
        return beyond
    normal, most = (normal, high) if normal @ beyond > high else (-normal, -low)
    within = region.extreme(-normal)
    if within is None or normal @ within > most:
        return None
    for _ in range(_CUTS):  # close in on the edge of the set that crosses the slab's face
        weighted = row - normal * (row @ (beyond - within)) / (normal @ (beyond - within))
        between = region.extreme(weighted)
        if between is None or weighted @ (between - within) <= 1e-9 * abs(row @ (beyond - within)):
            break
        beyond, within = (between, within) if normal @ between > most else (beyond, between)
    return np.asarray(within + (beyond - within) * (most - normal @ within) / (normal @ (beyond - within)))

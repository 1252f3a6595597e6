"""The search's move where a tap changer or a switched shunt decides the quantity.

The extreme resting state has the regulated voltage at the very edge of the band. So for each rung near
there, take the best point of the set that keeps the voltage inside, and correct it with AC solutions.
"""

from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.problem import Anchor, Problem
from gridwatch.powerflow.devices.stepped import Stepped
from gridwatch.powerflow.newton import solve_on_rungs
from gridwatch.sets.convex import InputSet

_INSIDE = 1e-5  # in ν: how far inside the band to aim, so that the controller stays
_CORRECTIONS = 4
_CUTS = 8


class Move(NamedTuple):
    gain: float  # to first order
    regulator: int
    rung: int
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
        self._slopes = np.nan_to_num(np.hstack([state[sensed] for _, state in anchor.effects()]))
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
            if (values := self._best_point(row, j, rung, 0.0)) is not None:
                moves.append(
                    Move(row @ (values - anchor.values) + by_output[j] * levels[rung], j, rung, values)
                )
        return max(moves, key=lambda move: move.gain, default=None)

    def corrected(self, row: Floats, move: Move) -> Floats:
        """The move's inputs, set to start from its rung, where the AC equations let it rest if they can."""
        problem, anchor, (_, j, rung, values) = self._problem, self._anchor, move
        rungs = anchor.point.rungs.copy()
        rungs[j] = rung
        for _ in range(_CORRECTIONS):
            self.solves += 1
            extra = problem.placement.injection(values)
            if (point := solve_on_rungs(problem.model_at(values), extra, anchor.point, rungs)) is None:
                break
            sensed = (self._stepped.voltages(point.by_device[self._stepped])[j] / self._vm[j]) ** 2 - 1
            error = (
                sensed
                - self._slopes[j] @ (values - anchor.values)
                - self._leverage[j, j] * self._levels[j, rung]
            )
            before, better = values, self._best_point(row, j, rung, error)
            values = before if better is None else better
            if abs(self._slopes[j] @ (values - before)) < 5 * _INSIDE:
                break
        return problem.starting_from(values, rungs)

    def _best_point(self, row: Floats, j: int, rung: int, error: float) -> Floats | None:
        """Where regulator j rests on this rung, if the linear model's voltage is off by `error`."""
        low = -np.inf if rung == self._stepped.counts[j] - 1 else self._band[0, j] + _INSIDE
        high = np.inf if rung == 0 else self._band[1, j] - _INSIDE
        shift = self._slopes[j] @ self._anchor.values - self._leverage[j, j] * self._levels[j, rung] - error
        return best_in_slab(self._problem.injections.region, row, self._slopes[j], low + shift, high + shift)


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

"""The search for AC solutions inside the set that agree with the meters.

Linearise, go to the point of the set that comes nearest to the readings, solve there, and repeat. The point
is a mixture of the set's extreme points (fully corrective Frank-Wolfe), so any convex set will do.
"""

import numpy as np
from scipy.optimize import nnls

from gridwatch.arrays import Floats
from gridwatch.bounds.limits import TOLERANCE, crossing, excess
from gridwatch.bounds.problem import Problem
from gridwatch.bounds.readings import Meters, Readings
from gridwatch.bounds.witnesses import SIGNS
from gridwatch.sets.convex import InputSet

_AIMS = (0.3, 0.9, 0.99, 0.99, 0.999, 0.9999, 0.9999)  # by pass: the share of each meter's error to use
_CLIMBS = 2
_PULL = 0.1  # of a quantity's range against a meter's error: the meters all but hold against it
_MOST_VERTICES = 150
_FEW_REFINEMENTS = 2
_MOST_SUSPECTS = 20


class Estimator:
    """It notes in the problem's findings only the solutions that agree."""

    def __init__(self, problem: Problem, meters: Meters) -> None:
        self._problem, self._meters, self._region = problem, meters, problem.injections.region
        self._solves = 0

    def _at(self, values: Floats) -> Readings | None:
        self._solves += 1
        anchor = self._problem.visit(values, inside=False)
        readings = None if anchor is None else Readings(self._meters, anchor)
        if readings is not None and readings.agree:
            self._problem.findings.note(values, readings.anchor.readout.values)
        return readings

    def estimate(self) -> Readings | None:
        """The forecast if it agrees; else a solution that does; else the one that comes nearest.

        A current reads the same either way, so the search also starts from both ends of the set.
        """
        injections, region = self._problem.injections, self._region
        total = np.array([sum(item.weights).real for item in injections.inputs])
        first = injections.forecast if region.contains(injections.forecast) else region.centre
        found = []
        for values in (first, region.extreme(total), region.extreme(-total)):
            if values is not None and (start := self._at(values)):
                found.append(self._restored(start, _AIMS))
                if found[-1].agree:
                    break
        return min(found, key=lambda each: (not each.agree, _beyond(each.misses)), default=None)

    def _restored(self, readings: Readings, aims: tuple[float, ...]) -> Readings:
        for aim in aims:
            if readings.agree:
                break
            readings = self._at(self._step(readings, *_within(readings, aim))) or readings
        return readings

    def _step(self, readings: Readings, rows: Floats, room: Floats) -> Floats:
        return _nearest(self._region, readings.anchor.values, rows, room)

    def search(self, start: Readings, lower: Floats, upper: Floats) -> None:
        """Look for a witness wherever these bounds cross a limit."""
        problem, catalogue = self._problem, self._problem.catalogue
        beyond, width = excess(catalogue, lower, upper), np.maximum(upper - lower, TOLERANCE)
        sides, positions = np.nonzero(beyond > TOLERANCE)
        refinements = problem.options.budget if problem.options.settle_all else _FEW_REFINEMENTS
        for target in np.argsort(-beyond[sides, positions] / width[positions], kind="stable"):
            side, position = int(sides[target]), int(positions[target])
            reached, bound = problem.findings.reached[side, position], (lower, upper)[side][position]
            if crossing(catalogue, *problem.findings.reached)[side, position]:
                if refinements <= 0 or abs(bound - reached) < 0.2 * width[position]:
                    continue
                refinements -= 1
            if self._solves > problem.options.budget or problem.out_of_time():
                return
            self._climb(start, position, bound, SIGNS[side] * _PULL / width[position])

    def _climb(self, readings: Readings, position: int, bound: float, pull: float) -> None:
        for _ in range(_CLIMBS):
            anchor, (rows, room) = readings.anchor, _within(readings, 0.99)
            rows = np.vstack([rows, -pull * anchor.slopes(np.array([position]))])
            room = np.append(room, pull * (anchor.readout.values[position] - bound))
            readings = self._at(self._step(readings, rows, room)) or readings
        self._restored(readings, _AIMS[2:])


def suspects(problem: Problem, nearest: Readings) -> tuple[list[int], int, float]:
    """The meters without any one of which the others agree, the likeliest culprit, and its reading then.

    Where several would do, the likeliest is the one that leaves the inputs nearest to their forecast.
    """
    worst_first = np.argsort(-np.abs(nearest.misses), kind="stable")[:_MOST_SUSPECTS].tolist()
    forecast, scale = problem.injections.forecast, np.ptp(problem.injections.region.limits(), axis=0)
    scores, fits = {}, {}
    for meter in worst_first:
        if not problem.out_of_time() and (
            fit := Estimator(problem, nearest.meters.without(meter)).estimate()
        ):
            moved = np.linalg.norm((fit.anchor.values - forecast) / (scale + TOLERANCE))
            scores[meter], fits[meter] = (_beyond(fit.misses), float(moved)), fit
    ranked = sorted(scores, key=scores.__getitem__)
    culprit = (ranked or worst_first)[0]
    expected = fits.get(culprit, nearest).per_unit[culprit] * nearest.meters.bases[culprit]
    return [meter for meter in ranked if not scores[meter][0]], culprit, float(expected)


def _beyond(misses: Floats) -> float:
    return float(np.linalg.norm(np.maximum(np.abs(misses) - 1, 0)))


def _within(readings: Readings, aim: float) -> tuple[Floats, Floats]:
    """rows·step ≤ room keeps each meter within this share of its error."""
    slopes, misses = readings.slopes, readings.misses
    return np.vstack([slopes, -slopes]), np.concatenate([aim - misses, aim + misses])


def _nearest(region: InputSet, start: Floats, rows: Floats, room: Floats) -> Floats:
    """The point w of the set that least breaks rows·(w − start) ≤ room, in the sum of squares."""
    points, weights, count = start[None], np.ones(1), len(room)
    slacks, unit = np.eye(count + 1, count), np.eye(count + 1)[-1]
    for _ in range(_MOST_VERTICES):
        point = weights @ points
        broken = np.maximum(rows @ (point - start) - room, 0)
        downhill = -broken @ rows
        vertex = region.extreme(downhill) if broken @ broken > 1e-12 else None
        if vertex is None or downhill @ (vertex - point) <= 1e-3 * (broken @ broken):
            break
        tried = np.vstack([points, vertex])
        # Asking only that the weights' sum be near 1 changes their scale, and not their proportions.
        columns = np.vstack([rows @ (tried - start).T - room[:, None], np.ones(len(tried))])
        try:
            found = nnls(np.hstack([columns, slacks]), unit)[0][: len(tried)]
        except RuntimeError:
            break
        if not found.any():
            break
        points, weights = tried[found > 0], found[found > 0] / found.sum()
    return np.asarray(weights @ points)

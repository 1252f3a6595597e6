"""The search for AC solutions inside the set that agree with the meters.

Linearise, go to the point of the set that comes nearest to the readings, solve there, and repeat. The point
is a mixture of the set's extreme points (fully corrective Frank-Wolfe), so any convex set will do.
Taps and switched shunts are held meanwhile, with their bands as further conditions, and then moved by a step.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy.optimize import nnls

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.interface import AnyAnchor, SomeProblem
from gridwatch.bounds.limits import TOLERANCE, crossing, excess
from gridwatch.bounds.phases.metering import PhaseReadings
from gridwatch.bounds.readings import AnyReadings, Meters, Readings
from gridwatch.bounds.witnesses import SIGNS
from gridwatch.sets.convex import InputSet

_AIMS = (0.3, 0.9, 0.99, 0.99, 0.999, 0.9999, 0.9999)  # by pass: the share of each meter's error to use
_BAND_UNIT = 1e-3  # pu: this far outside a band weighs as much as a meter that is one error too far off
_PATIENCE = 3
_CLIMBS = 2
_PULL = 0.1  # of a quantity's range against a meter's error: the meters all but hold against it
_MOST_VERTICES = 150
_FEW_REFINEMENTS = 2
_MOST_SUSPECTS = 20


@dataclass(frozen=True, eq=False)
class Fit:
    """An AC solution, with the taps and switched shunts held on some rungs."""

    readings: AnyReadings
    restless: Floats  # for each edge of a band that must hold, how far beyond it the voltage is
    sensed: Floats  # the slopes of those, by input
    agrees: bool  # with the meters, and the regulators can stand so

    @property
    def misfit(self) -> float:
        beyond = np.append(np.abs(self.readings.misses) - 1, self.restless)
        return 0.0 if self.agrees else float(np.linalg.norm(np.maximum(beyond, 0))) + TOLERANCE

    def within(self, aim: float) -> tuple[Floats, Floats]:
        """rows·step ≤ room keeps each meter within this share of its error, and each voltage in its band."""
        slopes, misses = self.readings.slopes, self.readings.misses
        room = np.concatenate([aim - misses, aim + misses, aim - 1 - self.restless])
        return np.vstack([slopes, -slopes, self.sensed]), room


class Estimator:
    """It notes in the problem's findings only the solutions that agree."""

    def __init__(self, problem: SomeProblem, meters: Meters) -> None:
        self._problem, self._meters, self._region = problem, meters, problem.injections.region
        self._ladder, self._solves = problem.ladder, 0
        self._read: Callable[[Meters, Any], AnyReadings] = (
            PhaseReadings if problem.network.wiring else Readings
        )
        self._by_rungs: dict[bytes, Fit | None] = {}

    def _at(self, values: Floats, near: AnyAnchor | None = None, rungs: Ints | None = None) -> Fit | None:
        """On these rungs, or those of `near`. With neither, where the regulators come to rest."""
        problem, self._solves = self._problem, self._solves + 1
        if self._ladder and near:
            rungs = near.point.rungs if rungs is None else rungs
            values = problem.starting_from(values, rungs)
            point = problem.solve_on_rungs(values, near, rungs)
            anchor = None if point is None else problem.anchor_at(values, point)
        else:
            anchor = problem.visit(values, inside=False)
        if anchor is None:
            return None
        readings, (restless, sensed) = self._read(self._meters, anchor), self._bands(anchor)
        agrees = readings.agree and bool(np.all(restless <= 0))
        if agrees:
            # A measured tap may not have moved yet. That state counts, but no scenario leads to it.
            replayed = problem.visit(values, inside=False)
            if replayed and np.array_equal(replayed.point.rungs, anchor.point.rungs):
                problem.findings.note(values, replayed.readout.values)
        return Fit(readings, restless, sensed, agrees)

    def _bands(self, anchor: AnyAnchor) -> tuple[Floats, Floats]:
        if (ladder := self._ladder) is None:
            return np.zeros(0), np.zeros((0, len(anchor.values)))
        rungs, (vm, slopes) = anchor.point.rungs, self._problem.regulated(anchor)
        excused = ladder.measured & (rungs == ladder.starts)
        holds = np.concatenate([rungs < ladder.counts - 1, rungs > 0]) & ~np.tile(excused, 2)
        beyond = np.concatenate([ladder.band[0] - vm, vm - ladder.band[1]])
        return beyond[holds] / _BAND_UNIT, np.nan_to_num(np.vstack([-slopes, slopes])[holds]) / _BAND_UNIT

    def estimate(self) -> Fit | None:
        """The forecast if it agrees; else a solution that does; else the one that comes nearest.

        A current reads the same either way, so the search also starts from both ends of the set.
        """
        injections, region = self._problem.injections, self._region
        total = np.array([sum(item.weights).real for item in injections.inputs])
        first = injections.forecast if region.contains(injections.forecast) else region.centre
        found = []
        for values in (first, region.extreme(total), region.extreme(-total)):
            if values is not None and (start := self._at(values)):
                self._by_rungs = {}
                found.append(self._on_best_rungs(self._restored(start, _AIMS)))
                if found[-1].agrees:
                    break
        return min(found, key=lambda each: each.misfit, default=None)

    def _on_best_rungs(self, best: Fit) -> Fit:
        """Best first, and on through a few that are worse, since two regulators may have to move together."""
        seen, waiting, patience = {best}, [best], _PATIENCE
        while waiting and patience and not best.agrees:
            waiting.sort(key=lambda fit: -fit.misfit)
            patience -= 1
            for other in self._neighbours(waiting.pop()):
                waiting += [other] * (other not in seen)
                seen.add(other)
                if other.misfit < best.misfit:
                    best, patience = other, _PATIENCE
                if best.agrees:
                    break
        return best

    def _neighbours(self, fit: Fit) -> Iterator[Fit]:
        """The best fits with one regulator a step away."""
        anchor = fit.readings.anchor
        self._by_rungs.setdefault(anchor.point.rungs.tobytes(), fit)
        for regulator, count in enumerate(self._ladder.counts if self._ladder else ()):
            for way in (-1, 1):
                rungs = anchor.point.rungs.copy()
                rungs[regulator] += way
                if (key := rungs.tobytes()) not in self._by_rungs and 0 <= rungs[regulator] < count:
                    start = None if self._spent() else self._at(anchor.values, anchor, rungs)
                    self._by_rungs[key] = start and self._restored(start, _AIMS[1:])
                if other := self._by_rungs.get(key):
                    yield other

    def _spent(self) -> bool:
        return self._solves > self._problem.options.budget or self._problem.out_of_time()

    def _restored(self, fit: Fit, aims: tuple[float, ...]) -> Fit:
        for aim in aims:
            if fit.agrees:
                break
            before, fit = fit.misfit, self._moved(fit, *fit.within(aim))
            if aim >= 0.99 and fit.misfit > max(0.9 * before, 0.5):
                break
        return fit

    def _moved(self, fit: Fit, rows: Floats, room: Floats) -> Fit:
        anchor = fit.readings.anchor
        return self._at(_nearest(self._region, anchor.values, rows, room), anchor) or fit

    def search(self, start: Fit, lower: Floats, upper: Floats) -> None:
        """Look for a witness wherever these bounds cross a limit."""
        findings, catalogue, options = self._problem.findings, self._problem.catalogue, self._problem.options
        beyond, width = excess(catalogue, lower, upper), np.maximum(upper - lower, TOLERANCE)
        sides, positions = np.nonzero(beyond > TOLERANCE)
        refinements = options.budget if options.settle_all else _FEW_REFINEMENTS
        for target in np.argsort(-beyond[sides, positions] / width[positions], kind="stable"):
            side, position = int(sides[target]), int(positions[target])
            reached, bound = findings.reached[side, position], (lower, upper)[side][position]
            if crossing(catalogue, *findings.reached)[side, position]:
                if refinements <= 0 or abs(bound - reached) < 0.2 * width[position]:
                    continue
                refinements -= 1
            for fit in chain([start], (other for other in self._neighbours(start) if other.agrees)):
                if self._spent():
                    return
                self._climb(fit, position, bound, SIGNS[side] * _PULL / width[position])
                if crossing(catalogue, *findings.reached)[side, position]:
                    break

    def _climb(self, fit: Fit, position: int, bound: float, pull: float) -> None:
        for _ in range(_CLIMBS):
            anchor, (rows, room) = fit.readings.anchor, fit.within(0.99)
            rows = np.vstack([rows, -pull * anchor.slopes(np.array([position]))])
            fit = self._moved(fit, rows, np.append(room, pull * (anchor.readout.values[position] - bound)))
        self._restored(fit, _AIMS[2:])


def suspects(problem: SomeProblem, nearest: AnyReadings) -> tuple[list[int], int, float]:
    """The meters without any one of which the others agree, the likeliest culprit, and its reading then.

    Where several would do, the likeliest is the one that leaves the inputs nearest to their forecast.
    """
    worst_first = np.argsort(-np.abs(nearest.misses), kind="stable")[:_MOST_SUSPECTS].tolist()
    forecast, scale = problem.injections.forecast, np.ptp(problem.injections.region.limits(), axis=0)
    scale[scale == 0] = np.inf
    scores, fits = {}, {}
    for meter in worst_first:
        fit = None if problem.out_of_time() else Estimator(problem, nearest.meters.without(meter)).estimate()
        if fit:
            moved = np.linalg.norm((fit.readings.anchor.values - forecast) / scale)
            scores[meter], fits[meter] = (fit.misfit, float(moved)), fit.readings
    ranked = sorted(scores, key=scores.__getitem__)
    culprit = (ranked or worst_first)[0]
    expected = fits.get(culprit, nearest).per_unit[culprit] * nearest.meters.bases[culprit]
    return [meter for meter in ranked if not scores[meter][0]], culprit, float(expected)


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

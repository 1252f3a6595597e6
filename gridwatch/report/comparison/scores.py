"""The bounding methods side by side, each judged against the same AC solutions."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.injections import Injections
from gridwatch.bounds.interface import SomeProblem
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.methods.range import net_injection
from gridwatch.bounds.methods.sampling import draw
from gridwatch.bounds.options import METHODS, Options
from gridwatch.bounds.problems import problem_for, with_source_inputs
from gridwatch.errors import InputError
from gridwatch.network.model import Network
from gridwatch.powerflow.catalogue import Catalogue
from gridwatch.security.assess import assess_network
from gridwatch.security.result import CaseResult, Verdict, worst

_RANDOM_POINTS = 200
_MOST_CORNERS = 300
_MOST_GRADIENTS = 2000
_WORTH_TIMING_AGAIN = 1.5  # seconds; a quick first run is mostly the loading of code
_DEFAULTS = Options()


@dataclass(frozen=True, eq=False)
class Solutions:
    """AC solutions inside the set: the forecast, corners that the gradients favour, and random points."""

    catalogue: Catalogue
    values: Floats  # a row for each solution, over the catalogue
    unsolved: int  # points of the set that had none

    @property
    def tolerance(self) -> Floats:
        """What counts as rounding, for each quantity."""
        return np.asarray(1e-6 + 1e-8 * np.abs(self.values).max(axis=0))

    @property
    def attained(self) -> Floats:
        return np.array([self.values.min(axis=0), self.values.max(axis=0)])


@dataclass(frozen=True)
class Score:
    """One method on one kind of quantity."""

    width_ratio: float | None  # the median of bound width over attained width; None if nothing moves
    quantities_missed: int
    worst_miss: float  # in the kind's unit
    worst_element: str | None


@dataclass(frozen=True, eq=False)
class Entry:
    method: str
    reason: str | None  # why it is only estimated, gave no bounds, or refused the case
    assessment: CaseResult | None = None  # None if it refused
    seconds: float | None = None
    solutions_missed: int | None = None  # None without bounds
    scores: Mapping[str, Score] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        result = self.assessment
        return {
            "method": self.method,
            "refused": result is None,
            "guarantee": result and result.guarantee,
            "verdict": result and result.verdict,
            "reason": self.reason,
            "assumptions": list(result.assumptions) if result else [],
            "seconds": self.seconds,
            "solutions_missed": self.solutions_missed,
            "kinds": {kind: vars(score) for kind, score in self.scores.items()},
        }


@dataclass(frozen=True, eq=False)
class Comparison:
    solutions: Solutions
    entries: tuple[Entry, ...]

    @property
    def verdict(self) -> Verdict:
        """What the AC solutions show, then what a proof shows, then the worst of the estimates."""
        solutions, results = self.solutions, [entry.assessment for entry in self.entries if entry.assessment]
        proofs = [result.verdict for result in results if result.guarantee == "proven"]
        found = (
            [min(proofs, key=lambda verdict: verdict.rank)] if proofs else [each.verdict for each in results]
        )
        if len(solutions.values) and crossing(solutions.catalogue, *solutions.attained).any():
            found.append(Verdict.AT_RISK)
        if solutions.unsolved and not proofs:
            found.append(Verdict.UNKNOWN)
        return worst(found)

    def to_dict(self) -> dict[str, Any]:
        """The JSON of `gridwatch compare --json`."""
        return {
            "verdict": self.verdict,
            "solutions": len(self.solutions.values),
            "points_without_solution": self.solutions.unsolved,
            "methods": [entry.to_dict() for entry in self.entries],
        }


def compare(
    network: Network,
    injections: Injections,
    options: Options = _DEFAULTS,
    methods: Sequence[str] = METHODS,
    starting: Callable[[str], object] = lambda method: None,
) -> Comparison:
    """Each method's bounds alone, with no search for witnesses. A refusal is listed, not raised."""
    settings = [replace(options, method=method, witnesses=False) for method in methods]
    moving = with_source_inputs(injections, network, options)
    solutions = find_solutions(problem_for(network, moving, options))
    entries = []
    for setting in settings:
        starting(setting.method)
        try:
            result, seconds = _timed(network, injections, setting)
            if seconds < _WORTH_TIMING_AGAIN:
                result, seconds = _timed(network, injections, setting)
        except InputError as refusal:
            entries.append(Entry(setting.method, refusal.cause))
        else:
            entries.append(_entry(result, seconds, solutions))
    return Comparison(solutions, tuple(entries))


def _timed(network: Network, injections: Injections, options: Options) -> tuple[CaseResult, float]:
    started = time.perf_counter()
    return assess_network(network, injections, options), time.perf_counter() - started


def find_solutions(problem: SomeProblem) -> Solutions:
    catalogue, region = problem.catalogue, problem.injections.region
    if not problem.size or problem.nominal is None:
        return Solutions(catalogue, np.zeros((0, len(catalogue))), unsolved=1)
    points = [problem.injections.forecast]
    if len(region.centre):
        # Another seed than `sampling` uses, or that method would be judged on its own samples.
        points += [*_corners(problem), *draw(region, _RANDOM_POINTS, problem.options.seed + 1)]
    distinct = {values.tobytes(): values for values in points}
    solved = [problem.measure(point) for point in map(problem.solve, distinct.values()) if point is not None]
    return Solutions(catalogue, np.array(solved), len(distinct) - len(solved))


def _corners(problem: SomeProblem) -> list[Floats]:
    """The total's two extremes, and the points that the gradients favour, the most shared first."""
    region, count = problem.injections.region, len(problem.catalogue)
    positions = np.unique(np.linspace(0, count - 1, min(count, _MOST_GRADIENTS)).astype(np.int64))
    gradients = np.nan_to_num(problem.anchor_for(region).gradients(positions))
    moving = gradients[np.abs(gradients).max(axis=1) > 1e-12]
    found = [values for values in map(region.extreme, np.vstack([moving, -moving])) if values is not None]
    if not found:
        return []
    corners, shared_by = np.unique(found, axis=0, return_counts=True)
    totals = [region.extreme(sign * net_injection(problem)) for sign in (-1, 1)]
    favoured = corners[np.argsort(-shared_by, kind="stable")[:_MOST_CORNERS]]
    return [*favoured, *(values for values in totals if values is not None)]


def _entry(result: CaseResult, seconds: float, solutions: Solutions) -> Entry:
    if not len(solutions.values) or np.isnan(result.lower).all():
        return Entry(result.method, result.caveat, result, seconds)
    tolerance, catalogue = solutions.tolerance, solutions.catalogue
    beyond = np.maximum(result.lower - solutions.values, solutions.values - result.upper)
    missed = beyond > tolerance
    misses = np.where(missed, beyond, 0.0).max(axis=0)
    width, attained = result.upper - result.lower, np.ptp(solutions.values, axis=0)
    scores = {}
    for kind, span in catalogue.spans.items():
        if span.start == span.stop:
            continue
        moving = attained[span] > 10 * tolerance[span]
        ratio = float(np.median(width[span][moving] / attained[span][moving])) if moving.any() else np.nan
        furthest = span.start + int(misses[span].argmax())
        scores[kind] = Score(
            width_ratio=ratio if np.isfinite(ratio) else None,
            quantities_missed=int(np.count_nonzero(misses[span])),
            worst_miss=float(misses[furthest]),
            worst_element=catalogue.elements[furthest] if misses[furthest] else None,
        )
    return Entry(result.method, result.caveat, result, seconds, int(missed.any(axis=1).sum()), scores)

"""`proven`: bounds that hold on the full AC equations, for every point of the set.

One proof usually serves. Where it does not close, the set is halved until each part's does. Where a
bound crosses a limit and no witness does, the bound is drawn again about the worst point, which
removes most of its slack on that side; after that, the part responsible is halved.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds import witnesses
from gridwatch.bounds.interface import AnyAnchor, SomeProblem
from gridwatch.bounds.limits import TOLERANCE, crossing, excess
from gridwatch.bounds.partition import even_parts, halves, union
from gridwatch.bounds.problem import Bounds
from gridwatch.bounds.provers import AnyEnclosure, Prover, prover_of
from gridwatch.sets.convex import InputSet

Proof = tuple[tuple[InputSet, AnyEnclosure], ...]  # parts that cover the set, each with its box


@dataclass(frozen=True, eq=False)
class ProvenBounds(Bounds):
    proof: Proof = ()


@dataclass(eq=False)
class _Part:
    region: InputSet
    enclosure: AnyEnclosure
    lower: Floats
    upper: Floats
    anchored_at: set[AnyAnchor] = field(default_factory=set)

    def tighten(self, enclosure: AnyEnclosure | None) -> None:
        if enclosure is not None:
            self.cut(*enclosure.quantities())

    def cut(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = np.maximum(self.lower, lower), np.minimum(self.upper, upper)


class _Budget:
    """Counted in power flows, so that the same input always gives the same answer."""

    def __init__(self, problem: SomeProblem, per_proof: int) -> None:
        self._problem, self._per_proof = problem, per_proof
        self._spent = 0

    def spend(self, proofs: int) -> bool:
        problem, self._spent = self._problem, self._spent + proofs * self._per_proof
        return problem.options.witnesses and self._spent <= problem.budget() and not problem.out_of_time()


def bound(problem: SomeProblem) -> Bounds:
    prover = prover_of(problem)
    if prover.obstacle:
        return _estimate(problem, prover.obstacle)
    budget = _Budget(problem, prover.cost)
    parts = _proven_parts(problem, prover, budget)
    if parts is None and problem.ran_out_of_time:
        return _estimate(problem, "there was no time for the proof")
    if parts is None:
        return replace(_estimate(problem, "the proof did not close"), doubtful=True)
    proof = tuple((part.region, part.enclosure) for part in parts)
    if problem.options.witnesses:
        witnesses.search(problem, *_union(parts))
        _settle(problem, prover, parts, budget)
    rests = tuple(part.enclosure.rests for part in parts if part.enclosure.rests)
    assumed = tuple(dict.fromkeys(note for _, known in proof for note in prover.assumptions(known)))
    return ProvenBounds(*_union(parts), proven=True, assumptions=assumed, rests=rests, proof=proof)


def _union(parts: list[_Part]) -> tuple[Floats, Floats]:
    return union((part.lower, part.upper) for part in parts)


def _proven_parts(problem: SomeProblem, prover: Prover, budget: _Budget) -> list[_Part] | None:
    parts, waiting = [], even_parts(problem.injections.region, problem.options.split)
    while waiting:
        if problem.out_of_time():
            return None
        region = waiting.pop()
        anchor = problem.anchor_for(region)
        enclosure = prover.prove(anchor, region)
        if enclosure is not None:
            parts.append(_Part(region, enclosure, *enclosure.quantities()))
            for ranges in prover.cuts(region, enclosure):
                parts[-1].cut(*ranges)
            continue
        if problem.options.persist or problem.options.witnesses:
            witnesses.probe_corners(problem)
        if problem.findings.unsolved or not region.worth_splitting:
            return None
        strain = _strain(prover, anchor, region)
        if not strain.any() or not budget.spend(4):
            return None
        waiting += halves(region, int(strain.argmax()))
    return parts


def _settle(problem: SomeProblem, prover: Prover, parts: list[_Part], budget: _Budget) -> None:
    """Work on the undecided limits, those nearest to holding first, until none is left."""
    catalogue = problem.catalogue
    given_up = np.zeros((2, len(catalogue)), bool)
    nominal = problem.nominal.readout.values if problem.nominal else np.nan * catalogue.limit_low
    while True:
        lower, upper = _union(parts)
        beyond = excess(catalogue, lower, upper)
        decided = crossing(catalogue, *problem.findings.reached) | crossing(catalogue, nominal, nominal)
        sides, positions = np.nonzero((beyond > TOLERANCE) & ~decided & ~given_up)
        if not len(sides) or not budget.spend(1):
            return
        target = np.argmin(beyond[sides, positions] / (upper - lower)[positions])
        side, position = int(sides[target]), int(positions[target])
        part = max(parts, key=lambda part: part.upper[position] if side else -part.lower[position])
        centre = problem.anchor_for(part.region)
        row = witnesses.SIGNS[side] * centre.slopes(np.array([position]))[0]
        corner = _worst_point(problem, part.region, row, side, position) or centre
        if corner not in part.anchored_at:
            part.anchored_at.add(corner)
            part.tighten(prover.narrow(corner, part.region, part.enclosure))
            continue
        if (decided.any() and not problem.options.settle_all) or not part.region.worth_splitting:
            given_up[side, position] = True
            continue
        influence = _normalised(np.abs(part.region.outline().per_axis(row)))
        influence += _normalised(_strain(prover, centre, part.region))
        if not influence.any():
            given_up[side, position] = True
        elif budget.spend(1):
            parts.remove(part)
            parts += [
                _child(problem, prover, part, half) for half in halves(part.region, int(influence.argmax()))
            ]


def _worst_point(
    problem: SomeProblem, region: InputSet, row: Floats, side: int, position: int
) -> AnyAnchor | None:
    """The worst solution known in the whole set, if it lies in this part; else where the gradient points."""
    source = problem.findings.source[side, position]
    known = problem.findings.points[source] if source >= 0 else None
    if known is not None and known is not problem.injections.forecast and problem.lies_in(region, known):
        return problem.visit(known)
    values = region.extreme(row)
    return None if values is None else problem.visit(values)


def _child(problem: SomeProblem, prover: Prover, parent: _Part, region: InputSet) -> _Part:
    enclosure = prover.narrow(problem.anchor_for(region), region, parent.enclosure)
    child = _Part(region, enclosure or parent.enclosure, parent.lower, parent.upper)
    child.tighten(enclosure)
    return child


def _strain(prover: Prover, anchor: AnyAnchor, region: InputSet) -> Floats:
    """By axis."""
    by_input, outline = prover.strain(anchor), region.outline()
    by_axis = np.abs(outline.axes) * by_input if outline.is_box else by_input @ np.abs(outline.axes)
    return np.nan_to_num(by_axis)


def _normalised(values: Floats) -> Floats:
    values = np.nan_to_num(values)
    return values / values.max() if values.any() else values


def _estimate(problem: SomeProblem, reason: str) -> Bounds:
    """The linear range, widened to hold every AC solution found."""
    region = problem.injections.region
    lower, upper, rests = prover_of(problem).estimate(problem.anchor_for(region), region)
    if problem.options.persist and not problem.ran_out_of_time:
        witnesses.probe_corners(problem)
        witnesses.probe_voltages(problem, lower, upper, count=1)
    if problem.options.witnesses:  # the linear range falls short, so also look where it only comes near
        lower, upper = problem.findings.holding(lower, upper)
        witnesses.search(problem, 2 * lower - upper, 2 * upper - lower)
        witnesses.probe_voltages(problem, lower, upper, count=10 if problem.options.persist else 0)
    return Bounds(*problem.findings.holding(lower, upper), reason=reason, rests=(rests,) if rests else ())

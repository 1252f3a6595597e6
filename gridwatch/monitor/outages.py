"""Bound the contingencies of one cycle, in the time that the base cases have left.

First come those that were worst last time. The others are taken in rounds: a round lists every outage of
every step, and goes on from cycle to cycle until the list is empty, however the inputs change meanwhile.
"""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

from gridwatch.bounds.options import Options
from gridwatch.bounds.outages.analysis import ContingencyAnalysis
from gridwatch.bounds.result import CaseBounds, OutageBounds
from gridwatch.network.contingency import Contingency, Criterion
from gridwatch.security.assess import NO_DATA
from gridwatch.security.result import CaseResult
from gridwatch.security.step import Case, Step
from gridwatch.security.step_result import StepResult
from gridwatch.security.verdict import judge_outages, whole_step

_Slot = tuple[datetime | None, int]  # a step's end, or None for the present; and the number of a case
_PRESSING = 1.0  # a margin below this, in units of NEAR, is looked at again in every cycle


@dataclass(eq=False)
class _Work:
    """The outages of one case. It lasts for as long as the bounds of its base case do."""

    case: Case
    base: CaseBounds
    options: Options
    informed: bool
    found: dict[Contingency, OutageBounds] = field(default_factory=dict)
    _all: tuple[OutageBounds, ...] | None = None

    def analysis(self) -> ContingencyAnalysis:
        """It is not kept, since one that has been used holds much memory."""
        return ContingencyAnalysis(self.case.network, self.case.injections, self.options, self.base)

    @cached_property
    def contingencies(self) -> dict[Contingency, None]:
        return dict.fromkeys((self.options.criterion or Criterion()).contingencies(self.case.network))

    def lacks(self, contingency: Contingency) -> bool:
        if not self.informed or contingency not in self.contingencies:
            return False
        return contingency not in self.found or self.found[contingency].bounds.out_of_time

    def keep(self, outage: OutageBounds) -> None:
        self.found[outage.contingency], self._all = outage, None

    def outages(self) -> tuple[OutageBounds, ...]:
        """The same tuple until one changes."""
        if self._all is None:
            analysis, reason = self.analysis(), None if self.informed else NO_DATA
            self._all = tuple(
                self.found.get(each) or analysis.left_out(each, reason) for each in self.contingencies
            )
        return self._all


class OutageAssessor:
    """Each cycle calls `begin`, then `bound`, then `added_to`."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._works: dict[_Slot, _Work] = {}
        self._closeness: dict[_Slot, dict[Contingency, float]] = {}  # as last found, on whatever inputs
        self._round: dict[_Slot, list[Contingency]] = {}
        self._judged: dict[CaseResult, CaseResult] = {}  # by base case
        self._latest: tuple[_Work, ContingencyAnalysis] | None = None
        self._done = 0  # in this cycle
        self._room = math.inf  # for pressing outages
        self.starved = False  # the last cycle had no time for any

    def begin(self, steps: Sequence[Step], bounds: Sequence[Sequence[CaseBounds]]) -> None:
        """Takes the cycle's base cases."""
        if self._options.criterion is None:
            return
        kept = {(work.base, work.informed): work for work in self._works.values()}
        self._works, earlier, self._closeness, before = {}, self._closeness, {}, dict[Contingency, float]()
        for step, own in zip(steps, bounds, strict=True):
            informed = not step.evidence.beyond_data
            for slot, case, base in zip(_slots(step), step.cases, own, strict=True):
                work = kept.setdefault((base, informed), _Work(case, base, self._options, informed))
                self._works[slot] = work
                self._closeness[slot] = before = earlier.get(slot) or dict(before)  # new ones are alike
        self._round = {slot: due for slot, due in self._round.items() if slot in self._works}
        self._done = 0

    def bound(self, alarmed: Collection[str], out_of_time: Callable[[], bool]) -> None:
        """`alarmed` names the outages that an alarm rests on, which it needs both to go on and to end."""
        for slot, pressing in self._pressing(alarmed).items():
            self._bound(self._works[slot], pressing, out_of_time)
        self._go_on(out_of_time)
        if not self._round:
            self._round = {slot: self._worst_first(slot) for slot in self._works}
            self._go_on(out_of_time)

    def _pressing(self, alarmed: Collection[str]) -> dict[_Slot, list[Contingency]]:
        ranked = [
            (each.name not in alarmed, closeness, order, slot, each)
            for order, (slot, work) in enumerate(self._works.items())
            for each in work.contingencies
            if (closeness := self._closeness[slot].get(each, _PRESSING)) < _PRESSING or each.name in alarmed
            if work.lacks(each)
        ]
        ranked.sort(key=lambda item: item[:3])
        chosen: dict[_Slot, list[Contingency]] = {}
        for *_, slot, each in ranked[: int(min(self._room, len(ranked)))]:
            chosen.setdefault(slot, []).append(each)
        return chosen

    def _worst_first(self, slot: _Slot) -> list[Contingency]:
        known = self._closeness[slot]
        return sorted(self._works[slot].contingencies, key=lambda each: known.get(each, -math.inf))

    def _go_on(self, out_of_time: Callable[[], bool]) -> None:
        for slot, due in list(self._round.items()):
            work, done = self._works[slot], self._done
            tried = self._bound(work, due, out_of_time)
            due[:] = filter(work.lacks, due)
            if not due:
                del self._round[slot]
                continue
            if tried and self._done == done == 0:  # one that takes longer than a cycle must not stop the rest
                del due[0]
            return

    def _bound(self, work: _Work, wanted: Iterable[Contingency], out_of_time: Callable[[], bool]) -> bool:
        """Tells whether any was begun."""
        lacking = list(filter(work.lacks, wanted))
        if not lacking or out_of_time():
            return False
        if self._latest is None or self._latest[0] is not work:
            self._latest = work, work.analysis()
        begun = False
        for outage in self._latest[1].bound(lacking, out_of_time):
            self._done += not outage.bounds.out_of_time
            if outage.bounds.solved or not outage.bounds.out_of_time:
                work.keep(outage)
                begun = True
        return begun

    def added_to(self, results: Sequence[StepResult]) -> list[StepResult]:
        """The steps' base cases, judged, become the whole."""
        earlier, self._judged = self._judged, {}
        for result in results:
            for slot, base in zip(_slots(result.step), result.cases, strict=True):
                outages, whole = self._works[slot].outages(), self._judged.get(base) or earlier.get(base)
                if whole is None or whole.outages is not outages:
                    whole = judge_outages(base, outages, result.evidence)
                self._judged[base] = whole
                assessed = (each for each in whole.contingencies if each.assessed)
                self._closeness[slot] |= {each.contingency: each.closeness for each in assessed}
        # Were the pressing ones given all that a late cycle manages, the round would never move.
        late = bool(self._round)
        self._room, self.starved = self._done // 2 if late else math.inf, late and not self._done
        self._latest = self._latest if late else None
        return [whole_step(result, [self._judged[base] for base in result.cases]) for result in results]


def _slots(step: Step) -> list[_Slot]:
    return [(None if step.present else step.end, number) for number in range(len(step.cases))]

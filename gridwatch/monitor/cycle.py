"""Assess the steps of one cycle: only those that changed, and the most pressing first."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from gridwatch.bounds.options import Options
from gridwatch.bounds.result import CaseBounds
from gridwatch.monitor.outlook import Situation
from gridwatch.powerflow.catalogue import catalogue_of
from gridwatch.powerflow.start import Start
from gridwatch.security.assess import assess_network
from gridwatch.security.result import CaseResult
from gridwatch.security.step import Evidence
from gridwatch.security.verdict import judge_case
from gridwatch.sets.covers import CoverCache

_LOADING_PER_PU = 10  # 0.01 pu from a voltage limit is taken to be as near as 10% from a rating


class Assessor:
    """Remembers one cycle's assessments for the next, by what went into them."""

    def __init__(self, options: Options, covers: CoverCache) -> None:
        # Once a step is known to break a limit, splitting for its other limits costs much and tells little.
        self._options, self._covers = replace(options, settle_all=False), covers
        self._quick = replace(options, method="linear", witnesses=False)
        self._known: dict[Hashable, CaseResult] = {}
        self._start: Start | None = None

    def assess(
        self, situations: Sequence[Situation], out_of_time: Callable[[], bool]
    ) -> tuple[list[CaseResult], int]:
        """An assessment for each situation, the first being the present, and how many had to be redone.

        The present is assessed in full. The other changed steps get a quick estimate, and then, nearest to
        its limits first, the full assessment for as long as there is time.
        """
        distinct = {situation.key: situation for situation in situations}
        known = self._known = {key: self._known[key] for key in distinct.keys() & self._known.keys()}
        pending = {key: item for key, item in distinct.items() if key not in known or known[key].out_of_time}
        redone = sum(situation.key in pending for situation in situations)
        if present := pending.pop(situations[0].key, None):
            self._in_full(present, out_of_time)
        for key, situation in pending.items():
            if key not in known and not out_of_time():
                self._estimate(situation)
        for key in sorted(
            pending.keys() & known.keys(), key=lambda key: (_nearness(known[key]), pending[key].start)
        ):
            if not out_of_time():
                self._in_full(pending[key], out_of_time)
        return [known.get(item.key) or self._not_reached(item) for item in situations], redone

    def _in_full(self, situation: Situation, out_of_time: Callable[[], bool]) -> None:
        earlier = self._known.get(situation.key)
        start = (earlier and earlier.start) or self._start
        network, injections = situation.network, situation.injections
        found = assess_network(
            network, injections, self._options, start=start, covers=self._covers, out_of_time=out_of_time
        )
        self._keep(situation, found)

    def _estimate(self, situation: Situation) -> None:
        found = assess_network(situation.network, situation.injections, self._quick, start=self._start)
        reason = "the cycle ran out of time before a proof" if found.solved else found.reason
        self._keep(situation, replace(found, guarantee="estimated", out_of_time=True, reason=reason))

    def _keep(self, situation: Situation, found: CaseResult) -> None:
        self._known[situation.key] = found
        self._start = found.start or self._start

    def _not_reached(self, situation: Situation) -> CaseResult:
        reason = "the cycle ran out of time before this step"
        blank = CaseBounds.blank(self._options.method, catalogue_of(situation.network), reason)
        return judge_case(replace(blank, out_of_time=True), Evidence())


def _nearness(assessment: CaseResult) -> float:
    if not assessment.solved:
        return -np.inf
    catalogue, margins = assessment.catalogue, assessment.margins.copy()
    margins[catalogue.spans["vm_pu"]] *= _LOADING_PER_PU
    return float(np.fmin.reduce(margins[catalogue.limit_low < catalogue.limit_high], initial=np.inf))

"""Keeps the finding about each limit for as long as all that went into it stays the same."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from datetime import datetime

from gridwatch.alarms.alarm import but
from gridwatch.alarms.findings import Finding, Moment
from gridwatch.bounds.result import SIDES
from gridwatch.security.bands import Bands
from gridwatch.security.risks import Risk
from gridwatch.security.step_result import StepResult


class FindingMemory:
    """A finding may read all of its risk and of its worst step. Of the other steps it may read the stakes,
    the times, the evidence but for what is measured, and whether they are unsolvable.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[Finding, datetime]] = {}
        self._before = self._known
        self._setting: object = None

    def begin(self, results: Sequence[StepResult], moment: Moment, also: object) -> None:
        """A new cycle. `also` is whatever else its findings depend on."""
        self._now = now = moment.now
        steps = [
            (
                None if result.start == now else result.start,
                None if result.end == now else result.end,
                replace(result.evidence, measured=()) if result.evidence.measured else result.evidence,
                result.unsolvable is None,
            )
            for result in results
        ]
        setting = steps, now.astimezone(moment.zone).date(), moment.zone, moment.config, also
        self._before, self._known = self._known if setting == self._setting else {}, {}
        self._setting = setting

    def finding(self, bands: Bands, risk: Risk, find: Callable[[], Finding]) -> Finding:
        result, side, column = bands.results[risk.worst_step], SIDES.index(risk.side), bands.columns[risk.key]
        stakes = bands.stakes[side, :, column].tobytes(), bands.firm_stakes[side, :, column].tobytes()
        key = risk.key, side, risk.worst_step, result.cases, risk.likelihood, stakes
        finding, then = self._known[key] = self._before.get(key) or (find(), self._now)
        finding = finding.carried(then, self._now)
        return finding if finding.result is result else but(finding, result=result)

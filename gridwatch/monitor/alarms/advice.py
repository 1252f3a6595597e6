"""A remedy for each cause of alarm, at its worst step."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from gridwatch.dispatch.remedy.search import Remedy, find_remedy
from gridwatch.monitor.alarms.alarm import json_fields
from gridwatch.monitor.alarms.evidence import Finding
from gridwatch.monitor.alarms.groups import one_cause
from gridwatch.monitor.model import GridModel
from gridwatch.monitor.snapshot import Step
from gridwatch.monitor.study.plan import controls_of
from gridwatch.security.result import CaseResult, Verdict

_log = logging.getLogger(__name__)
_QUICK_BUSES = 300  # up to here a remedy is found too quickly to hold up an alarm


class Adviser:
    def __init__(self, model: GridModel) -> None:
        self._model, self._controls = model, controls_of(model)
        self._can_act = any(asset.curtailable or asset.reactive_support_mvar for asset in model.assets)
        self._known: dict[CaseResult, Remedy] = {}

    def advised(
        self, findings: Sequence[Finding], active: Collection[str], out_of_time: Callable[[], bool]
    ) -> list[Finding]:
        """The findings, with a remedy where there is time. On a large grid a new alarm goes out first."""
        in_use = {finding.step.assessment for finding in findings if finding.step}
        self._known = {found: remedy for found, remedy in self._known.items() if found in in_use}
        large = len(self._model.network.buses) > _QUICK_BUSES
        pressed = large and any(finding.alarm.id not in active for finding in findings)
        leaders: list[tuple[Finding, dict[str, Any] | None]] = []
        results = []
        for finding in sorted(findings, key=lambda item: item.alarm.urgency, reverse=True):
            step, alarm = finding.step, finding.alarm
            if (
                not self._can_act
                or not step
                or step.blind
                or step.unbounded
                or alarm.verdict.rank < Verdict.AT_RISK.rank
            ):
                results.append(finding)
                continue
            shared = [
                advice for leader, advice in leaders if leader.step is step or one_cause(leader, finding)
            ]
            if not shared:
                leaders.append((finding, self._advice(step, (lambda: True) if pressed else out_of_time)))
            results.append(
                replace(finding, alarm=replace(alarm, remedy=shared[0] if shared else leaders[-1][1]))
            )
        return results

    def _advice(self, step: Step, out_of_time: Callable[[], bool]) -> dict[str, Any] | None:
        remedy = self._known.get(step.assessment)
        if remedy is None:
            if out_of_time():
                return None
            remedy = self._find(step, out_of_time)
            if remedy.found or not out_of_time():
                self._known[step.assessment] = remedy
        return remedy.to_dict() | json_fields({"start": step.start, "end": step.end})

    def _find(self, step: Step, out_of_time: Callable[[], bool]) -> Remedy:
        options = self._model.options
        try:
            return find_remedy(
                [(step.network, step.assessment)], step.injections, self._controls, options, out_of_time
            )
        except Exception:  # the alarm matters more than the advice
            _log.exception("grid %s: the search for a remedy failed", self._model.config.name)
            return Remedy("not_found", reason="the search failed; see the log")

"""A remedy for each cause of alarm, at its worst step."""

import logging
from collections.abc import Callable, Collection, Sequence

from gridwatch.alarms.alarm import but
from gridwatch.alarms.findings import Finding
from gridwatch.alarms.groups import one_cause
from gridwatch.dispatch.remedy.result import FOUND, Remedy
from gridwatch.encoding import Json, json_fields
from gridwatch.grid.model import GridModel
from gridwatch.security.assess import remedy_for
from gridwatch.security.result import CaseResult, Verdict
from gridwatch.security.step_result import StepResult

_log = logging.getLogger(__name__)
_QUICK_BUSES = 300  # up to here a remedy is found too quickly to hold up an alarm


class Adviser:
    def __init__(self, model: GridModel, after_outages: bool = False) -> None:
        """Advice `after_outages` comes second, and replaces that for the base case where it is found."""
        self._model, self._after_outages = model, after_outages
        self._can_act = any(asset.curtailable or asset.reactive_support_mvar for asset in model.assets)
        self._can_act |= bool(model.network.controls.tap_changers) and not model.config.fixed_controls
        self._known: dict[tuple[CaseResult, ...], Remedy] = {}

    def advised(
        self, findings: Sequence[Finding], active: Collection[str], out_of_time: Callable[[], bool]
    ) -> list[Finding]:
        """The findings, with a remedy where there is time. On a large grid a new alarm goes out first."""
        in_use = {finding.result.cases for finding in findings if finding.result}
        self._known = {found: remedy for found, remedy in self._known.items() if found in in_use}
        large = len(self._model.network.buses) > _QUICK_BUSES
        pressed = large and any(finding.alarm.id not in active for finding in findings)
        leaders: list[tuple[Finding, Json | None]] = []
        advised = []
        for finding in sorted(findings, key=lambda item: item.alarm.urgency, reverse=True):
            result, alarm = finding.result, finding.alarm
            if (
                not self._can_act
                or not result
                or not result.advisable
                or alarm.verdict.rank < Verdict.AT_RISK.rank
            ):
                advised.append(finding)
                continue
            shared = [
                advice for leader, advice in leaders if leader.result is result or one_cause(leader, finding)
            ]
            if not shared:
                leaders.append((finding, self._advice(result, (lambda: True) if pressed else out_of_time)))
            advice = shared[0] if shared else leaders[-1][1]
            if advice and (alarm.remedy is None or advice["status"] in FOUND):
                finding = but(finding, alarm=but(alarm, remedy=advice))
            advised.append(finding)
        return advised

    def _advice(self, result: StepResult, out_of_time: Callable[[], bool]) -> Json | None:
        remedy, model = self._known.get(result.cases), self._model
        if remedy is None:
            if out_of_time():
                return None
            try:
                remedy = remedy_for(
                    result, model.flexibility, model.options, out_of_time, self._after_outages
                )
            except Exception:  # the alarm matters more than the advice
                _log.exception("grid %s: the search for a remedy failed", model.config.name)
                remedy = Remedy("not_found", reason="the search failed; see the log")
            if remedy.found or not out_of_time():
                self._known[result.cases] = remedy
        return remedy.to_dict() | json_fields({"start": result.start, "end": result.end})

"""The alarms about no one limit: stale inputs, no solution or proof, a lost supply, a missed deadline."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from gridwatch.alarms.alarm import SEVERITIES, Alarm, Severity
from gridwatch.alarms.findings import (
    NO_SOLUTION,
    OUT_OF_TIME,
    PROOF_FAILED,
    Basis,
    Finding,
    Hold,
    Moment,
    hold_for_data,
)
from gridwatch.encoding import Codec
from gridwatch.forecasts.online.learning import LearningStatus
from gridwatch.security.result import Verdict
from gridwatch.security.step_result import StepResult
from gridwatch.wording import listed


@dataclass(frozen=True)
class InputStatus:
    kind: str  # "forecast", "schedule", or for telemetry the kind of element
    element: str
    time: datetime | None  # of the newest issue or good reading
    usable: bool


INPUT_STATUS = Codec(InputStatus, "kind element time usable")


def general_alarm(name: str, severity: Severity, first_at: datetime, message: str, **more: Any) -> Alarm:
    kind = name.replace("-", "_")
    return Alarm(
        id=name, verdict=Verdict.UNKNOWN, severity=severity, kind=kind, condition=kind,
        first_at=first_at, message=message, **more,
    )  # fmt: skip


def cycle_failed(now: datetime, cause: str) -> Finding:
    message = f"The grid is not being assessed: {cause.rstrip('.')}. Its other alarms are held as they were."
    return Finding(general_alarm("cycle-failed", "critical", now, message), delay=timedelta(0))


def low_coverage(status: LearningStatus, now: datetime) -> Iterator[Finding]:
    if status.shortfall:
        figures = {"worst": status.coverage, "limit": status.target}
        yield Finding(general_alarm("low-coverage", "warning", now, status.shortfall, **figures))


class HealthWatch:
    def __init__(self, results: Sequence[StepResult], inputs: Sequence[InputStatus], moment: Moment) -> None:
        self._results, self._inputs, self._moment = results, inputs, moment

    def findings(self, starting: bool) -> Iterator[Finding]:
        if stale := self._stale_inputs(withdrawn_too=True):
            firm = self._stale_inputs(withdrawn_too=False)
            yield Finding(stale, tentative=starting, unsure=firm != stale, firm=firm)
        if failed := self._no_solution():
            yield replace(failed, tentative=starting and failed.basis is None)
        if unproven := self._proof_failed(starting):
            yield unproven
        if lost := self._supply_lost():
            yield Finding(lost)
        if late := self._deadline_missed():
            yield Finding(late)

    def hold(self, alarm: Alarm, basis: Basis | None) -> Hold | None:
        if alarm.id == "supply-lost":
            unreached = (s.out_of_time and not s.solved for s in self._results)
            return OUT_OF_TIME if any(unreached) else None
        if alarm.id not in ("no-solution", "proof-failed"):
            return None
        now = self._moment.now
        for result in self._results:
            if result.out_of_time:
                return OUT_OF_TIME
            if not (basis.concerns(result.step, now) if basis else not result.evidence.beyond_data):
                continue
            if basis and (gone := hold_for_data(basis.assets.intersection(result.evidence.missing))):
                return gone
            if alarm.id == "no-solution" and result.proof_failed and not result.unsolvable:
                return PROOF_FAILED
            if alarm.id == "proof-failed" and result.unsolvable:
                return NO_SOLUTION
        return None

    def _stale_inputs(self, withdrawn_too: bool) -> Alarm | None:
        moment, sentences, starts = self._moment, [], []
        elements: list[str] = []
        if lacking := [result for result in self._results if result.evidence.missing]:
            elements += dict.fromkeys(name for result in lacking for name in result.evidence.missing)
            sentences.append(f"No usable forecast for {listed(elements)} {moment.when(lacking[0].start)}.")
            if unsafe := next((result for result in lacking if result.verdict != Verdict.SAFE), None):
                sentences.append(f"Without it the grid cannot be shown safe {moment.when(unsafe.start)}.")
            starts.append(lacking[0].start)
        if withdrawn_too:
            silent = [
                one for one in self._inputs if not one.usable and one.kind not in ("forecast", "schedule")
            ]
            if sources := [
                one.element if one.kind == "asset" else f"{one.kind} {one.element}" for one in silent
            ]:
                sentences.append(f"Telemetry is too old, refused or doubtful for {listed(sources)}.")
                elements, starts = elements + sources, [*starts, moment.now]
            if first := next((result for result in self._results if result.evidence.withdrawn_inputs), None):
                clause = (first.evidence.withdrawn + first.evidence.doubts)[-1]
                sentences.append(f"Withdrawn {moment.when(first.start)}: {clause}.")
                elements += [name for result in self._results for name in result.evidence.withdrawn_inputs]
                starts.append(first.start)
        if not starts:
            return None
        severity, names = moment.severity(Verdict.UNKNOWN, min(starts)), tuple(dict.fromkeys(elements))
        return general_alarm("stale-inputs", severity, min(starts), " ".join(sentences), elements=names)

    def _no_solution(self) -> Finding | None:
        failed = [result for result in self._results if result.unsolvable and not result.evidence.beyond_data]
        if not failed:
            return None
        moment = self._moment
        result = next((result for result in failed if not result.solved), failed[0])
        found = min((case for case in result.cases if case.unsolvable), key=lambda case: case.solved)
        what = "part of the forecast range" if found.solved else "the forecast"
        when = moment.when(result.start)
        message = f"No power-flow solution was found for {what} {when}: voltage may collapse."
        if found.shortfalls:
            buses = (f"bus {s.bus} ({s.p_mw:.3g} MW, {s.q_mvar:.3g} Mvar)" for s in found.shortfalls[:3])
            message += f" The mismatch is largest at {listed(buses)}."
        levels = (moment.severity(Verdict.AT_RISK if s.solved else Verdict.VIOLATED, s.start) for s in failed)
        severity = max(levels, key=SEVERITIES.index)
        alarm = general_alarm(
            "no-solution", severity, failed[0].start, message,
            worst_at=result.start,
            elements=tuple(shortfall.bus for shortfall in found.shortfalls),
            witness=found.unsolvable and {"value": None, **found.unsolvable.to_dict(), "drivers": []},
        )  # fmt: skip
        unsure = not any(case.unsolvable for each in failed for case in each.known)
        return Finding(alarm, _basis(failed, result), unsure=unsure)

    def _proof_failed(self, starting: bool) -> Finding | None:
        failed = [r for r in self._results if r.proof_failed and not (r.evidence.beyond_data or r.unsolvable)]
        if not failed:
            return None
        first = failed[0]
        message = (
            f"The grid cannot be shown safe {self._moment.when(first.start)}: {first.caveat}. "
            f"The bounds of {len(failed)} of {len(self._results)} steps are only estimated, "
            "and voltage collapse may be near."
        )
        severity = self._moment.severity(Verdict.UNKNOWN, first.start)
        alarm = general_alarm("proof-failed", severity, first.start, message, guarantee="estimated")
        return Finding(
            replace(alarm, verdict=Verdict.UNDECIDED),
            _basis(failed, first),
            tentative=starting and all(result.evidence.missing for result in failed),
            unsure=not any(case.doubtful for result in failed for case in result.known),
        )

    def _supply_lost(self) -> Alarm | None:
        dark = [result for result in self._results if result.unsupplied]
        if not dark:
            return None
        buses = tuple(dict.fromkeys(bus for result in dark for bus in result.unsupplied))
        noun = "bus" if len(buses) == 1 else "buses"
        message = f"No supply {self._moment.when(dark[0].start)} at {noun} {listed(buses, 5)}."
        severity = self._moment.severity(Verdict.VIOLATED, dark[0].start)
        return general_alarm(
            "supply-lost", severity, dark[0].start, message, element=buses[0], elements=buses
        )

    def _deadline_missed(self) -> Alarm | None:
        late = [result for result in self._results if result.out_of_time]
        if not late:
            return None
        message = (
            f"The cycle ran out of time with {len(late)} of {len(self._results)} steps unfinished, "
            f"{self._moment.when(late[0].start)}. They are marked, and are taken up again in the next cycle."
        )
        severity = self._moment.severity(Verdict.UNKNOWN, late[0].start)
        return general_alarm("deadline-missed", severity, late[0].start, message)


def _basis(failed: Sequence[StepResult], worst: StepResult) -> Basis | None:
    known = {item.name for item in worst.step.injections.inputs} - {
        n for result in failed for n in result.evidence.missing
    }
    return None if worst.evidence.blind else Basis(failed[0].start, failed[-1].end, frozenset(known))

"""One grid's monitor: messages and the time go in, snapshots and alarms come out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from threading import Lock
from typing import Any

import numpy as np

from gridwatch.bounds.injections import Injections
from gridwatch.config.alarms import AlarmsConfig
from gridwatch.feeds.measurements import Measurement
from gridwatch.feeds.messages import AssetReading, Limits, Refusal, Update
from gridwatch.monitor.alarms.advice import Adviser
from gridwatch.monitor.alarms.alarm import Alarm, Group, Transition, instant
from gridwatch.monitor.alarms.book import AlarmBook
from gridwatch.monitor.alarms.evidence import Basis, Evidence, Hold, Moment
from gridwatch.monitor.alarms.groups import groups_of
from gridwatch.monitor.alarms.health import HealthWatch, cycle_failed, low_coverage
from gridwatch.monitor.alarms.limits import LimitWatch
from gridwatch.monitor.alarms.mismatch import MismatchWatch
from gridwatch.monitor.cycle import Assessor
from gridwatch.monitor.learning.live import PREFIX, Learning, LearningStatus
from gridwatch.monitor.model import GridModel
from gridwatch.monitor.outlook import Outlook, Situation
from gridwatch.monitor.snapshot import LIMITED_KINDS, Bands, InputStatus, Snapshot, Step
from gridwatch.monitor.state import GridState, Inputs, Outcome
from gridwatch.monitor.timeline import ISSUED
from gridwatch.network.model import Network
from gridwatch.security.result import CaseResult
from gridwatch.sets.covers import CoverCache

_STARTING = timedelta(seconds=10)  # for the broker to hand over its retained messages
ALARM_RECORDS = "alarm/"


class GridMonitor:
    """Any thread may call any method. Only `reconfigure` and another `cycle` wait for a cycle."""

    def __init__(self, model: GridModel, alarms: AlarmsConfig, limits: Limits) -> None:
        self._lock, self._cycle_lock = Lock(), Lock()
        self._book = AlarmBook(alarms)
        self._state = GridState(model, limits)
        self._covers = CoverCache()
        self._first_cycle: datetime | None = None
        self._use(model, Learning(model))

    def _use(self, model: GridModel, learning: Learning) -> None:
        self.model, self._learning = model, learning
        self._outlook = Outlook(model, learning)
        self._assessor = Assessor(model.options, self._covers)
        self._adviser = Adviser(model)

    def reconfigure(self, model: GridModel, alarms: AlarmsConfig, limits: Limits) -> None:
        """Inputs and alarms carry over, as far as their elements do. An InputError changes nothing."""
        learning = Learning(model)
        with self._cycle_lock, self._lock:
            state = GridState(model, limits)
            state.take_over(self._state)
            self._state, self._book.config = state, alarms
            learning.take_over(self._learning)
            self._use(model, learning)

    def ingest(self, update: Update, now: datetime) -> Outcome:
        """Raises Refusal."""
        with self._lock:
            outcome = self._state.ingest(update, now.timestamp())
            if outcome == "accepted" and isinstance(update.body, AssetReading):
                self._learning.reading(update.element, update.body)
            return outcome

    def measure(self, measurements: Iterable[Measurement], now: datetime) -> list[Outcome | Refusal]:
        """As `ingest` for each of them, at a fraction of the cost."""
        seconds = now.timestamp()
        outcomes: list[Outcome | Refusal] = []
        with self._lock:
            for item in measurements:
                kind, element, time, values = item
                try:
                    outcome = self._state.measure(item, seconds)
                except Refusal as refusal:
                    outcomes.append(refusal)
                    continue
                outcomes.append(outcome)
                if kind == "asset" and outcome == "accepted" and "p_mw" in values:
                    self._learning.metered(element, time, values["p_mw"])
        return outcomes

    def cycle(self, now: datetime, out_of_time: Callable[[], bool] = lambda: False) -> Snapshot:
        now = now.astimezone(UTC)
        with self._cycle_lock:
            with self._lock:
                inputs = self._state.inputs(now.timestamp())
            self._learning.update(inputs.now, inputs.forecasts)
            situations = self._outlook.ahead(inputs)
            assessments, recomputed = self._assessor.assess(situations, out_of_time)
            steps = _steps(self.model, situations, assessments)
            bands = {kind: Bands.of(steps, kind) for kind in LIMITED_KINDS}
            statuses, learning = _statuses(self.model, inputs), self._learning.status()
            evidence = self._evidence(steps, bands, inputs, statuses, learning, out_of_time)
            with self._lock:
                transitions, notifications = self._book.update(evidence, now, self._valid_until(now))
                alarms = self._book.alarms()
            kept_back = any(finding.tentative for finding in evidence.findings.values())
            return Snapshot(
                grid=self.model.config.name,
                time=now,
                valid_until=self._valid_until(now),
                follow_up=self._starting_until(now) if kept_back else None,
                method=self.model.options.method,
                steps=steps,
                bands=bands,
                alarms=alarms,
                transitions=transitions,
                notifications=notifications,
                inputs=statuses,
                recomputed=recomputed,
                cache_hits=self._covers.hits + learning.cache_hits,
                cache_misses=self._covers.misses + learning.cache_misses,
                learning=learning,
            )

    def _starting_until(self, now: datetime) -> datetime | None:
        self._first_cycle = self._first_cycle or now
        end = self._first_cycle + _STARTING
        return end if self._first_cycle <= now < end else None

    def _evidence(
        self, steps: Sequence[Step], bands: Mapping[str, Bands], inputs: Inputs,
        statuses: Sequence[InputStatus], learning: LearningStatus, out_of_time: Callable[[], bool],
    ) -> Evidence:  # fmt: skip
        now = steps[0].start
        starting = self._starting_until(now) is not None
        moment = Moment(now, self.model.config.zone, self._book.config)
        limits, health = LimitWatch(steps, bands, moment), HealthWatch(steps, statuses, moment)
        mismatch = MismatchWatch(steps[0], inputs, moment)
        active = {alarm.id for alarm in self.alarms() if alarm.active}
        breaches = self._adviser.advised(list(limits.findings(starting)), active, out_of_time)
        findings = [*breaches, *health.findings(starting), *mismatch.findings(), *low_coverage(learning, now)]

        def hold(alarm: Alarm, basis: Basis | None) -> Hold | None:
            if alarm.kind in LIMITED_KINDS:
                return limits.hold(alarm, basis)
            return health.hold(alarm, basis) or mismatch.hold(alarm, basis)

        return Evidence({finding.alarm.id: finding for finding in findings}, hold)

    def fail(self, now: datetime, cause: str) -> tuple[Transition, ...]:
        """Record that a cycle crashed or hangs. That is an alarm, and it holds all the others."""
        now = now.astimezone(UTC)
        finding = cycle_failed(now, cause)
        evidence = Evidence({finding.alarm.id: finding}, lambda alarm, basis: Hold("the cycle failed"))
        with self._lock:
            return self._book.update(evidence, now, self._valid_until(now))[0]

    def _valid_until(self, now: datetime) -> datetime:
        config = self.model.config
        return now + 2 * (config.interval + config.time_allowed)

    def outlook(
        self, edges: Sequence[datetime], now: datetime
    ) -> list[tuple[Network, Injections, tuple[str, ...]]]:
        """For each step between the edges: its network, its inputs, and the assets that have no data."""
        with self._lock:
            model, learning, inputs = self.model, self._learning, self._state.inputs(now.timestamp())
        situations = Outlook(model, learning).between(inputs, np.array([edge.timestamp() for edge in edges]))
        return [(item.network, item.injections, item.missing) for item in situations]

    def alarms(self) -> tuple[Alarm, ...]:
        """Those that are active, shelved or not yet acknowledged, worst first."""
        with self._lock:
            return self._book.alarms()

    def groups(self) -> tuple[Group, ...]:
        return groups_of(self.alarms())

    def acknowledge(
        self, name: str, now: datetime, by: str = "", comment: str = ""
    ) -> tuple[Transition, ...]:
        """`name` is the id of an alarm or of a group. Raises KeyError if there is none."""
        with self._lock:
            return self._book.acknowledge(name, now, by, comment)

    def shelve(
        self, name: str, now: datetime, until: datetime, by: str = "", comment: str = ""
    ) -> tuple[Transition, ...]:
        with self._lock:
            return self._book.shelve(name, now.astimezone(UTC), until.astimezone(UTC), by, comment)

    def unshelve(self, name: str, now: datetime, by: str = "", comment: str = "") -> tuple[Transition, ...]:
        with self._lock:
            return self._book.unshelve(name, now, by, comment)

    def take_changes(self) -> dict[str, Any]:
        """The records that changed since the last call, as JSON values. None means deleted."""
        with self._lock:
            records = self._records(self._state.changed, self._book.changed)
            self._state.changed, self._book.changed = set(), set()
            return records | self._learning.take_changes()

    def export(self) -> dict[str, Any]:
        """Every record that must survive a restart."""
        with self._lock:
            records = self._records(self._state.record_keys(), self._book.ids())
        return {
            key: record for key, record in records.items() if record is not None
        } | self._learning.export()

    def _records(self, keys: Iterable[str], alarms: Iterable[str]) -> dict[str, Any]:
        records = {key: self._state.record(key) for key in keys}
        return records | {ALARM_RECORDS + name: self._book.record(name) for name in alarms}

    def restore(self, records: Mapping[str, Any], now: datetime) -> list[str]:
        """Gives the keys of the records that are damaged, or that fit the configuration no longer."""
        learned = {key: record for key, record in records.items() if key.startswith(PREFIX)}
        skipped = self._learning.restore(learned)
        with self._lock:
            for key, record in records.items():
                try:
                    if key.startswith(ALARM_RECORDS):
                        self._book.restore(record)
                    elif key not in learned:
                        self._state.restore(key, record)
                except (Refusal, ValueError, TypeError, LookupError, AttributeError):
                    skipped.append(key)
            self._state.inputs(now.timestamp())  # drops what expired in the meantime
        return skipped


def _steps(
    model: GridModel, situations: Sequence[Situation], assessments: Sequence[CaseResult]
) -> tuple[Step, ...]:
    blind = [0 < len(item.missing) == len(model.assets) for item in situations]
    some_data = not all(blind)
    return tuple(
        Step(
            start=instant(item.start),
            end=instant(item.end),
            present=row == 0,
            network=item.network,
            injections=item.injections,
            assessment=assessments[row],
            missing=item.missing,
            unbounded=item.unbounded,
            blind=blind[row],
            beyond_data=blind[row] and some_data,
            notes=item.notes,
        )
        for row, item in enumerate(situations)
    )


def _statuses(model: GridModel, inputs: Inputs) -> tuple[InputStatus, ...]:
    """Each asset's forecast, and every other source that has been heard from."""
    statuses = []
    for kind, timelines in (("forecast", inputs.forecasts), ("schedule", inputs.schedules)):
        for name in model.positions if kind == "forecast" else timelines:
            issued = instant(timelines[name].rows[:, ISSUED].max()) if name in timelines else None
            statuses.append(InputStatus(kind, name, issued, issued is not None))
    by_source: dict[tuple[str, str], tuple[float, bool]] = {}
    for signal, sample in inputs.samples.items():
        newest, usable = by_source.get(signal[:2], (sample.time, True))
        by_source[signal[:2]] = max(newest, sample.time), usable and signal not in inputs.unusable
    statuses += [InputStatus(*source, instant(time), usable) for source, (time, usable) in by_source.items()]
    return tuple(statuses)

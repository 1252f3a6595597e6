"""When studies are due. Pure: the clock and what is already stored are arguments. Instants are in UTC."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from typing import get_args

from gridwatch.config.studies import StudySchedule, Weekday
from gridwatch.times import ONE_DAY, day_span, local_instant

LEAST_WAIT = timedelta(minutes=15)


def day_edges(day: date, zone: tzinfo, step: timedelta, after: datetime | None = None) -> list[datetime]:
    """The edges of a local day's steps, without the steps that have ended by `after`."""
    start, end = day_span(day, zone)
    first = max((after - start) // step, 0) if after else 0
    return [*(start + index * step for index in range(first, -((start - end) // step))), end]


@dataclass(frozen=True)
class Run:
    schedule: StudySchedule
    due: datetime
    day: date  # the one that it studies

    @property
    def id(self) -> str:
        return f"{self.schedule.name}-{self.due:%Y%m%dT%H%M%SZ}"


def pending(schedule: StudySchedule, zone: tzinfo, now: datetime, done: Mapping[date, datetime]) -> list[Run]:
    """The runs to do now. `done` has, for each day studied, when its latest stored run was due.

    A missed run is made up while its day lasts. Of several for one day only the latest is left,
    since all would now see the same forecasts.
    """
    today = now.astimezone(zone).date()
    runs = []
    for day in (today, today + ONE_DAY):
        due = _latest_due(schedule, day - _lead(schedule), zone, now)
        if due is not None and (day not in done or done[day] < due):
            runs.append(Run(schedule, due, day))
    return runs


def runs_between(schedule: StudySchedule, zone: tzinfo, start: datetime, end: datetime) -> Iterator[Run]:
    """Every run due after `start` and before `end`, in order."""
    day = start.astimezone(zone).date()
    while day <= end.astimezone(zone).date():
        for due in _due_on(schedule, day, zone):
            if start < due < end:
                yield Run(schedule, due, day + _lead(schedule))
        day += ONE_DAY


def waits_until(run: Run, zone: tzinfo, since: datetime) -> datetime:
    """When a run that has lacked forecasts since then goes ahead without them."""
    start, end = day_span(run.day, zone)
    wait = run.schedule.wait
    return min(max(since + LEAST_WAIT, start) if wait is None else since + wait, end - LEAST_WAIT)


def _lead(schedule: StudySchedule) -> timedelta:
    return ONE_DAY if schedule.day == "tomorrow" else timedelta(0)


def _runs_on(schedule: StudySchedule, day: date) -> bool:
    return schedule.weekdays is None or get_args(Weekday)[day.weekday()] in schedule.weekdays


def _due_on(schedule: StudySchedule, day: date, zone: tzinfo) -> list[datetime]:
    if not _runs_on(schedule, day):
        return []
    if schedule.every:
        return day_edges(day, zone, schedule.every)[:-1]
    return sorted({local_instant(day, clock, zone) for clock in schedule.at})


def _latest_due(schedule: StudySchedule, day: date, zone: tzinfo, now: datetime) -> datetime | None:
    if schedule.every and _runs_on(schedule, day):  # without listing them, as there may be thousands
        start, end = day_span(day, zone)
        passed = (min(now, end - timedelta.resolution) - start) // schedule.every
        return start + passed * schedule.every if passed >= 0 else None
    return max((due for due in _due_on(schedule, day, zone) if due <= now), default=None)

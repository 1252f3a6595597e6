from collections import Counter
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from pydantic import ValidationError

from gridwatch.config.studies import StudySchedule
from gridwatch.study.schedule import day_edges, pending, runs_between, waits_until

BERLIN, NEW_YORK = ZoneInfo("Europe/Berlin"), ZoneInfo("America/New_York")
QUARTER, HOUR = timedelta(minutes=15), timedelta(hours=1)
CHANGES = {BERLIN: (date(2027, 3, 28), date(2027, 10, 31)), NEW_YORK: (date(2027, 3, 14), date(2027, 11, 7))}
YEAR = [date(2027, 1, 1) + timedelta(days=count) for count in range(365)]


def schedule(day="tomorrow", **keys):
    return StudySchedule(name="s", day=day, **keys)


def berlin(text):
    return datetime.fromisoformat(text).replace(tzinfo=BERLIN).astimezone(UTC)


def a_year_of(study, zone):
    """Check every 20 minutes, as a daemon would, and do at once whatever is pending."""
    now, done, runs = datetime(2026, 12, 29, 0, 7, tzinfo=UTC), {}, []
    while now < datetime(2028, 1, 3, tzinfo=UTC):
        for run in pending(study, zone, now, done):
            done[run.day] = run.due
            if run.day.year == 2027:
                assert timedelta(0) <= now - run.due < timedelta(minutes=20)
                runs.append(run)
        now += timedelta(minutes=20)
    return runs


@pytest.mark.parametrize("zone", CHANGES, ids=str)
@pytest.mark.parametrize(
    ("day", "at"), [("tomorrow", "14:00"), ("today", "00:00"), ("today", "01:30"), ("tomorrow", "02:30")]
)
def test_a_daily_study_runs_once_for_each_day_of_a_year(zone, day, at):
    runs = a_year_of(schedule(day, at=at), zone)
    assert [run.day for run in runs] == YEAR
    clocks = Counter(f"{run.due.astimezone(zone):%H:%M}" for run in runs)
    assert clocks == ({at: 364, "03:30": 1} if at == "02:30" else {at: 365})


@pytest.mark.parametrize("zone", CHANGES, ids=str)
def test_an_hourly_study_runs_once_in_each_hour_of_a_year(zone):
    runs = a_year_of(schedule("today", every="1h"), zone)
    assert len({run.id for run in runs}) == len(runs) == 8760
    assert {later.due - earlier.due for earlier, later in pairwise(runs)} == {HOUR}
    per_day = Counter(run.day for run in runs)
    assert {day: count for day, count in per_day.items() if count != 24} == dict(
        zip(CHANGES[zone], (23, 25), strict=True)
    )


@pytest.mark.parametrize("zone", CHANGES, ids=str)
def test_days_have_92_96_or_100_quarter_hours(zone):
    days = {day: day_edges(day, zone, QUARTER) for day in YEAR}
    odd = {day: len(edges) - 1 for day, edges in days.items() if len(edges) != 97}
    assert odd == dict(zip(CHANGES[zone], (92, 100), strict=True))
    assert all(earlier[-1] == later[0] for earlier, later in pairwise(days.values()))


def test_a_day_whose_midnight_is_skipped():
    zone = ZoneInfo("America/Santiago")
    assert [run.day for run in a_year_of(schedule("today", at="00:00"), zone)] == YEAR
    assert len(day_edges(date(2027, 9, 5), zone, QUARTER)) - 1 == 92


def test_the_rest_of_a_day_begins_with_the_present_step():
    edges = day_edges(date(2027, 6, 1), BERLIN, QUARTER, after=berlin("2027-06-01 23:20"))
    assert edges == [berlin(f"2027-06-0{text}") for text in ("1 23:15", "1 23:30", "1 23:45", "2 00:00")]


def test_a_step_that_does_not_divide_a_short_day_is_cut_at_midnight():
    edges = day_edges(date(2027, 3, 28), BERLIN, 2 * HOUR)
    assert (edges[-1], edges[-1] - edges[-2]) == (berlin("2027-03-29 00:00"), HOUR)


def test_a_run_missed_while_down_is_made_up_while_its_day_lasts():
    study, done = schedule(at="14:00"), {date(2027, 6, 1): berlin("2027-05-31 14:00")}
    assert pending(study, BERLIN, berlin("2027-06-01 13:59"), done) == []
    (run,) = pending(study, BERLIN, berlin("2027-06-02 09:00"), done)
    assert (run.due, run.day) == (berlin("2027-06-01 14:00"), date(2027, 6, 2))
    assert [run.day.day for run in pending(study, BERLIN, berlin("2027-06-05 15:00"), done)] == [5, 6]
    skipped = runs_between(study, BERLIN, berlin("2027-05-31 14:00"), berlin("2027-06-04 14:00"))
    assert [run.day.day for run in skipped] == [2, 3, 4]


def test_of_several_missed_runs_for_one_day_the_latest_is_made_up():
    done = {date(2027, 6, 1): berlin("2027-06-01 08:00")}
    (run,) = pending(schedule("today", every="1h"), BERLIN, berlin("2027-06-01 11:40"), done)
    assert run.due == berlin("2027-06-01 11:00")


def test_a_clock_that_is_set_back_repeats_nothing():
    done = {date(2027, 6, 1): berlin("2027-06-01 11:00")}
    assert pending(schedule("today", every="1h"), BERLIN, berlin("2027-06-01 09:30"), done) == []


def test_weekdays_are_those_of_the_run_in_the_grids_zone():
    runs = a_year_of(schedule(at="23:30", weekdays=["mon", "fri"]), NEW_YORK)
    assert {f"{run.day:%a}" for run in runs} == {"Tue", "Sat"}


@pytest.mark.parametrize(
    ("keys", "since", "until"),
    [
        ({"at": "14:00"}, "06-01 14:00", "06-02 00:00"),
        ({"at": "14:00", "wait": "2h"}, "06-01 14:00", "06-01 16:00"),
        ({"day": "today", "every": "1h"}, "06-01 14:00", "06-01 14:15"),
        ({"day": "today", "every": "1h", "wait": "2d"}, "06-01 14:00", "06-01 23:45"),
    ],
)
def test_how_long_a_run_waits_for_forecasts(keys, since, until):
    now = berlin(f"2027-{since}")
    assert waits_until(pending(schedule(**keys), BERLIN, now, {})[-1], BERLIN, now) == berlin(f"2027-{until}")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "give either"),
        ({"at": "14:00", "every": "1h"}, "give either"),
        ({"at": "25:00"}, "not a time of day"),
        ({"at": 14}, "not a time of day"),
        ({"every": "7h"}, "divides a day"),
        ({"at": "14:00", "picture": ["vm:3", "vm_pu:4"]}, "unknown kind"),
    ],
)
def test_a_bad_schedule_is_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        schedule(**keys)

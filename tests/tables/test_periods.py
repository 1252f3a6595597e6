"""Numbered hours and periods, down the rows or across the columns, also when the clocks change."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from gridwatch.errors import InputError
from gridwatch.tables.options import TableOptions
from gridwatch.tables.series import read_series
from tests.support.tables import saved

DAYS = [
    ("Europe/Madrid", "2027-01-20"),
    ("Europe/Madrid", "2027-03-28"),
    ("Europe/Madrid", "2027-10-31"),
    ("Europe/London", "2027-03-28"),
    ("Europe/London", "2027-10-31"),
    ("America/Chicago", "2027-03-14"),
    ("America/Chicago", "2027-11-07"),
]
every_day = pytest.mark.parametrize(("zone", "day"), DAYS)


def starts_of(zone, day, minutes):
    first = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    times = (first.astimezone(UTC) + timedelta(minutes=minutes * n) for n in range(26 * 60 // minutes))
    return [local for time in times if (local := time.astimezone(first.tzinfo)).date() == first.date()]


@pytest.fixture
def check(tmp_path):
    def check(lines, starts, minutes, **options):
        options = TableOptions(default_timezone=starts[0].tzinfo.key, **options)
        series = read_series(saved(tmp_path, "\n".join(lines)), ["pv"], options)
        assert series.start.tolist() == [start.timestamp() for start in starts]
        assert set((series.end - series.start).tolist()) == {60 * minutes}
        assert series.p_mw.ravel().tolist() == list(range(len(starts)))

    return check


@every_day
@pytest.mark.parametrize(
    ("header", "minutes", "spell"),
    [
        ("Date,Hour", 60, lambda n, t: n + 1),
        ("Date,Hour", 60, lambda n, t: n),
        ("Date,Hour", 60, lambda n, t: t.hour),
        ("Fecha,Hora", 60, lambda n, t: f"H{n + 1:02}"),
        ("OperDay,HourEnding", 60, lambda n, t: f"{n + 1:02}:00"),
        ("OperDay,HourEnding,DSTFlag", 60, lambda n, t: f"{t.hour + 1:02}:00,{'NY'[t.fold]}"),
        ("Date,HE", 60, lambda n, t: f"{t.hour + 1}{'*' * t.fold}"),
        ("Date,Hours", 60, lambda n, t: f"{t.hour:02}\xa0-\xa0{(t.hour + 1) % 24:02}"),
        ("Date,Time", 60, lambda n, t: f"{t.hour}-{t.hour + 1}"),
        ("Settlement Date,Settlement Period", 30, lambda n, t: n + 1),
        ("Date,SP", 30, lambda n, t: n + 1),
        ("Date,Period", 15, lambda n, t: n + 1),
        ("DeliveryDate,DeliveryHour,DeliveryInterval", 15, lambda n, t: f"{t.hour + 1},{t.minute // 15 + 1}"),
        ("Date,Hour,Minute", 15, lambda n, t: f"{t.hour},{t.minute}"),
    ],
)
def test_down_the_rows(check, zone, day, header, minutes, spell):
    starts = starts_of(zone, day, minutes)
    check([f"{header},pv", *(f"{day},{spell(n, t)},{n}" for n, t in enumerate(starts))], starts, minutes)


@every_day
@pytest.mark.parametrize(
    ("minutes", "name"),
    [(60, "HE{:02}"), (60, "{}"), (60, "{}h"), (30, "SP{}"), (60, "Hora {}"), (15, "Q{}")],
)
def test_across_the_columns(check, zone, day, minutes, name):
    starts, most = starts_of(zone, day, minutes), 25 * 60 // minutes
    cells = [str(n) if n < len(starts) else "" for n in range(most)]
    header = ",".join(["Day", "Plant", "Total", *(name.format(n + 1) for n in range(most))])
    check(
        [header, ",".join([day, "pv", "999", *cells]), ",".join([day, "wind", "0", *cells])], starts, minutes
    )


@pytest.mark.parametrize(
    "spell",
    [
        lambda start, end: f"{start:%R}",
        lambda start, end: f"{end:%R}",
        lambda start, end: f"{end:%R}".replace("00:00", "24:00"),
        lambda start, end: f"{start:%R}-{end:%R}",
    ],
)
def test_times_of_day_across_the_columns_in_the_unit_of_their_total(check, spell):
    starts = starts_of(*DAYS[0], 15)
    times = [spell(start, start + timedelta(minutes=15)) for start in starts]
    cells = [str(250 * n) for n in range(96)]
    check(
        [",".join(["date", "meter", "Sum [kWh]", *times]), ",".join([DAYS[0][1], "pv", "1", *cells])],
        starts,
        15,
    )


def test_buses_numbered_from_1_to_24_are_no_hours(tmp_path):
    rows = [",".join([first, *map(str, range(1, 25))]) for first in ("date", "2027-01-20", "2027-01-21")]
    for names in (["7"], None):
        series = read_series(saved(tmp_path, "\n".join(rows)), names)
        assert series.p_mw[:, series.names.index("7")].tolist() == [7, 7]


@pytest.mark.parametrize("minutes", [15, 60])
def test_passes_called_a_and_b_need_no_order(check, minutes):
    def spell(time):
        return f"{time:%d.%m.%Y} " + (f"2{'AB'[time.fold]}:{time:%M}" if time.hour == 2 else f"{time:%R}")

    starts = starts_of("Europe/Vienna", "2027-10-31", minutes)
    rows = [f"{spell(start)};{n}" for n, start in enumerate(starts)]
    check(["Zeit;pv", *sorted(rows, key=lambda row: "2B" not in row)], starts, minutes)
    spans = [f"{spell(a)};{spell(b)};{n}" for n, (a, b) in enumerate(pairwise(starts))]
    check(["von;bis;pv", *spans], starts[:-1], minutes)


def test_the_hour_that_spring_skips_may_keep_an_empty_row(check):
    starts = starts_of(*DAYS[1], 60)
    values = {start.hour: n for n, start in enumerate(starts)}
    for spell in ("{0:02} - {1:02}", "{1}"):
        rows = [f"28-03-2027;{spell.format(hour, hour + 1)};{values.get(hour, '')}" for hour in range(24)]
        check(["Date;Hours;pv", *rows], starts, 60)


def test_a_settlement_period_outranks_a_time_that_may_be_its_end(check):
    starts = starts_of("Europe/London", "2027-07-20", 30)
    ends = [start.astimezone(UTC) + timedelta(minutes=30) for start in starts]
    rows = [f"{end:%F,%R},2027-07-20T00:00:00Z,{n + 1},{n}" for n, end in enumerate(ends)]
    check(["DATE_GMT,TIME_GMT,SETTLEMENT_DATE,SETTLEMENT_PERIOD,PV", *rows], starts, 30)


@pytest.mark.parametrize(
    ("header", "numbers", "message"),
    [
        ("Hour", range(1, 26), "line 26.*24 hours in Europe/Madrid, and no number 25"),
        ("Settlement Period", range(1, 51), "no number 49"),
        ("Period", range(1, 11), "10 periods do not show how long one is. Add --interval"),
        ("Hour", range(1, 24), "from 0 or from 1"),
    ],
)
def test_numbers_that_do_not_fit_the_day(check, header, numbers, message):
    with pytest.raises(InputError, match=message):
        check([f"Date,{header},pv", *(f"{DAYS[0][1]},{n},1" for n in numbers)], starts_of(*DAYS[0], 60), 60)


def test_part_of_a_day_across_the_columns_is_not_read_as_its_total(check):
    hours = ",".join(f"HE{hour}" for hour in range(7, 20))
    rows = [f"2027-01-2{day},pv,13{',1' * 13}" for day in (0, 1)]
    with pytest.raises(InputError, match="13 times of day do not fill one"):
        check([f"Date,Plant,Generation (MWh),{hours}", *rows], starts_of(*DAYS[0], 60), 60)


def test_numbered_plants_beside_the_one_asked_for_are_no_hours(tmp_path):
    header = ",".join(["date", "total", *(f"pv_{n}" for n in range(1, 25))])
    rows = [f"2027-01-2{day},24{',1' * 24}" for day in (0, 1)]
    assert read_series(saved(tmp_path, "\n".join([header, *rows])), ["total"]).p_mw.tolist() == [[24], [24]]


@pytest.mark.parametrize(("header", "picks"), [("Time", {}), ("Slot", {}), ("Godzina", {"time": "Godzina"})])
def test_other_headers_over_numbered_hours(check, header, picks):
    starts = starts_of(*DAYS[2], 60)
    check([f"Date,{header},pv", *(f"{DAYS[2][1]},{n + 1},{n}" for n in range(25))], starts, 60, columns=picks)


@pytest.mark.parametrize("midnight", ["00:00", "23:59"])
@pytest.mark.parametrize("minutes", [15, 60])
def test_a_day_may_close_with_a_midnight_of_its_own_date(check, minutes, midnight):
    starts = starts_of(*DAYS[0], minutes)
    ends = [*(f"{start:%R}" for start in starts[1:]), midnight]
    check(["Date,Time,pv", *(f"{DAYS[0][1]},{end},{n}" for n, end in enumerate(ends))], starts, minutes)


def test_a_plant_called_h_is_no_hour(tmp_path):
    series = read_series(saved(tmp_path, "date,H,pv\n2027-01-20,12,2\n2027-01-21,24,3"), ["pv"])
    assert (series.end - series.start).tolist() == [86400] * 2

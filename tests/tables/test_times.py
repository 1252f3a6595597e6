from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from gridwatch.errors import InputError
from gridwatch.tables.options import TableOptions
from gridwatch.tables.series import read_series
from tests.support.tables import as_xlsx, saved, unix

BERLIN = ZoneInfo("Europe/Berlin")
CHANGES = [
    ("Europe/Berlin", "2026-03-28T21:00Z"),
    ("Europe/Berlin", "2026-10-24T21:00Z"),
    ("America/Chicago", "2026-03-08T04:00Z"),
    ("America/Chicago", "2026-11-01T03:00Z"),
    ("Australia/Sydney", "2026-04-04T12:00Z"),
]


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: read_series(saved(tmp_path, content), ["pv"], TableOptions(**options))


def times(first, minutes, count, zone=UTC):
    step = timedelta(minutes=minutes)
    return [(datetime.fromisoformat(first) + n * step).astimezone(zone) for n in range(count)]


def numbered(header, stamps, step=1):
    return "\n".join([f"{header};pv", *[f"{stamp};{n}" for n, stamp in enumerate(stamps)][::step]])


def assert_follows(series, starts, minutes):
    assert series.start.tolist() == [time.timestamp() for time in starts]
    assert set((series.end - series.start).tolist()) == {60 * minutes}
    assert series.p_mw.ravel().tolist() == list(range(len(starts)))


def serial(time):
    return time.replace(tzinfo=UTC).timestamp() / 86400 + 25569


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("time", "%Y-%m-%dT%H:%M:%S%z"),
        ("time", "%Y-%m-%d %H:%M:%S.0000000+01:00"),
        ("time", "%Y-%m-%dT%H:%M+01:00[Europe/Berlin]"),
        ("time", "%Y-%m-%d %H:%M:%S"),
        ("", "%Y/%m/%d %H:%M"),
        ("Zeit", "%d.%m.%Y %H:%M Uhr"),
        ("Zeit", "%d.%m.%y, %H:%M"),
        ("time", "%d/%m/%Y %H:%M"),
        ("time", "%m/%d/%Y %I:%M:%S %p"),
        ("time", "%d-%m-%Y %H.%M"),
        ("time", "%d-%b-%y %H:%M"),
        ("time", "%d %B %Y %H:%M"),
        ("time", "%b %d, %Y %I:%M %p"),
        ("time", "%a, %d %b %Y %H:%M:%S %z"),
        ("time", "%Y%m%dT%H%M%S"),
        ("time", "%Y%m%d%H%M"),
        ("time", "%Y%m%d:%H%M"),
        ("time", "%Y-%m-%d %H:%M %Z"),
        ("Date;Time", "%d.%m.%Y;%H:%M"),
        ("Time;Date", "%I:%M %p;%Y-%m-%d"),
        ("Date;Time", "%Y%m%d;%H:%M"),
        ("timestamp", lambda time: int(time.timestamp())),
        ("timestamp", lambda time: int(time.timestamp() * 1000)),
        ("", lambda time: int(time.timestamp())),
        ("time", lambda time: f"{serial(time):.5f}"),
        ("time", lambda time: f"{serial(time):.6f}".replace(".", ",")),
        ("period_end", lambda time: (time + timedelta(minutes=30)).isoformat()),
        ("MTU", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + timedelta(minutes=30):%d.%m.%Y %H:%M}"),
        ("MTU", lambda t: f"{t:%Y-%m-%dT%H:%M%z}/{t + timedelta(minutes=30):%Y-%m-%dT%H:%M%z}"),
        ("Datum;Zeit", lambda t: f"{t:%d.%m.%Y;%H:%M}-{t + timedelta(minutes=30):%H:%M}"),
        ("Zeit", lambda t: f"{t:%d.%m.%Y %H:%M}-{t + timedelta(minutes=30):%H:%M}"),
        (
            "Datum;von;Zeitzone von;bis;Zeitzone bis",
            lambda t: f"{t.astimezone(UTC):%F;%R;UTC};{(t + timedelta(minutes=30)).astimezone(UTC):%R;UTC}",
        ),
        ("Date;Time", lambda t: f"{t:%F;%R}" if f"{t:%R}" in ("11:00", "00:00") else f";{t:%R}"),
        ("Datum;von;bis", lambda t: f"{t:%d.%m.%Y;%H:%M};{t + timedelta(minutes=30):%H:%M}"),
        ("end;start", lambda t: f"{t + timedelta(minutes=29, seconds=59):%F %T};{t:%F %T}"),
        ("HourDK;HourUTC", lambda t: f"{t:%F %T};{t.astimezone(UTC):%F %T}"),
        ("Year;Month;Day;Hour;Minute", "%Y;%m;%d;%H;%M"),
    ],
)
def test_the_usual_spellings(read, header, spelling):
    starts = times("2026-01-13T10:00Z", 30, 30, BERLIN)
    spell = spelling if callable(spelling) else lambda time: time.strftime(spelling)
    assert_follows(read(numbered(header, map(spell, starts)), timezone="Europe/Berlin"), starts, 30)


def test_a_workbooks_own_dates_and_times(read):
    starts = times("2026-01-13T20:00Z", 15, 20, BERLIN)
    clocks = [time.replace(tzinfo=None) for time in starts]
    one = [["time", "pv"], *([clock, n] for n, clock in enumerate(clocks))]
    two = [["date", "time", "pv"], *([clock.date(), clock.time(), n] for n, clock in enumerate(clocks))]
    for rows in (one, two):
        assert_follows(read(as_xlsx(Data=rows), timezone="Europe/Berlin"), starts, 15)


def test_day_or_month_first_is_asked_for(read):
    content = numbered("time", ["01/02/2026 00:00", "01/02/2026 01:00"])
    with pytest.raises(InputError, match=r"line 2.*01 February 2026 with --date-order dmy.*02 January"):
        read(content)
    assert read(content, date_order="dmy").start[0] == unix("2026-02-01T00:00Z")
    assert read(content, date_order="mdy").start[0] == unix("2026-01-02T00:00Z")


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize(("zone", "first"), CHANGES)
def test_local_time_across_a_clock_change(read, zone, first, minutes, step):
    edges = times(first, minutes, 8 * 60 // minutes + 1, ZoneInfo(zone))
    starts, length = edges[:-1], timedelta(minutes=minutes)
    # An end is written either on the clock that then runs, or as its start plus its length.
    for ends in (edges[1:], [start + length for start in starts]):
        spans = [f"{start:%F %R};{end:%F %R}" for start, end in zip(starts, ends, strict=True)]
        assert_follows(read(numbered("from;to", spans, step), timezone=zone), starts, minutes)
        stamps = [f"{end:%F %R}" for end in ends]
        assert_follows(read(numbered("time", stamps, step), timezone=zone, stamp="end"), starts, minutes)
    content = numbered("time", [f"{start:%F %R}" for start in starts], step)
    assert_follows(read(content, timezone=zone), starts, minutes)
    assert_follows(read(content, default_timezone=zone), starts, minutes)
    with pytest.raises(InputError, match="--timezone"):
        read(content)


def test_a_repeated_hour_that_was_sorted_by_the_clock(read):
    starts = times("2026-10-24T23:00Z", 15, 16, BERLIN)
    header, *rows = numbered("time", [f"{start:%F %R}" for start in starts]).split("\n")
    rows.sort(key=lambda row: row[:16])
    assert_follows(read("\n".join([header, *rows]), timezone="Europe/Berlin"), starts, 15)


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("Time (CET/CEST)", "%F %R"),
        ("time", "%F %R %Z"),
        ("time;Time Zone", "%F %R;%Z"),
        ("Forecast (CET/CEST)\ntime", "%F %R"),
        ("Time zone: Europe/Berlin\ntime", "%F %R"),
    ],
)
def test_a_zone_that_the_file_names_wins(read, header, spelling):
    starts = times("2026-10-24T22:00Z", 60, 6, BERLIN)
    content = numbered(header, [start.strftime(spelling) for start in starts])
    assert_follows(read(content), starts, 60)
    assert_follows(read(content, timezone="Asia/Tokyo"), starts, 60)


@pytest.mark.parametrize(
    "header",
    [
        "DATETIMEUTC",
        "utctime",
        "STARTUTCTIME",
        "time_Z",
        "# Coordinated Universal Time\ntime",
        "INTERVALSTARTTIME_GMT",
        "time utc+0",
        "# All times are UTC\ntime",
        "Alle Zeitangaben: UTC\ntime",
        "# UTC timestamps\ntime",
        "# Exported 2026-01-13 09:00 CET\n# tz=UTC\ntime",
    ],
)
def test_utc_in_other_words(read, header):
    starts = times("2026-01-13T00:00Z", 60, 3)
    content = numbered(header, [f"{start:%F %R}" for start in starts])
    assert_follows(read(content, default_timezone="Europe/Berlin"), starts, 60)


@pytest.mark.parametrize(
    "title", ["Exported 2026-01-13 09:00:00 UTC", "Zone WEST", "Zeitzone: Deutschland", "EST. output"]
)
def test_words_that_are_not_the_zone_of_the_rows(read, title):
    starts = times("2026-01-13T00:00Z", 60, 3, BERLIN)
    content = numbered(f"{title}\ntime", [f"{start:%F %R}" for start in starts])
    assert_follows(read(content, default_timezone="Europe/Berlin"), starts, 60)


@pytest.mark.parametrize(
    ("header", "cell"),
    [("TIMEUTC-5", ""), ("DATETIMEEST", ""), ("# UTC offset: -05:00\ntime", ""), ("time;utc_offset", ";-5")],
)
def test_an_offset_in_other_words(read, header, cell):
    content = numbered(header, [f"2026-07-13 0{hour}:00{cell}" for hour in range(3)])
    assert_follows(read(content, default_timezone="Europe/Berlin"), times("2026-07-13T05:00Z", 60, 3), 60)


@pytest.mark.parametrize(
    ("header", "zone"),
    [
        ("time (IST)", "Asia/Kolkata"),
        ("Time zone: Pacific\ntime", "America/Los_Angeles"),
        ("Time zone: Tokyo\ntime", "Asia/Tokyo"),
        ("# All times are in Eastern Standard Time\ntime", "Australia/Brisbane"),
    ],
)
def test_a_zone_that_is_not_known_must_fit_the_grids(read, header, zone):
    starts = times("2026-01-13T00:00Z", 60, 3, ZoneInfo(zone))
    content = numbered(header, [f"{start:%F %R}" for start in starts])
    with pytest.raises(InputError, match=r"not known which zone.*--timezone"):
        read(content, default_timezone="Europe/Berlin")
    assert_follows(read(content, default_timezone=zone), starts, 60)
    assert_follows(read(content, default_timezone="Europe/Berlin", timezone=zone), starts, 60)


@pytest.mark.parametrize(
    "header",
    [
        "# Times mark the end of the interval\ntime",
        "# Timestamp convention: period end\ntime",
        "ENDDATETIME",
        "Intervallende",
    ],
)
def test_words_may_say_that_times_are_ends(read, header):
    content = numbered(header, ["2026-01-13T01:00Z", "2026-01-13T02:00Z"])
    assert_follows(read(content), times("2026-01-13T00:00Z", 60, 2), 60)


def test_the_skipped_hour_may_be_an_empty_row_but_may_not_have_values(read):
    rows = "time;pv\n2026-03-29 01:00;0\n2026-03-29 02:00;{}\n2026-03-29 03:00;1"
    assert_follows(read(rows.format(""), timezone="Europe/Berlin"), times("2026-03-29T00:00Z", 60, 2), 60)
    with pytest.raises(InputError, match=r"line 3.*does not exist in Europe/Berlin.*UTC\+01:00"):
        read(rows.format(5), default_timezone="Europe/Berlin")
    assert read(rows.format(5), timezone="UTC+01:00").p_mw.ravel().tolist() == [0, 5, 1]


def test_a_long_profile_without_clock_changes_is_read_with_a_warning(read, caplog):
    content = numbered("time", [f"{time:%F %R}" for time in times("2026-03-20T00:00Z", 60, 288)])
    assert len(read(content).start) == 288
    assert "read as UTC" in caplog.text
    assert len(read(content, default_timezone="Europe/Berlin").start) == 287
    assert "skips in spring" in caplog.text


def test_hours_counted_from_one_are_ends(read):
    starts = times("2026-01-13T00:00Z", 60, 24)
    assert_follows(read(numbered("Date;Hour", [f"2026-01-13;{n + 1}" for n in range(24)])), starts, 60)
    assert_follows(read(numbered("Date;Hour", [f"2026-01-13;{n}" for n in range(24)])), starts, 60)
    with pytest.raises(InputError, match="--stamp"):
        read(numbered("Date;Hour", ["2026-01-13;5", "2026-01-13;6"]))


@pytest.mark.parametrize("form", ["2026-01-13 {:02}:00", "13 Jan 2026 {}:00", "Jan 13, 2026 {:02}:00:00"])
def test_a_day_that_runs_up_to_24_00_is_stamped_at_the_ends(read, form):
    content = numbered("time", map(form.format, range(1, 25)))
    assert_follows(read(content), times("2026-01-13T00:00Z", 60, 24), 60)


def test_a_hole_stays_a_hole_and_the_resolution_may_change(read):
    minutes = [0, 15, 30, 45, 75, 90, 105, 120, 180, 240, 300]
    series = read(numbered("time", [unix("2026-01-13T00:00Z") + 60 * minute for minute in minutes]))
    assert ((series.end - series.start) // 60).tolist() == [15] * 7 + [60] * 4


def test_energy_per_day_knows_the_long_day(read):
    series = read(
        "date;pv [MWh]\n2026-10-23;24\n2026-10-24;24\n2026-10-25;25\n2026-10-26;24", timezone="Europe/Berlin"
    )
    assert series.p_mw.ravel().tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("header", "stamps", "message"),
    [
        ("time", ["2026-01-13 00:00"], "--interval"),
        ("time", ["2026-02-28 00:00", "2026-02-30 00:00"], "line 3.*no such date"),
        ("time", ["2026-01-13 00:00", "2026-01-13 25:00"], "line 3.*not a date"),
        ("time", ["13/01/2026 00:00", "01/14/2026 00:00"], "no such date"),
        ("time", ["2026-01-13 00:00 IST", "2026-01-13 01:00 IST"], "'IST' is not known.*--timezone"),
        ("time", ["2026-01-13 00:00+01:00", "2026-01-13 01:00"], "line 3.*no offset.*--timezone"),
        ("time", ["1.76826E+12", "1.76827E+12"], "not a date"),
        ("Local time", ["2026-01-13 00:00", "2026-01-13 01:00"], "add --timezone"),
        ("time", ["00:00", "01:00"], "no column holds dates"),
        ("time", ["13.01. 00:00", "13.01. 01:00"], "dates with their year"),
        ("when", ["13 Jan 10:00", "13 Jan 11:00"], "dates with their year"),
        (
            "# Times are local, not UTC\ntime",
            ["2026-01-13 00:00", "2026-01-13 01:00"],
            "mention UTC.*--timezone",
        ),
        ("a;b", ["2026-01-13 00:00;2026-01-13 01:00"] * 2, "--column time=HEADER"),
        ("from;to", ["2026-01-13 00:00;2026-01-13 02:00", "2026-01-13 01:00;2026-01-13 03:00"], "overlaps"),
    ],
)
def test_times_that_cannot_be_settled(read, header, stamps, message):
    with pytest.raises(InputError, match=message):
        read(numbered(header, stamps))

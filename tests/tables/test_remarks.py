"""Quality flags, and labels that tell two series apart."""

import numpy as np
import pytest

from gridwatch.errors import InputError
from gridwatch.tables.injections import read_injections
from gridwatch.tables.measurements import read_measurements
from gridwatch.tables.options import TableOptions
from gridwatch.tables.series import read_series
from tests.support.tables import saved

T = [f"2026-01-05T0{hour}:00Z" for hour in range(3)]
nan = np.nan


@pytest.fixture
def read(tmp_path):
    def read(header, rows, names=("pv",), **options):
        lines = [f"time,{header}", *(f"{T[n * len(T) // len(rows)]},{row}" for n, row in enumerate(rows))]
        return read_series(saved(tmp_path, "\n".join(lines)), names, TableOptions(**options)).p_mw

    return read


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("DataQuality", "Good", "BadCommunicationError"),
        ("OPC quality", "192", "24"),
        ("Status", "OK", "Comm Fail"),
        ("status", "no error", "not ok"),
        ("State", "Good", "Bad"),
        ("State", "Normal", "Invalid"),
        ("Q", "192", "0"),
        ("OPCQUALITY", "192.0", "0.0"),
        ("is_ok", "1", "0"),
        ("not_valid", "0", "1"),
        ("missing", "false", "true"),
        ("Quality", "Good", "no good"),
        ("flag", "", "suspect"),
        ("pv_quality", "valid", "invalid"),
        ("is_valid", "true", "false"),
        ("Questionable", "0", "1"),
        ("Qualität", "gültig", "ungültig"),
    ],
)
def test_a_value_flagged_as_bad_is_missing(read, caplog, header, good, bad):
    rows = [f"1,{good}", f"0,{bad}", f"3,{good}"]
    np.testing.assert_array_equal(read(f"pv,{header}", rows), [[1], [nan], [3]])
    np.testing.assert_array_equal(
        read(f"tag,value,{header}", [f"pv,{row}" for row in rows]), [[1], [nan], [3]]
    )
    assert "line 3. Such rows count as missing: 1" in caplog.text


@pytest.mark.parametrize("header", ["pv,pv status,wind,wind status", "pv,Status,wind,Status"])
def test_each_asset_may_have_its_own_flag(read, header):
    rows = ["1,ok,I/O Timeout,bad", "0,bad,5,ok", "3,ok,6,ok"]
    np.testing.assert_array_equal(read(header, rows, ["pv", "wind"]), [[1, nan], [nan, 5], [3, 6]])
    np.testing.assert_array_equal(read(header, rows), [[1], [nan], [3]])


def test_a_flag_that_is_not_understood_is_asked_about(read):
    rows = ["1,A", "0,F", "3,A"]
    with pytest.raises(InputError, match=r"column 'Quality'.*--where 'Quality=FLAG'.*--ignore 'Quality'"):
        read("pv,Quality", rows)
    assert read("pv,Quality", rows, where=(("quality", "a"),)).ravel().tolist() == [1, 3]
    assert read("pv,Quality", rows, ignore=("Quality",)).ravel().tolist() == [1, 0, 3]


def test_a_status_that_is_no_fault_changes_nothing(read):
    assert read("pv,status", ["1,final", "0,curtailed", "3,provisional"]).ravel().tolist() == [1, 0, 3]
    assert read("pv,holiday_flag", ["1,0", "0,1", "3,0"]).ravel().tolist() == [1, 0, 3]
    assert read("asset,value,tariff", ["pv,1,low", "pv,0,high", "pv,3,low"]).ravel().tolist() == [1, 0, 3]


@pytest.mark.parametrize("issues", [("09:00", "09:05"), ("09:00", "09:00")])
@pytest.mark.parametrize(
    ("header", "one", "other"),
    [("area", "N", "S"), ("zone", "1", "2"), ("site", "N", "S"), ("node", "7", "9")],
)
def test_a_second_area_is_no_newer_issue(read, told, header, one, other, issues):
    rows = [f"{one},pv,4,2026-01-04T{issues[0]}Z", f"{other},pv,1,2026-01-04T{issues[1]}Z"] * 3
    with pytest.raises(InputError, match=f"'{one}' and '{other}'.*--where '{header}={one}'"):
        read(f"{header},asset,value,updated", rows)
    assert read(f"{header},asset,value,updated", rows, where=((header, one),)).ravel().tolist() == [4] * 3
    assert told()[-1].endswith(f"not used: '{other}' under '{header}'")


def test_areas_that_take_turns_are_not_one_series(read):
    with pytest.raises(InputError, match="'pv' has rows for 'N' and 'S'"):
        read("Region,pv", ["N,1", "S,2", "N,3"])
    assert read("region,asset,value", ["N,pv,1", "S,wind,2"] * 3, ["pv", "wind"]).tolist() == [[1, 2]] * 3


def test_the_name_of_an_issue_is_no_second_area(read):
    rows = ["doc-1,2026-01-04T09:00Z,1", "doc-2,2026-01-04T15:00Z,2"] * 3
    assert read("DocumentId,PublishTime,pv", rows).ravel().tolist() == [2] * 3


def test_a_pick_that_no_row_has_is_refused(read):
    with pytest.raises(InputError, match="no row has 'W', only 'N' and 'S'"):
        read("area,pv", ["N,1", "S,2"] * 3, where=(("area", "W"),))


def test_a_measurement_is_evidence_only_if_it_is_good_and_in_its_unit(tmp_path):
    content = "kind,element,value,error,unit,quality\np_from_mw,1,2.5,0.1,{},Good\nvm_pu,2,0,0.01,p.u.,Bad"
    assert [found.value for found in read_measurements(saved(tmp_path, content.format("MW")))] == [2.5]
    with pytest.raises(InputError, match=r"line 2.*in MW, not in kW"):
        read_measurements(saved(tmp_path, content.format("kW")))


def test_injections_follow_a_column_of_units(tmp_path, told):
    content = "name,bus,p,p_min,p_max,unit,owner\na,1,800,500,900,kW,us\nb,2,2,1,3,MW,them"
    assert read_injections(saved(tmp_path, content)).forecast.tolist() == [0.8, 2]
    assert told()[0].endswith(
        "unit MW and kW; columns 'name', 'bus', 'p', 'p_min' and 'p_max'; not used: 'owner'"
    )


@pytest.mark.parametrize("flag", ["not measured", "Meter offline"])
def test_a_good_word_does_not_make_a_good_flag(read, flag):
    with pytest.raises(InputError, match=f"whether '{flag}' marks a good value"):
        read("pv,status", ["1,ok", f"0,{flag}", "3,ok"])


def test_flags_kept_as_a_series_of_their_own_are_asked_about(read):
    rows = ["pv,1", "pv.Quality,192"] * 3
    with pytest.raises(InputError, match="look like quality flags for 'pv'"):
        read("tag,value", rows)
    assert read("tag,value", rows, ignore=("pv.Quality",)).ravel().tolist() == [1] * 3


@pytest.mark.parametrize(
    ("header", "cells"),
    [("Bad Tölz", ["0", "1", "2.5"]), ("wind", ["4", "Bad", "6"]), ("State", ["OK", "TX", "OK"])],
)
def test_what_only_sounds_like_a_flag(read, header, cells):
    assert read(f"pv,{header}", [f"1,{cell}" for cell in cells]).ravel().tolist() == [1] * 3

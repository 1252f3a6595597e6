"""A range that the file gives is read, or stops the reading. It is never dropped in silence."""

import numpy as np
import pytest

from gridwatch.errors import InputError
from gridwatch.tables.options import TableOptions
from gridwatch.tables.series import read_series
from tests.support.tables import saved

T = ["2026-01-05T00:00Z", "2026-01-05T01:00Z"]
ENDS = [
    ("lower", "upper"),
    ("Min", "Max"),
    ("low", "high"),
    ("lowest", "highest"),
    ("L95", "U95"),
    ("Lower Bound [MW]", "Upper Bound [MW]"),
    ("lowerBound", "upperBound"),
    ("forecast_min", "forecast_max"),
    ("min_mw", "max_mw"),
    ("Pmin", "Pmax"),
    ("yhat_lower", "yhat_upper"),
    ("ci_lower", "ci_upper"),
    ("lower_95", "upper_95"),
    ("lo-80", "hi-80"),
    ("Untergrenze", "Obergrenze"),
    ("low case", "high case"),
    ("ensemble_min", "ensemble_max"),
    ("MINVALUE", "MAXVALUE"),
    ("95% lower", "95% upper"),
    ("LCL", "UCL"),
]
NAMED_ENDS = ["pv_{}", "{}_pv", "PV {} (MW)", "pv_forecast_{}", "pv ({})", "pv_mw_{}", "pv.{}", "pv_{}_bound"]
LEVELS = [
    ("P10", "P90"),
    ("q0.1", "q0.9"),
    ("10%", "90%"),
    ("0.1", "0.9"),
    ("quantile_0.1", "quantile_0.9"),
    ("10th percentile", "90th percentile"),
    ("percentile_10", "percentile_90"),
    ("POE90", "POE10"),
    ("POWERPOELOW", "POWERPOEHIGH"),
    ("confidence10", "confidence90"),
    ("Lower (P10)", "Upper (P90)"),
]


@pytest.fixture
def read(tmp_path):
    def read(header, *rows, names=("pv",), **options):
        lines = [f"time,{header}", *(f"{time},{row}" for time in T for row in rows)]
        return read_series(saved(tmp_path, "\n".join(lines)), names, TableOptions(**options))

    return read


def ranged(series):
    return [part[0, 0] for part in (series.p_min_mw, series.p_mw, series.p_max_mw)]


def layouts(read, low, high):
    yield read(f"{low},pv,{high}", "1,2,3")
    yield read(f"asset,forecast,{low},{high}", "pv,2,1,3", "wind,8,7,9")
    yield read("series,value", "pv,2", f"{low},1", f"{high},3")


@pytest.mark.parametrize(("low", "high"), ENDS)
def test_ends_with_no_name_go_with_the_only_series(read, low, high):
    assert [ranged(series) for series in layouts(read, low, high)] == [[1, 2, 3]] * 3


@pytest.mark.parametrize(("low", "high"), LEVELS)
def test_so_do_quantiles(read, low, high):
    for series in layouts(read, low, high):
        assert {level: row[0] for level, row in series.quantiles["pv"].items()} == {0.1: 1, 0.9: 3}


@pytest.mark.parametrize("form", NAMED_ENDS)
@pytest.mark.parametrize("ends", [("min", "max"), ("lower", "upper")])
def test_ends_named_after_their_asset(read, form, ends):
    low, high = map(form.format, ends)
    assert ranged(read(f"wind,{low},pv,{high}", "9,1,2,3")) == [1, 2, 3]
    assert ranged(read("asset,value", "wind,9", "pv,2", f"{low},1", f"{high},3")) == [1, 2, 3]


def test_a_second_label_may_name_the_part(read):
    rows = ["pv,forecast,2", "pv,lower,1", "pv,upper,3", "wind,forecast,9"]
    assert ranged(read("asset,type,value", *rows)) == [1, 2, 3]
    series = read("asset,quantile,value", "pv,0.1,1", "pv,0.5,2", "pv,0.9,3")
    assert (series.p_mw[0, 0], list(series.quantiles["pv"])) == (2, [0.1, 0.5, 0.9])


def test_a_median_stands_for_the_value(read):
    for series in read("asset,p10,p50,p90", "pv,1,2,3"), read("P10,P50,P90", "1,2,3", columns={"pv": "P50"}):
        assert (series.p_mw[0, 0], series.quantiles["pv"][0.9][0]) == (2, 3)


def test_ends_run_into_the_name(read):
    assert ranged(read("PVMIN,PV,PVMAX,WIND", "1,2,3,9")) == [1, 2, 3]


def test_ends_take_the_unit_of_their_value(read):
    assert ranged(read("Min,pv [kW],Max", "1000,2000,3000")) == [1, 2, 3]


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("Min,pv,Max,wind", "1,2,3,9", "'Min' looks like a range for 'pv'.*--column 'pv_min=HEADER'"),
        ("Min,pv,Max,Min,wind,Max", "1,2,3,7,8,9", "looks like a range"),
        ("pv,pv_std", "2,1", "'pv_std' looks like a range"),
        ("pv,from_mw,to_mw", "2,1,3", "looks like a range"),
        ("pv,pv_rmse", "2,1", "looks like a range"),
        ("pv,±", "2,1", "looks like a range"),
        ("pv,range", "2,1 to 3", "looks like a range"),
        ("pv,worst case,best case", "2,1,3", "looks like a range"),
        ("asset,value,uncertainty", "pv,2,1", "looks like a range"),
        ("pv,upper", "2,3", "'upper' but no pv_min"),
        ("pv,pv_min,pv_max", "2,,3", "line 2: pv_min has no value, and a range needs both ends"),
        ("asset,value,lower,upper", "pv,2,1,n/a", "pv_max has no value"),
    ],
)
def test_a_range_that_cannot_be_read_is_refused_or_at_least_warned_of(read, caplog, header, row, message):
    with pytest.raises(InputError, match=message):
        read(header, row)
    series = read(header, row, strict=False)
    assert series.p_mw[0, 0] == 2 and np.isnan(series.p_max_mw).all()
    assert "range" in caplog.text


def test_a_row_with_only_one_end_is_missing_rather_than_certain(tmp_path, caplog):
    series = read_series(saved(tmp_path, f"time,pv,pv_min,pv_max\n{T[0]},2,,9\n{T[1]},2,1,3"))
    np.testing.assert_array_equal([series.p_mw, series.p_max_mw], [[[np.nan], [2]], [[np.nan], [3]]])
    assert "line 2: pv_min has no value" in caplog.text


def test_the_user_may_give_the_ends_or_leave_them_out(read, told):
    ends = {"pv_min": "Min", "pv_max": "Max"}
    assert ranged(read("Min,pv,Max,wind", "1,2,3,9", columns=ends)) == [1, 2, 3]
    assert ranged(read("asset,value,a,b", "pv,2,1,3", columns={"pv_min": "a", "pv_max": "b"})) == [1, 2, 3]
    assert np.isnan(read("Min,pv,Max,wind", "1,2,3,9", ignore=("min", "max")).p_min_mw).all()
    assert told()[-1].endswith("not used: 'wind', 'Min' and 'Max'")


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("pv,wind,wind_min,wind_max", "pv"),
        ("pv,temp_min,temp_max,Upper Lake", "pv"),
        ("pv,pv_forecast,pv_forecast_min,pv_forecast_max", "pv"),
        ("pv,P1,P2,P3", "pv"),
        ("P7,P8,P9,P10", "P7"),
        ("High Point,Low Moor,Upper Lake,Lower Lake", "High Point"),
    ],
)
def test_what_belongs_to_another_series_is_not_taken(read, header, name):
    series = read(header, "2,2,1,3", names=[name])
    assert np.isnan(series.p_min_mw).all() and not series.quantiles


def test_with_no_names_asked_for_a_place_is_no_range(read):
    assert read("Upper Lake,Lower Lake,P7", "1,2,3", names=None).names == ("Upper Lake", "Lower Lake", "P7")


def test_the_fifth_percentile_is_no_quarter(read):
    assert list(read("pv,pv_q5,pv_q95", "2,1,3").quantiles["pv"]) == [0.05, 0.95]


def moving(tmp_path, header, row, **options):
    lines = [f"time,{header}"]
    for hour, v in enumerate([2, 5, 3, 8]):
        cells = row.format(v=v, below=0.8 * v, above=1.3 * v, other=20 - v)
        lines += [f"2026-01-05T0{hour}:00Z,{each}" for each in cells.split("|")]
    return read_series(saved(tmp_path, "\n".join(lines)), ["pv"], TableOptions(**options))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("pv,pv_alaraja,pv_yläraja,wind", "{v},{below},{above},9"),
        ("pv,,", "{v},{below},{above}"),
        ("asset,value,alaraja,yläraja", "pv,{v},{below},{above}|wind,1,0,2"),
        ("asset,value", "pv,{v}|pv bas,{below}|pv haut,{above}"),
    ],
)
def test_a_range_under_unknown_names_shows_in_its_figures(tmp_path, header, row):
    with pytest.raises(InputError, match="enclose 'pv' like a range"):
        moving(tmp_path, header, row)


def test_ends_under_unknown_names_can_be_picked_or_left_out(tmp_path):
    table = "asset,value,a,b", "pv,{v},{below},{above}"
    assert ranged(moving(tmp_path, *table, columns={"pv_min": "a", "pv_max": "b"})) == [1.6, 2, 2.6]
    assert moving(tmp_path, *table, ignore=("a",)).p_mw[0, 0] == 2


def test_series_that_may_be_other_plants_only_draw_a_warning(tmp_path, caplog):
    moving(tmp_path, "asset,value,yesterday,capacity,price", "pv,{v},{below},10,{other}")
    moving(tmp_path, "asset,value,share,irradiance", "pv,{v},{below},{v}00")
    assert "WARNING" not in caplog.text
    assert moving(tmp_path, "shed,pv,barn", "{below},{v},{above}").p_mw[0, 0] == 2
    assert "enclose 'pv' like a range: 'shed' and 'barn'" in caplog.text

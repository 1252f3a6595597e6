"""Real downloads, where they are at hand, and our own imitations of their traps."""

import pytest

from gridwatch.errors import InputError
from gridwatch.tables.options import TableOptions
from gridwatch.tables.plants import read_plants
from gridwatch.tables.series import read_series
from tests.support.data import reference_data
from tests.support.tables import saved, unix


def value_at(series, time):
    return series.p_mw[series.start.tolist().index(unix(time)), 0]


def read(path, header, **options):
    return read_series(path, ["x"], TableOptions(columns={"x": header}, **options))


@pytest.mark.parametrize(
    ("file", "header", "intervals", "seconds", "values"),
    [
        ("entsoe_load_FI_2021", "Actual Total Load", 144, 3600,
         {"2021-03-28T00:00Z": 8566, "2021-03-28T01:00Z": 8550,
          "2021-10-31T00:00Z": 8005, "2021-10-31T01:00Z": 8069}),
        ("entsoe_generation_FI_2021", "Biomass", 144, 3600,
         {"2021-03-28T01:00Z": 788, "2021-10-31T00:00Z": 830, "2021-10-31T01:00Z": 833}),
        ("smard_dayahead_DE_2023", "Gesamt", 144, 3600,
         {"2023-03-26T00:00Z": 50104, "2023-03-26T01:00Z": 47521, "2023-10-29T01:00Z": 42620}),
        ("elia_load_p10_p90_2022", "Total Load", 576, 900, {"2022-10-31T22:45Z": 7499.49}),
        ("openstef_actual", "load", 96, 900, {"2019-12-26T00:15Z": 3.65}),
        ("openstef_forecast", "forecast_24.0h", 96, 900, {"2019-12-26T00:15Z": 1.27368459}),
    ],
)  # fmt: skip
def test_real_exports(file, header, intervals, seconds, values):
    path = reference_data(f"data/exports/{file}.csv")
    options = {}
    if file.startswith("smard"):
        with pytest.raises(InputError, match="--timezone"):
            read(path, header)
        options = {"timezone": "Europe/Berlin"}
    series = read(path, header, **options)
    assert (series.end - series.start).tolist() == [seconds] * intervals
    assert {time: value_at(series, time) for time in values} == pytest.approx(values)


def test_elias_quantiles_follow_their_forecast():
    series = read(reference_data("data/exports/elia_load_p10_p90_2022.csv"), "Day-ahead 6PM forecast")
    assert {level: row[-1] for level, row in series.quantiles["x"].items()} == {0.1: 7928.6, 0.9: 8543.89}


@pytest.mark.parametrize(("folder", "shape"), [("rts_gmlc", (8784, 7)), ("ercot_perform", (8712, 21))])
def test_a_year_of_study_profiles(folder, shape):
    names = [plant.name for plant in read_plants(reference_data(f"data/{folder}/plants.csv"))]
    assert (
        read_series(reference_data(f"data/{folder}/actual.csv.gz"), names, required=False).p_mw.shape == shape
    )


def test_intervals_in_one_cell_with_an_empty_spring_hour_and_a_doubled_autumn_one(tmp_path):
    spans = [("29.03", 1, "10"), ("29.03", 2, ""), ("29.03", 3, "11"), ("25.10", 2, "12"), ("25.10", 2, "13")]
    rows = [f'"Zone|X","{d}.2026 0{h}:00 - {d}.2026 0{h + 1}:00 (CET/CEST)","n/e","{v}"' for d, h, v in spans]
    header = '"Area","MTU","Tidal  - Actual [MW]","Wind  - Actual [MW]"'
    series = read(saved(tmp_path, "\n".join([header, *rows])), "wind")
    hours = ["2026-03-29T00:00Z", "2026-03-29T01:00Z", "2026-10-25T00:00Z", "2026-10-25T01:00Z"]
    assert series.start.tolist() == list(map(unix, hours))
    assert (series.end - series.start).tolist() == [3600] * 4
    assert series.p_mw.ravel().tolist() == [10, 11, 12, 13]


def test_german_energy_with_a_misprinted_end_before_the_clock_change(tmp_path):
    content = """\ufeffDatum von;Datum bis;Wind [MWh] berechnet
29.03.2026 01:30;29.03.2026 01:45;1.000,25
29.03.2026 01:45;28.03.2026 02:00;2.000,00
29.03.2026 03:00;29.03.2026 03:15;-
29.03.2026 03:15;29.03.2026 03:30;500,50
"""
    with pytest.raises(InputError, match="--timezone"):
        read(saved(tmp_path, content), "Wind")
    series = read(saved(tmp_path, content), "Wind", timezone="Europe/Berlin")
    assert series.end.tolist() == [unix("2026-03-29T00:45Z") + 900 * n for n in range(4)]
    assert series.p_mw[[0, 1, 3], 0].tolist() == [4001, 8000, 2002]

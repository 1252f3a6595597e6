import pytest

from gridwatch.errors import InputError
from gridwatch.tables.plants import Plant, read_plants
from tests.support.tables import FORMS, saved

HEADER = "name,bus,kind,capacity_mw\n"


@pytest.mark.parametrize("form", [form for form in FORMS if form != "spaces"])
def test_every_form_gives_the_clean_files_result(tmp_path, form):
    rows = [
        HEADER.strip().split(","),
        ["Roof Süd", "18", "pv", 1.25],
        ["Ridge", "", "Wind", 1200.5],
        ["town", "", "load", ""],
    ]
    assert read_plants(saved(tmp_path, FORMS[form](rows))) == (
        Plant("Roof Süd", "18", "solar", 1.25),
        Plant("Ridge", None, "wind", 1200.5),
        Plant("town", None, "load", None),
    )


def test_kinds_go_by_many_names(tmp_path, caplog):
    kinds = {"rtpv": "solar", "Solar PV": "solar", "wind_offshore": "wind", "Demand": "load"}
    kinds |= {"hydro": "other", "ror": "other", "tidal": "other"}
    plants = read_plants(saved(tmp_path, HEADER + "".join(f"{kind},1,{kind},2\n" for kind in kinds)))
    assert {plant.name: plant.kind for plant in plants} == kinds
    assert caplog.text.count("is read as 'other'") == 1


def test_a_capacity_in_kilowatts_and_no_bus_column(tmp_path):
    assert read_plants(saved(tmp_path, "name,kind,capacity [kWp]\na,pv,800")) == (
        Plant("a", None, "solar", 0.8),
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,1,laod,2", "did you mean 'load'"),
        ("a,1,,2", "is not solar, wind, load or other"),
        ("a,1,wind,", "needs a capacity"),
        ("a,1,load,-1", "negative"),
    ],
)
def test_a_broken_row(tmp_path, row, message):
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        read_plants(saved(tmp_path, HEADER + row))

"""`bound --measurements`, and `measurements=`."""

import json

import pytest

import gridwatch
from gridwatch.cli.main import main
from tests.support.monitor import EXAMPLES

FILES = [str(EXAMPLES / "networks/feeder.m"), "--injections", str(EXAMPLES / "injections.csv")]


def bound(tmp_path, capsys, rows, *flags):
    (tmp_path / "m.csv").write_text(f"kind,element,value,error\n{rows}\n")
    status = main(["bound", *FILES, "--measurements", str(tmp_path / "m.csv"), *flags])
    return status, "".join(capsys.readouterr())


def test_a_meter_clears_a_risk_and_is_listed(tmp_path, capsys):
    assert main(["bound", *FILES]) == 3
    status, text = bound(tmp_path, capsys, "vm_pu,18,1.04,0.002")
    assert status == 0 and "Relies on the meters for vm_pu of bus 18" in text
    network, injections = gridwatch.load_network(FILES[0]), gridwatch.read_injections(FILES[2])
    result = gridwatch.bound(network, injections, measurements=tmp_path / "m.csv").to_dict()
    assert result["measurements"]["used"] == [
        {"kind": "vm_pu", "element": "18", "value": 1.04, "error": 0.002}
    ]


def test_a_meter_that_straddles_the_limit_has_a_witness_within_its_error(tmp_path, capsys):
    result = json.loads(bound(tmp_path, capsys, "vm_pu,18,1.0495,0.002", "--json")[1])
    voltage = next(q for q in result["quantities"] if (q["kind"], q["element"]) == ("vm_pu", "18"))
    assert 1.05 < voltage["witness"]["value"] <= voltage["upper"] <= 1.0515 + 1e-9


def test_the_meter_that_contradicts_two_others_is_named(tmp_path, capsys):
    rows = "vm_pu,18,1.04,0.001\nvm_pu,18,1.03,0.001\nvm_pu,18,1.0405,0.001"
    status, text = bound(tmp_path, capsys, rows, "--json")
    result = json.loads(text)
    assert status == 3 and result["measurements"]["mismatch"] and not result["measurements"]["used"]
    assert result["measurements"]["culprit"]["value"] == 1.03 and "vm_pu of bus 18" in result["reason"]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("vm_pu,99,1,0.01", "line 2: the network has no bus '99'"),
        ("p_mw,1,1,0.01", "unknown kind 'p_mw'"),
        ("vm_pu,18,1,", "the error is missing"),
        ("vm_pu,18,1,-0.1", "an error cannot be negative"),
        ("i_from_ka,1,-2,0.1", "cannot be negative"),
        ("p_from_mw,1,300 kW,0.1", "plain numbers"),
    ],
)
def test_bad_rows_are_refused_with_their_place(tmp_path, capsys, row, cause):
    status, text = bound(tmp_path, capsys, row)
    assert status == 2 and "m.csv" in text and cause in text


def test_a_grid_too_large_to_narrow_keeps_its_bounds_and_says_so(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("gridwatch.bounds.measured._MOST_NUMBERS", 100)
    status, text = bound(tmp_path, capsys, "vm_pu,18,1.04,0.002")
    assert status != 0 and "do not narrow the bounds: the grid is too large" in text
    assert bound(tmp_path, capsys, "vm_pu,18,0.9,0.002")[0] != 0

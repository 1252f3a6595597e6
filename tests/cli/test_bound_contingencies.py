"""`gridwatch bound --contingencies`, and the same from Python."""

import json

import pytest

import gridwatch
from gridwatch.cli.main import main
from gridwatch.formats.matpower.statements import interpret
from tests.support.data import ROOT
from tests.support.pypower import solve_with_pypower

NETWORK = ROOT / "config/networks/transmission.m"
INJECTIONS = "name,bus,p_mw,p_min_mw,p_max_mw,q_per_p\nwind,3,0,-40,40,0\ncity,5,0,-80,15,0.3\n"
LISTED = """name,kind,element
out_5,branch,5
double,branch,4
coal and 5,generator,2
double,Branch,8.0
coal and 5,branch,5
east and 5,branch,7
east and 5,branch,8
east and 5,branch,5
"""


@pytest.fixture
def bound(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "set.csv").write_text(INJECTIONS)
    (tmp_path / "list.csv").write_text(LISTED)

    def run(*flags):
        status = main(["bound", str(NETWORK), "--injections", "set.csv", "--balance", "generators", *flags])
        return status, *capsys.readouterr()

    return run


def test_the_whole_is_as_bad_as_its_worst_outage_and_the_base_case_is_untouched(bound):
    status, out, _ = bound("--json")
    plain = json.loads(out)
    assert status == 0 and "contingencies" not in plain
    status, out, _ = bound("--json", "--contingencies", "all")
    found = json.loads(out)
    assert (status, found["verdict"], found["quantities"]) == (3, "at_risk", plain["quantities"])
    assert [each["name"] for each in found["contingencies"]] == [f"out_{row}" for row in range(1, 10)]
    assert [each["name"] for each in found["contingencies"] if each["verdict"] != "safe"] == ["out_5"]
    assert bound("--contingencies", "all", "--emergency-factor", "1.15")[0] == 0


def test_python_takes_the_same_settings(bound):
    flags = ["--emergency-factor", "1.1", "--emergency-vm-min-pu", "0.99", "--emergency-vm-max-pu", "1.035"]
    printed = json.loads(bound("--json", "--contingencies", "list.csv", *flags)[1])
    result = gridwatch.bound(
        gridwatch.load_network(NETWORK), gridwatch.read_injections("set.csv"), balance="generators",
        contingencies="list.csv", emergency_factor=1.1, emergency_vm_min_pu=0.99, emergency_vm_max_pu=1.035,
    )  # fmt: skip
    assert result.to_dict() == printed
    entries = {each["name"]: each for each in printed["contingencies"]}
    assert (entries["double"]["branches"], entries["coal and 5"]["generators"]) == (["4", "8"], ["2"])
    assert entries["east and 5"]["lost_load_mw"] == pytest.approx(110)
    voltages = [each for each in entries["out_5"]["at_stake"] if each["kind"] == "vm_pu"]
    assert {(each["limit_low"], each["limit_high"]) for each in voltages} == {(0.99, 1.035)}


def test_the_table_ranks_outages_by_margin(bound):
    lines = bound("--contingencies", "all")[1].splitlines()
    assert lines[0].startswith("AT_RISK") and "With none, it is safe" in lines[1]
    rows = [line.split() for line in lines if " out_" in line]
    assert len(rows) == 9 and rows[0][:4] == ["at_risk", "out_5", "branch", "6"]
    assert "east and 5 (110 MW)" in bound("--contingencies", "list.csv")[1]


@pytest.mark.parametrize("name", [None, "out_5", "coal and 5", "east and 5"])
def test_a_witness_has_the_outage_in_it_and_replays_in_another_solver(bound, tmp_path, name):
    flags = ["--witness-after", name, "--witness-of", "loading_ratio:6"] if name else []
    _, out, err = bound("--json", "--contingencies", "list.csv", "--write-witness", "witness.m", *flags)
    entry = next(each for each in json.loads(out)["contingencies"] if f"outage {each['name']}," in err)
    assert name in (None, entry["name"])
    values = interpret((tmp_path / "witness.m").read_text(), "").values
    case = {key.removeprefix("mpc."): value for key, value in values.items()}
    assert [str(row + 1) for row in range(9) if not case["branch"][row, 10]] == sorted(entry["branches"])
    assert [str(row + 1) for row in range(4) if not case["gen"][row, 7]] == entry["generators"]
    witness = next(each["witness"] for each in entry["at_stake"] if each["element"] == "6")
    assert 1 < solve_with_pypower(case)["loading_ratio"][5] == pytest.approx(witness["value"], abs=1e-7)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("x,branch,77", "no branch '77'"),
        ("x,generator,5", "no generator '5'"),
        ("x,brnch,1", "did you mean 'branch'"),
        (",branch,1", "the name is empty"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(bound, tmp_path, row, words):
    (tmp_path / "list.csv").write_text(LISTED + row)
    status, out, err = bound("--contingencies", "list.csv")
    assert (status, out) == (2, "") and "list.csv: line 10" in err and words in err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--emergency-factor 1.2", "give contingencies too"),
        ("--contingencies all --emergency-factor nan", "above 0"),
        ("--contingencies all --write-witness w.m --witness-after out_55", "did you mean 'out_5'"),
        ("--contingencies list.csv --write-witness list.csv", "would overwrite"),
    ],
)
def test_bad_flags_are_refused(bound, flags, words):
    status, _, err = bound(*flags.split())
    assert status == 2 and words in err


def test_meters_that_contradict_the_set_leave_no_outage_safe(bound, tmp_path):
    def outages(flow_mw):
        (tmp_path / "meters.csv").write_text(f"kind,element,value,error\np_from_mw,5,{flow_mw},5\n")
        flags = "--json --contingencies all --emergency-factor 1.15 --measurements meters.csv"
        return json.loads(bound(*flags.split())[1])["contingencies"]

    assert {each["verdict"] for each in outages(90)} == {"safe"}
    for each in outages(250):
        assert each["verdict"] == "unknown" and "agrees with the measurements" in each["reason"]

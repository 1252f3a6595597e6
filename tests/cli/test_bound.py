"""`gridwatch bound`, as a user runs it."""

import json

import numpy as np
import pytest

import gridwatch
from gridwatch.cli.main import main
from gridwatch.formats.matpower.statements import interpret
from tests.support.data import matpower_case
from tests.support.networks import case_text, chain
from tests.support.pypower import solve_with_pypower
from tests.support.small_grids import SPUR

HEADER = "name,bus,p_mw,p_min_mw,p_max_mw,q_per_p\n"


@pytest.fixture
def bound(tmp_path, capsys):
    (tmp_path / "grid.m").write_text(case_text(chain()))

    def run(rows, *flags, network=tmp_path / "grid.m"):
        (tmp_path / "plants.csv").write_text(HEADER + rows)
        status = main(["bound", str(network), "--injections", str(tmp_path / "plants.csv"), *map(str, flags)])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("rows", "status", "verdict"),
    [
        ("pv,4,0.5,0.2,0.8,0", 0, "safe"),
        ("pv,4,0.8,0.2,1.5,0", 3, "at_risk"),
        ("pv,4,-9,-9,-9,0", 4, "unknown"),
    ],
)
def test_exit_status_follows_the_verdict(bound, rows, status, verdict):
    found, out, _ = bound(rows, "--json")
    assert (found, json.loads(out)["verdict"]) == (status, verdict)
    assert bound(rows)[1].startswith(verdict.upper())


def test_the_table_is_worst_first_and_marks_an_estimate(bound):
    lines = bound("pv,4,0.8,0.2,1.5,0", "--method", "linear")[1].splitlines()
    assert "(estimated)" in lines[0]
    assert next(line for line in lines if "vm_pu" in line).split()[:3] == ["at_risk", "vm_pu", "4"]
    assert "3 of 3 branches" in lines[-3] and "exact" in lines[-1]


@pytest.mark.parametrize(
    ("rows", "flags", "words"),
    [
        ("pv,44,0.5,0.2,0.8,0", [], ["plants.csv", "line 2", "no bus '44'"]),
        ("pv,4,x,0.2,0.8,0", [], ["plants.csv", "line 2", "p_mw"]),
        ("pv,4,0.5,0.2,0.8,0", ["--split", 5000], ["more than 4096 parts"]),
    ],
)
def test_bad_input_exits_2_with_the_place(bound, rows, flags, words):
    status, out, err = bound(rows, *flags)
    assert (status, out) == (2, "") and all(word in err for word in words)


def test_a_witness_never_overwrites_the_network(bound, tmp_path):
    assert bound("pv,4,0.8,0.2,1.5,0", "--write-witness", tmp_path / "grid.m")[0] == 2
    assert (tmp_path / "grid.m").read_text() == case_text(chain())


@pytest.mark.parametrize(
    ("case", "rows", "balance", "kind"),
    [
        ("case33bw", "pv,18,1,0,3.5,0.1\nwind,33,0.5,0,1,0", "slack", "vm_pu"),
        ("case118", "load,53,0,-70,0,0.6\nother,59,0,-50,0,0.5", "generators", "vm_pu"),
        ("case39", "wind,2,0,-100,400,0\nload,3,0,-200,0,0.3", "generators", "loading_ratio"),
    ],
)
def test_a_witness_replays_in_another_solver(bound, tmp_path, case, rows, balance, kind):
    flags, path = ["--json", "--balance", balance], matpower_case(case)
    listed = [q for q in json.loads(bound(rows, *flags, network=path)[1])["quantities"] if q["kind"] == kind]
    position, quantity = next((k, q) for k, q in enumerate(listed) if q["verdict"] == "at_risk")
    file = tmp_path / "witness.m"
    bound(
        rows, *flags, "--write-witness", file, "--witness-of", f"{kind}:{quantity['element']}", network=path
    )
    written = {
        name.removeprefix("mpc."): value for name, value in interpret(file.read_text(), "").values.items()
    }
    value = solve_with_pypower(written)[kind][position]
    assert value == pytest.approx(quantity["witness"]["value"], abs=1e-7)
    assert not (quantity["limit_low"] or -np.inf) <= value <= quantity["limit_high"]
    assert (
        gridwatch.bound(gridwatch.load_network(file)).quantity(kind, quantity["element"]).verdict
        == "violated"
    )


def test_a_bus_with_no_limits_gets_the_usual_ones_and_the_result_says_so(tmp_path, capsys):
    (tmp_path / "spur.m").write_text(SPUR.replace("1.05 0.95", "Inf 0").replace("0.18 0.1", "0.3 0.1"))
    for p_mw, status in ((1, 0), (5, 3)):
        (tmp_path / "set.csv").write_text(f"name,bus,p_mw,p_min_mw,p_max_mw\npv,4,{p_mw},{p_mw},{p_mw}\n")
        assert main(["bound", str(tmp_path / "spur.m"), "--injections", str(tmp_path / "set.csv")]) == status
        assert "0.9 to 1.1 pu is assumed" in capsys.readouterr().out

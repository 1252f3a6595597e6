"""`gridwatch compare`, and the script that reproduces the papers' studies."""

import json
import runpy

import pytest

from gridwatch.bounds.options import METHODS
from gridwatch.cli.main import main
from tests.support.data import ROOT, matpower_case
from tests.support.networks import case_text, chain


@pytest.fixture
def compare(tmp_path, capsys):
    (tmp_path / "$grid_$.m").write_text(case_text(chain(rating=5)))

    def run(rows, *flags, network=tmp_path / "$grid_$.m"):
        (tmp_path / "plants.csv").write_text(f"name,bus,p_mw,p_min_mw,p_max_mw\n{rows}\n")
        words = ["compare", network, "--injections", tmp_path / "plants.csv", "--samples", 30, *flags]
        return main(list(map(str, words))), *capsys.readouterr()

    return run


def test_every_method_is_scored_and_only_the_proofs_miss_nothing(compare, tmp_path):
    status, out, _ = compare("a,4,0.4,0.2,0.6\nb,2,0.3,0,0.5", "--json", "--plot", tmp_path / "plot.png")
    methods = {entry["method"]: entry for entry in json.loads(out)["methods"]}
    assert (status, tuple(methods)) == (0, METHODS)
    assert [name for name, entry in methods.items() if entry["guarantee"] == "proven"] == ["proven", "lmi"]
    assert methods["proven"]["solutions_missed"] == methods["lmi"]["solutions_missed"] == 0
    assert methods["linear"]["solutions_missed"] > 0
    assert methods["linear"]["kinds"]["vm_pu"]["worst_element"] == "4"
    width = {name: entry["kinds"]["vm_pu"]["width_ratio"] for name, entry in methods.items()}
    assert width["sampling"] < width["range"] < width["proven"] < width["ellipsoid"]
    assert width["range"] == pytest.approx(1)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_method_that_refuses_the_case_does_not_stop_the_others(compare):
    flags = "--method", "lmi", "--method", "proven"
    status, out, _ = compare("a,5,10,0,20", *flags, network=matpower_case("case9"))
    rows = [line.split()[:2] for line in out.splitlines()]
    assert status == 0
    assert ["lmi", "refused"] in rows
    assert ["proven", "proven"] in rows
    assert "only the sources hold a voltage" in out


def test_a_limit_that_sampling_overlooks_still_sets_the_status(compare):
    status, out, _ = compare("a,4,0.5,0.1,0.9\nb,3,0,0,0.2\nc,2,0,0,0.5", "--method", "sampling", "--json")
    found = json.loads(out)
    assert (status, found["verdict"], found["methods"][0]["verdict"]) == (3, "at_risk", "safe")


def test_without_a_solution_there_is_no_answer(compare, tmp_path):
    status, out, _ = compare("a,4,-9,-9,-9", "--plot", tmp_path / "plot.svg")
    assert status == 4
    assert "no bounds" in out


@pytest.mark.parametrize(
    ("rows", "flags", "cause"),
    [
        ("a,7,0,0,1", (), "no bus '7'"),
        ("a,4,0,0,1", ("--plot", "plot.txt"), "must end in"),
        ("a,4,0,0,1", ("--plot", "nowhere/plot.png"), "folder does not exist"),
    ],
)
def test_bad_input_is_refused_before_any_output(compare, rows, flags, cause):
    status, out, err = compare(rows, *flags)
    assert (status, out) == (2, "")
    assert cause in err


def test_the_papers_script_writes_its_tables_and_figures(tmp_path, capsys):
    script = runpy.run_path(str(ROOT / "benchmarks" / "papers.py"))
    script["main"](["complementarity", "range", "reserve", "--quick", "--out", str(tmp_path)])
    assert "| 21 | 0.0167 | 0.0589 |" in capsys.readouterr().out
    assert {path.stem for path in tmp_path.iterdir()} == {"shortfall", "range_case57", "reserve_case_ieee30"}

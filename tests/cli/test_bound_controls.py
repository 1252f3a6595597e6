"""A witness with taps and a moving source rests in pandapower, and replays in PYPOWER."""

import json

import pytest

from gridwatch.cli.main import main
from gridwatch.formats.matpower.statements import interpret
from tests.support.data import library
from tests.support.pypower import solve_with_pypower

pp, control = library("pandapower"), library("pandapower.control")
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(("side", "reach"), [("hv", 9), ("lv", 9), ("hv", 1)])
def test_a_witness_rests_in_pandapower_and_replays_in_pypower(tmp_path, capsys, side, reach):
    net = pp.create_empty_network()
    for kv in (110, 20, 20):
        pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1 if kv > 20 else 1.055)
    pp.create_ext_grid(net, 0, 1.03)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    net.trafo[["tap_side", "tap_min", "tap_max"]] = side, -reach, reach
    pp.create_line(net, 1, 2, 12, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, 1, 5, 1)
    control.DiscreteTapControl(net, 0, 1.0, 1.02)
    grid, rows, controls, written = (
        tmp_path / name for name in ("net.json", "set.csv", "c.toml", "witness.m")
    )
    pp.to_json(net, str(grid))
    rows.write_text("name,bus,p_mw,p_min_mw,p_max_mw\npv,2,3,0,8\n")
    controls.write_text("[[source]]\nvm_error_pu = 0.025\n")
    flags = [
        "--injections",
        rows,
        "--controls",
        controls,
        "--write-witness",
        written,
        "--witness-of",
        "vm_pu:2",
    ]
    assert main(["bound", str(grid), *map(str, flags), "--json"]) == 3
    result = json.loads(capsys.readouterr().out)
    voltage = result["quantities"][2]
    witness = voltage["witness"]
    assert result["guarantee"] == "proven" and 0 <= voltage["upper"] - witness["value"] < 1e-3
    assert bool(result["warnings"]) == bool(result["regulation"][0]["ends"]) == (reach == 1)

    position = witness["tap_positions"]["trafo:0"]
    net.trafo["tap_pos"], net.ext_grid["vm_pu"] = position, witness["source_vm_pu"]["0"]
    pp.create_sgen(net, 2, witness["p_mw"]["pv"])
    pp.runpp(net, run_control=True, numba=False)
    assert net.trafo.tap_pos[0] == position and net.res_bus.vm_pu[2] == pytest.approx(
        witness["value"], abs=1e-7
    )
    case = {
        name.removeprefix("mpc."): value for name, value in interpret(written.read_text(), "").values.items()
    }
    assert solve_with_pypower(case)["vm_pu"][2] == pytest.approx(witness["value"], abs=1e-7)
    assert f"position {position}" in written.read_text()

import shutil
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from gridwatch.cli.main import main
from gridwatch.config.load import load_config
from gridwatch.config.starter import starter
from gridwatch.formats.load import load_network
from gridwatch.grid.model import load_model
from tests.support.data import library, matpower_case
from tests.support.monitor import EXAMPLES


def check(tmp_path, capsys, network, keys=""):
    (tmp_path / "c.toml").write_text(f"[[grid]]\nname = 'g'\nnetwork = '{network}'\n{keys}\n")
    status = main(["check", str(tmp_path / "c.toml")])
    return status, "".join(capsys.readouterr())


@pytest.mark.parametrize("name", ["feeder", "transmission", "fleet"])
def test_each_example_is_valid_and_within_its_limits(name, capsys):
    assert main(["check", str(EXAMPLES / f"{name}.toml")]) == 0
    assert "Every limit holds" in capsys.readouterr().out


def test_check_says_what_was_read_and_what_has_no_limit(tmp_path, capsys):
    status, text = check(tmp_path, capsys, matpower_case("case33bw"))
    assert status == 0
    assert "33 buses, 37 branches (5 open), 1 generator, 32 loads" in text
    assert "No rating to watch on 37 of 37 branches" in text
    assert "Lowest voltage: 0.9131 pu at bus 18" in text


def test_check_has_a_status_for_a_broken_limit_for_no_solution_and_for_bad_input(tmp_path, capsys):
    feeder = EXAMPLES / "networks/feeder.m"
    status, text = check(tmp_path, capsys, feeder, "vm_min_pu = 1.016")
    assert status == 3 and "worst first: bus 18" in text
    sink = "asset = [{name = 'a', bus = 18, kind = 'load', min_mw = 90}]"
    assert check(tmp_path, capsys, feeder, sink)[0] == 4
    status, text = check(tmp_path, capsys, feeder, sink.replace("18", "99"))
    assert status == 2 and "c.toml: grid 'g', asset 'a': the network has no bus '99'" in text
    status, text = check(tmp_path, capsys, "absent.m")
    assert status == 2 and "absent.m" in text
    status, text = check(tmp_path, capsys, feeder, "[mqtt]\nca_file = 'absent.pem'")
    assert status == 2 and "mqtt.ca_file" in text


def test_what_init_prints_passes_check_wherever_it_is_saved(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    assert main(["init", "networks/feeder.m"]) == 0
    (tmp_path / "c.toml").write_text(capsys.readouterr().out, encoding="utf-8")
    assert main(["check", str(tmp_path / "c.toml")]) == 0


def test_init_turns_plants_into_assets_and_overwrites_nothing(tmp_path):
    network, out = (
        shutil.copy(EXAMPLES / "networks/transmission.m", tmp_path / "my grid #1.m"),
        tmp_path / "c.toml",
    )
    assert main(["init", str(network), "--out", str(out)]) == 0
    assert 'network = "my grid #1.m"' in out.read_text()
    asset, load = load_model(load_config(out).grids[0]).assets
    assert (asset.generator, asset.capacity, load.kind) == ("4", 240, "load")
    out.write_text("mine")
    assert main(["init", str(network), "--out", str(out)]) == 2
    assert out.read_text() == "mine"


def test_awkward_and_repeated_names_of_plants_stay_text():
    network = load_network(EXAMPLES / "networks/transmission.m")
    names = ("", 'a"\n[x]/+', 'a"\n[x]/+', "Höhe 1")
    generators = replace(network.generators, names=names, kind=("wind",) * 4, running=np.ones(4, bool))
    document = tomllib.loads(starter(replace(network, generators=generators), "status", 'C:\\a "b".m'))
    (grid,) = document["grid"]
    assert [asset["name"] for asset in grid["asset"]] == ["a_x_2", "a_x_3", "Höhe_1", "load"]
    assert (grid["name"], grid["network"]) == ("grid", 'C:\\a "b".m')


def test_a_pandapower_networks_own_plants_become_assets(tmp_path, capsys):
    pandapower = library("pandapower")
    from pandapower.networks import create_cigre_network_mv

    pandapower.to_json(create_cigre_network_mv(with_der="pv_wind"), str(tmp_path / "cigre.json"))
    assert main(["init", str(tmp_path / "cigre.json"), "--out", str(tmp_path / "c.toml")]) == 0
    assert main(["check", str(tmp_path / "c.toml")]) in (0, 3)
    assert "Assets: 1 wind, 1 solar, 1 load." in capsys.readouterr().out
    assert len(load_model(load_config(tmp_path / "c.toml").grids[0]).assets[1].input.generators) == 8


def initialised(tmp_path, net, *flags):
    library("pandapower").to_json(net, str(tmp_path / "net.json"))
    assert main(["init", str(tmp_path / "net.json"), "--out", str(tmp_path / "c.toml"), *flags]) == 0
    return load_model(load_config(tmp_path / "c.toml").grids[0]), (tmp_path / "c.toml").read_text()


def test_init_makes_no_capacity_up(tmp_path, caplog):
    pandapower = library("pandapower")
    from pandapower.networks import create_cigre_network_mv

    net = create_cigre_network_mv()
    pandapower.create_sgen(net, 5, p_mw=0.3, name="roof", type="PV")
    model, text = initialised(tmp_path, net)
    assert [asset.kind for asset in model.assets] == ["load"]
    assert '# name = "roof"' in text and "# capacity_mw = ..." in text and "capacity_mw = 0.3" not in text
    assert "no capacity for generator sgen:0" in caplog.text


def test_init_groups_by_kind_and_by_feeder_and_writes_the_tap_changers(tmp_path):
    pandapower = library("pandapower")
    from pandapower.networks import create_cigre_network_mv

    net = create_cigre_network_mv()
    for bus in range(3, 12):
        pandapower.create_sgen(net, bus, p_mw=0.1, sn_mva=0.2, type="lv_RES")
        pandapower.create_sgen(net, bus, p_mw=0.1, sn_mva=0.1, type="Biomass_MV")
        pandapower.create_storage(net, bus, p_mw=0, max_e_mwh=1, sn_mva=0.1)
    taps = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": 0,
        "tap_min": -9,
        "tap_max": 9,
        "tap_step_percent": 1.5,
    }
    net.trafo = net.trafo.assign(**taps, autoTap=[1, 0], autoTapSetp=1.02, autoTapSide="lv")
    model, text = initialised(tmp_path, net, "--loads", "feeders")
    members = {asset.name: len(asset.input.members) for asset in model.assets}
    assert [members.pop(name) for name in ("solar", "storage", "other")] == [9, 9, 9]
    assert len(members) == 3 and sum(members.values()) == len(net.load)
    (changer,) = model.network.controls.tap_changers
    assert (changer.branches, changer.bus, changer.band) == (("trafo:0",), "1", (1.01, 1.03))
    assert '# branches = ["trafo:1"]' in text and model.network.controls.sources

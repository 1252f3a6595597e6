"""A plant's output in the network file is not its capacity."""

import pytest

from gridwatch.formats.load import load_network
from tests.support.data import library
from tests.support.monitor import Room

pp = library("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 20, 0.5, 0.35, 0, 1)
    pp.create_sgen(net, 1, 0.3)
    pp.create_sgen(net, 1, 0.3, sn_mva=0.1)
    pp.create_storage(net, 1, 0.3, 1)
    pp.create_sgen(net, 1, 0.3, sn_mva=0.5)
    path = tmp_path_factory.mktemp("roof") / "roof.json"
    pp.to_json(net, str(path))
    return load_network(path)


def room_with(network, generator, kind="solar"):
    assets = [{"name": "pv_18", "kind": kind, "generator": generator}]
    assets.append({"name": "small", "kind": "solar", "bus": 1, "capacity_mw": 0.1})
    room = Room(network_object=network, asset=assets, vm_max_pu=1.1, look_ahead="15m")
    room.forecast((0.05, 0, 0.1), asset="small")
    return room


def verdicts(room):
    return {str(step.verdict) for step in room.cycle().steps}


@pytest.mark.parametrize(
    ("generator", "kind"), [("sgen:0", "solar"), ("sgen:1", "wind"), ("storage:0", "other")]
)
def test_without_a_capacity_a_step_with_no_data_is_unknown(network, generator, kind, caplog):
    room = room_with(network, generator, kind)
    assert f"gives generator '{generator}' no capacity" in caplog.text
    assert verdicts(room) == {"unknown"}
    room.forecast((0.2,))
    assert verdicts(room) == {"safe"}
    room.forecast((6, 5.9, 6))
    assert "safe" not in verdicts(room)


def test_a_rating_is_a_capacity(network, caplog):
    assert verdicts(room_with(network, "sgen:2")) == {"safe"}
    assert "capacity" not in caplog.text

"""Telemetry that narrows the present, and assets that have no data."""

import numpy as np
import pytest

from gridwatch.errors import InputError
from tests.support.groups import CAPACITIES, DEMAND, ROOFS, street_network
from tests.support.monitor import RISKY, Room

METERS = [{"bus": 18, "vm_error_pu": 0.001}, {"bus": 17, "vm_error_pu": 0.001}]


def present(room, after="1m"):
    return room.cycle(after).steps[0]


def metered(**grid):
    room = Room(**{"meter": METERS} | grid)
    room.forecast(RISKY)
    return room, present(room).cases[0]


def street(*assets):
    return Room(network_object=street_network(), asset=list(assets), vm_max_pu=None, look_ahead="30m")


def test_a_meter_with_an_error_narrows_the_present_while_it_is_fresh_and_good():
    room, whole = metered(meter=[METERS[0] | {"max_age": "90s"}])
    middle = {bus: whole.quantity("vm_pu", bus).nominal for bus in ("17", "18")}
    room.telemetry("bus/17", vm_pu=middle["17"])
    assert present(room).verdict == "at_risk"
    room.telemetry("bus/18", vm_pu=middle["18"])
    now = present(room)
    assert (now.verdict, now.guarantee, room.snapshot.steps[1].verdict) == ("safe", "proven", "at_risk")
    assert [each["element"] for each in now.to_dict()["measurements"]["used"]] == ["18"]
    assert present(room).verdict == "at_risk"
    room.telemetry("bus/18", vm_pu=middle["18"] + 1e-4)
    assert present(room, "5s").verdict == "safe"
    room.telemetry("bus/18", vm_pu=middle["18"], quality="bad")
    assert present(room, "5s").verdict == "at_risk"


def test_a_frozen_meter_narrows_nothing():
    room, whole = metered(telemetry_frozen_after="5m")
    value, verdicts = whole.quantity("vm_pu", "18").nominal, []
    for reading in [value] * 7 + [value + 1e-4]:
        room.telemetry("bus/18", vm_pu=reading)
        verdicts.append(present(room).verdict)
    assert verdicts == ["safe"] * 5 + ["at_risk"] * 2 + ["safe"]


def test_meters_that_contradict_each_other_raise_the_mismatch_with_its_culprit():
    meters = [*METERS, {"branch": 1, "p_error_mw": 0.01}]
    room, whole = metered(meter=meters, alarms={"mismatch_delay": "2m"})
    for minute in range(3):
        room.telemetry("branch/1", p_from_mw=whole.quantity("p_from_mw", "1").nominal + 1e-5 * minute)
        room.telemetry("bus/17", vm_pu=whole.quantity("vm_pu", "17").nominal)
        room.telemetry("bus/18", vm_pu=whole.quantity("vm_pu", "18").nominal - 0.005)
        now = present(room)
        assert "safe" not in {step.verdict for step in room.snapshot.steps}
    assert now.cases[0].upper == pytest.approx(whole.upper, abs=1e-6)
    alarm = room.alarm("model-mismatch")
    assert alarm.element == "18" and "the likeliest culprit is bus 18" in alarm.message
    assert not room.restart()


def test_a_current_narrows_and_is_compared_with_the_model():
    room, whole = metered(meter=[{"branch": 8, "i_error_ka": 5e-4}])
    network = room.model.network
    bus = network.branches.from_bus[network.branches.position("8")]
    mva = np.hypot(*(whole.quantity(kind, "8").nominal for kind in ("p_from_mw", "q_from_mvar")))
    ka = mva / (3**0.5 * network.buses.base_kv[bus] * whole.quantity("vm_pu", network.buses.ids[bus]).nominal)
    assert room.telemetry("branch/8", i_from_ka=ka) == "accepted"
    assert present(room).verdict == "safe"
    room.telemetry("branch/2", i_from_ka=2.0)
    assert "branch 2 measures 2 kA" in present(room).reason


def test_a_meter_must_be_on_the_network():
    with pytest.raises(InputError, match="meter #1: the network has no bus '99'"):
        Room(meter=[{"bus": 99, "vm_error_pu": 0.001}])


def test_a_member_uses_its_own_meter_and_the_alert_links_to_the_members():
    room = street(ROOFS)
    room.forecast((2.0, 1.9, 2.1), asset="roofs")
    assert room.telemetry("generator/5", p_mw=0.6) == "accepted"
    assert room.telemetry("generator/4", p_mw=400.0) == "impossible"
    members = present(room).cases[0].quantity("vm_pu", "5").witness.members["roofs"]
    assert members["5"] == pytest.approx(0.6) and sum(members.values()) == pytest.approx(2.1)
    assert members["4"] == pytest.approx(CAPACITIES[2])
    alarm = room.alarm("bus-5-overvoltage")
    published = alarm.to_dict()["witness"]
    assert "members" not in published and set(alarm.members["roofs"]) == set("2345")
    assert published["members_url"] == "/api/v1/grids/g/alarms/bus-5-overvoltage/members"
    schedule = {"issued": room.now, "points": [room.point((0.1,))]}
    assert room.send("schedule/5", schedule) == "invalid"


def test_a_stopped_member_gives_nothing_now_and_may_lower_the_total():
    room = street(ROOFS)
    room.forecast((1.5, 1.5, 1.5), asset="roofs")
    room.telemetry("generator/2", running=False)
    now, later = (result.step.injections for result in room.cycle().steps[:2])
    assert now.scenario(now.forecast).members["roofs"]["2"] == pytest.approx(0)
    assert [each.region.limits()[0][0] for each in (now, later)] == pytest.approx([1.0, 1.0])


@pytest.mark.parametrize(
    ("roofs", "demand", "verdict"),
    [(2.0, {"capacity_mw": 1.5}, "at_risk"), (3.0, {"capacity_mw": 0.6}, "violated"), (3.0, {}, "at_risk")],
)
def test_an_asset_with_no_data_makes_no_step_violated_by_its_stand_in(roofs, demand, verdict):
    room = street(ROOFS, DEMAND | demand)
    room.forecast((roofs,) * 3, asset="roofs")
    end = present(room).cases[0].quantity("vm_pu", "5")
    assert end.nominal > 1.05 and end.verdict == verdict

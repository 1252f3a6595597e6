"""Telemetry that narrows the present, and assets that have no data."""

from datetime import timedelta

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


def street(*assets, **grid):
    return Room(network_object=street_network(), asset=list(assets), vm_max_pu=None, look_ahead="30m", **grid)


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


def narrowed_by_bus_18(**grid):
    room, whole = metered(**grid)
    return room, lambda age="0s": room.telemetry("bus/18", age, vm_pu=whole.quantity("vm_pu", "18").nominal)


def is_narrowed(room, after="5s"):
    return bool(present(room, after).to_dict()["measurements"]["used"])


@pytest.mark.parametrize("change", [{"tap_ratio": 0.999}, {"closed": True, "quality": "bad"}])
def test_a_reading_from_before_the_network_changed_narrows_nothing(change):
    room, read = narrowed_by_bus_18()
    room.telemetry("branch/1", tap_ratio=1.0, closed=True)
    read()
    assert is_narrowed(room)
    room.telemetry("branch/1", tap_ratio=1.0, closed=True)
    assert is_narrowed(room)
    room.telemetry("branch/1", **change)
    assert not is_narrowed(room) and room.snapshot.steps[0].verdict != "safe"
    read()
    assert is_narrowed(room)


def test_a_reading_from_before_a_planned_outage_narrows_nothing():
    start = Room().now + timedelta(seconds=68)
    room, read = narrowed_by_bus_18(outage=[{"branch": 8, "start": start, "end": start + timedelta(hours=1)}])
    read()
    assert is_narrowed(room)
    room.cycle("5s")
    assert not room.snapshot.steps[0].step.injections.measurements


def test_a_meter_whose_clock_is_ahead_ages_from_its_arrival():
    room, whole = metered(meter=[METERS[0] | {"max_age": "10s"}])
    reading = {"time": room.now + timedelta(seconds=50), "vm_pu": whole.quantity("vm_pu", "18").nominal}
    assert room.send("telemetry/bus/18", reading) == "accepted"
    assert is_narrowed(room) and not is_narrowed(room, "10s")


def range_of(step, member):
    injections = step.step.injections
    row = np.array([item.members == (member,) for item in injections.inputs], float)
    row[0] = CAPACITIES[int(member) - 2] / CAPACITIES.sum()
    return [injections.scenario(injections.region.extreme(s * row)).members["roofs"][member] for s in (-1, 1)]


def test_a_stopped_member_leaves_the_others_their_error():
    room = street(ROOFS)
    room.telemetry("generator/2", running=False)
    room.telemetry("asset/roofs", p_mw=1.4)
    low, high = range_of(present(room), "5")
    assert low <= 0.8 * (0.7 - 0.2) + 1e-9 and high == pytest.approx(0.8 * (0.7 + 0.2))


def test_a_total_measured_before_a_member_stopped_may_have_counted_on_it():
    room = street(ROOFS)
    room.telemetry("asset/roofs", "10s", p_mw=1.5)
    room.telemetry("generator/2", running=False)
    assert present(room, "5s").step.injections.region.limits()[0][0] == pytest.approx(1.0)


def test_a_members_meter_that_is_frozen_at_nothing_on_a_sunny_day_is_withdrawn():
    room = street(ROOFS, telemetry_frozen_after="10m")
    room.forecast((1.5, 1.4, 1.6), asset="roofs")
    for _ in range(8):
        room.telemetry("generator/5", p_mw=0.0)
        now = present(room, "2m")
    assert range_of(now, "5") == pytest.approx([0, 0.8])


def test_a_measured_total_that_the_members_cannot_make_is_no_all_clear():
    room = street(ROOFS)
    room.telemetry("asset/roofs", p_mw=2.9)
    for member in "345":
        room.telemetry(f"generator/{member}", p_mw=0.1)
    now = present(room, "5s")
    assert now.verdict == "unknown" and "members come no nearer than 1.3 MW" in now.reason
    room.telemetry("asset/roofs", p_mw=1.35)
    assert present(room, "5s").verdict == "safe"


def test_a_stopped_member_may_bring_its_reactive_power_back_later():
    network = street_network().with_generator("5", q=0.6)
    room = Room(network_object=network, asset=[ROOFS], vm_max_pu=None, look_ahead="30m")
    room.forecast((0.8, 0.7, 0.9), asset="roofs")
    running = room.cycle().steps[1].verdict
    room.telemetry("generator/5", running=False)
    assert running != "safe" and [step.verdict for step in room.cycle().steps[:2]] == ["safe", running]

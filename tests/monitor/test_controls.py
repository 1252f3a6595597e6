"""Telemetry of tap changers and switched shunts."""

from datetime import timedelta

import pytest

from tests.support.monitor import BROKEN, NOON, PV, SAFE, Room
from tests.support.networks import branch, bus, generator, network, tables

CHANGER = {"branches": [1], "bus": 2, "vm_pu": [0.99, 1.01], "step_percent": 1.25, "positions": [-8, 8]}
SHUNT = {"at_bus": 18, "vm_pu": [0.9, 1.1], "step_mvar": 0.05, "steps": 3}


def room_with(**grid):
    room = Room(**{"tap_changer": [CHANGER], "vm_max_pu": 1.1, "look_ahead": "15m"} | grid)
    room.forecast(SAFE)
    return room


def changers(room):
    """In the present and in the last step, that of each case."""
    steps = room.cycle().steps
    return [[case.network.controls.tap_changers[0] for case in steps[at].step.cases] for at in (0, -1)]


def test_a_band_moves_one_end_at_a_time_and_outlives_a_restart():
    room = room_with()
    assert room.telemetry("branch/1", band_low_pu=1.02) == "accepted"
    assert room.cycle().verdict == "unknown"
    assert "upside down: 1.02 to 1.01" in room.snapshot.steps[-1].reason
    room.telemetry("branch/1", band_high_pu=1.04)
    room.restart()
    assert [step[0].band for step in changers(room)] == 2 * [(1.02, 1.04)]
    assert room.snapshot.verdict == "safe"
    assert room.cycle("1s").recomputed == 0


def test_a_refused_band_withdraws_the_one_before_unless_the_changer_is_in_manual():
    room = room_with()
    assert room.telemetry("branch/1", band_low_pu=1.04, band_high_pu=1.02) == "impossible"
    assert room.cycle().verdict == "unknown"
    assert "the band of the tap changer of 1 is not known" in room.snapshot.steps[-1].reason
    room.telemetry("branch/1", automatic=False, tap_position=0)
    assert room.cycle().verdict == "safe"


def test_a_position_is_measured_for_the_present_only():
    room = room_with()
    room.telemetry("branch/1", tap_position=-1)
    assert [step[0].measured for step in changers(room)] == [True, False]
    assert room.telemetry("branch/1", tap_position=99) == "impossible"
    assert [step[0].measured for step in changers(room)] == [False, False]
    assert room.snapshot.verdict == "safe"


def test_manual_needs_a_position():
    room = room_with()
    room.telemetry("branch/1", automatic=False)
    assert room.cycle().verdict == "unknown"
    assert "is in manual, at an unknown position" in room.snapshot.steps[-1].reason
    room.telemetry("branch/1", tap_position=-8)
    assert {str(step.verdict) for step in room.cycle().steps} == {"violated"}
    room.telemetry("branch/1", tap_position=0)
    assert room.cycle().verdict == "safe"
    room.telemetry("branch/1", tap_position=0.5)
    assert room.cycle().verdict == "unknown"


def test_a_withdrawn_mode_is_taken_both_ways():
    room = room_with()
    room.telemetry("branch/1", automatic=True, tap_position=-8)
    room.cycle()
    room.telemetry("branch/1", automatic=True, quality="bad")
    assert {changer.automatic for changer in changers(room)[1]} == {False, True}
    assert room.snapshot.steps[-1].verdict != "safe"


def test_branches_that_move_together_need_one_report():
    room = room_with(tap_changer=[CHANGER | {"branches": [1, 2], "bus": 3}])
    room.telemetry("branch/2", automatic=False, tap_position=1)
    network = room.cycle().steps[-1].step.cases[0].network
    assert [network.tap_position(branch) for branch in "12"] == [1, 1]
    assert not network.controls.tap_changers[0].automatic


def side_by_side(*changers, **grid):
    """Two transformers from the source to bus 2, which has a line to the plant."""
    lines = [
        branch(1, 2, 0.002, 0.1, rating=0.5),
        branch(1, 2, 0.002, 0.1, rating=0.5),
        branch(2, 18, 0.01, 0.01),
    ]
    both = network(tables([bus(1, 3), bus(2, p=0.2), bus(18)], [generator(1)], lines))
    return room_with(network_object=both, tap_changer=[CHANGER | each for each in changers], **grid)


def positions(room):
    return [room.cycle().steps[-1].step.cases[0].network.tap_position(name) for name in "12"]


@pytest.mark.parametrize(("step_percent", "follows"), [(1.25, 1), (-1.25, -1)])
def test_a_changer_that_is_silent_follows_one_with_the_same_node_and_band(step_percent, follows):
    room = side_by_side({}, {"branches": [2], "step_percent": step_percent})
    room.telemetry("branch/1", tap_position=3)
    assert positions(room) == [3, 3 * follows]
    present, last = (room.snapshot.steps[at].cases[0] for at in (0, -1))
    assert all(abs(each.quantity("q_from_mvar", "1").nominal) < 0.01 for each in (present, last))
    assert present.quantity("vm_pu", "2").lower < 0.965  # both may have yet to act
    room.telemetry("branch/1", automatic=False)
    assert positions(room) == [3, 0]


@pytest.mark.parametrize("changers", [[{"branches": [1, 2]}], [{}, {"branches": [2]}]])
def test_a_position_that_is_withdrawn_does_not_set_its_tap_apart(changers):
    room = side_by_side(*changers)
    for name in "12":
        room.telemetry(f"branch/{name}", tap_position=0)
    room.cycle()
    room.telemetry("branch/1", tap_position=0, quality="bad")
    room.telemetry("branch/2", tap_position=2)
    assert positions(room) == [2, 2]


def test_a_measured_position_does_not_outlast_an_outage_of_its_transformer():
    outage = {"branch": 2, "start": NOON + timedelta(minutes=20), "end": NOON + timedelta(minutes=25)}
    room = side_by_side({"branches": [1, 2], "vm_pu": [0.97, 1.03]}, look_ahead="1h", outage=[outage])
    room.telemetry("branch/1", tap_position=0)
    voltages = [step.cases[0].quantity("vm_pu", "2") for step in room.cycle().steps]
    assert [bool(each.upper - each.lower > 0.03) for each in voltages] == [False, False, True, True, True]


@pytest.mark.parametrize(("fixed", "verdict"), [(False, "unknown"), (True, "safe")])
def test_taps_that_move_with_no_control_undercut_the_proof(fixed, verdict):
    room = room_with(fixed_controls=fixed)
    room.telemetry("branch/1", automatic=True)
    room.telemetry("branch/2", automatic=True)
    assert changers(room)[1][0].automatic is not fixed
    assert room.snapshot.verdict == verdict


def test_a_shunt_reports_its_step_and_its_mode():
    room = room_with(switched_shunt=[SHUNT])
    assert room.telemetry("shunt/switched:18", step=2, automatic=False) == "accepted"
    network = room.cycle().steps[-1].step.cases[0].network
    assert (network.shunt_step("switched:18"), network.controls.switched_shunts[0].automatic) == (2, False)
    assert room.telemetry("shunt/switched:18", step=4) == "impossible"
    assert room.cycle().verdict == "unknown"


def test_a_measured_position_is_the_only_one_until_a_step_can_leave_the_band():
    changer = CHANGER | {"vm_pu": [0.97, 1.03]}
    room = Room(tap_changer=[changer], vm_max_pu=1.1, look_ahead="1h", asset=[PV | {"q_per_p": 2.0}])
    room.forecast((0.1, 0.09, 0.11))

    def widths():
        bus = [step.cases[0].quantity("vm_pu", "2") for step in room.cycle("1s").steps]
        return [bool(each.upper - each.lower > 0.03) for each in bus]

    assert widths() == [True] * 5
    room.telemetry("branch/1", tap_position=0)
    assert widths() == [False] * 5
    room.forecast((0.1, 0.0, 1.2), start="30m", end="40m", issued="1s")
    assert widths() == [False, False, False, True, True]


def test_at_present_a_position_outside_the_band_counts():
    room = room_with(vm_max_pu=1.06)
    room.telemetry("branch/1", tap_position=-6)
    present, *ahead = room.cycle().steps
    assert (present.verdict, present.guarantee) == ("violated", "proven")
    assert room.alarm().remedy["message"].startswith("Let the taps come to rest.")
    assert present.cases[0].quantity("vm_pu", "2").witness.scenario.tap_positions == {"1": -6}
    assert {str(step.verdict) for step in ahead} == {"safe"}


def test_an_alarm_names_the_source_the_tap_and_its_end():
    room = room_with(
        tap_changer=[CHANGER | {"positions": [-1, 1]}], source=[{"vm_error_pu": 0.05}], vm_max_pu=1.055
    )
    room.cycle()
    message = room.alarm().message
    assert "the source at bus 1 at 1.0" in message
    assert "the tap of 1 at position 1" in message
    assert "can reach its end positions -1 and 1" in message
    assert all("can reach its end" in step["warnings"][0] for step in room.snapshot.to_dict()["steps"])


def test_a_band_is_advised_though_the_measured_position_would_last():
    changer = CHANGER | {"vm_pu": [0.99, 1.03]}
    room = room_with(tap_changer=[changer], vm_max_pu=1.04, asset=[PV | {"curtailable": False}])
    room.forecast(BROKEN, issued="1s")
    room.telemetry("branch/1", tap_position=0)
    room.cycle()
    remedy = room.alarm().remedy
    assert (remedy["status"], remedy["caps_mw"]) == ("proven", {})
    assert remedy["bands_pu"]["1"][1] < 1.03

"""Telemetry of tap changers and switched shunts."""

import pytest

from tests.support.monitor import SAFE, Room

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

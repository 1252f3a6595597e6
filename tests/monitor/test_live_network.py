"""Telemetry and schedules give the same bounds as a file that says the same."""

from dataclasses import replace

import numpy as np
import pytest

from gridwatch.formats.load import load_network
from gridwatch.network.model import Switches, TapSetting
from tests.support.monitor import EXAMPLES, RISKY, SAFE, Room

MESH = {"network": "networks/transmission.m", "vm_max_pu": None, "look_ahead": "1h"}
WIND = [{"name": "pv_18", "generator": 4, "kind": "wind"}]


def edited(tmp_path, name, old, new):
    text = (EXAMPLES / name).read_text()
    assert text.count(old) == 1
    (tmp_path / "edited.m").write_text(text.replace(old, new))
    return str(tmp_path / "edited.m")


def assert_same(first, second):
    for column in ("nominal", "lower", "upper"):
        np.testing.assert_allclose(
            getattr(first.cases[0], column), getattr(second.cases[0], column), atol=1e-4
        )


@pytest.mark.parametrize(
    ("source", "values", "old", "new"),
    [
        ("branch/9", {"closed": False}, "0.16\t220\t0\t0\t0\t0\t1", "0.16\t220\t0\t0\t0\t0\t0"),
        ("branch/9", {"tap_ratio": 1.025}, "0.16\t220\t0\t0\t0", "0.16\t220\t0\t0\t1.025"),
        ("shunt/5", {"closed": False}, "140\t40\t0\t20", "140\t40\t0\t0"),
        ("generator/2", {"p_mw": 60}, "2\t120\t0\t90", "2\t60\t0\t90"),
        ("generator/2", {"vm_set_pu": 1.04}, "-60\t1.03", "-60\t1.04"),
        ("generator/3", {"running": False}, "1.02\t100\t1", "1.02\t100\t0"),
    ],
)
def test_telemetry_gives_the_bounds_of_a_file_with_that_change(tmp_path, source, values, old, new):
    live = Room(asset=WIND, **MESH)
    filed = Room(asset=WIND, **MESH | {"network": edited(tmp_path, MESH["network"], old, new)})
    for room in (live, filed):
        room.forecast((100, 80, 120))
    before = live.cycle().steps[0]
    assert live.telemetry(source, **values) == "accepted"
    for step, expected in zip(live.cycle().steps, filed.cycle().steps, strict=True):
        assert_same(step, expected)
    with pytest.raises(AssertionError):
        assert_same(before, expected)
    assert live.cycle().recomputed == 0


def test_switches_and_tap_positions_follow_telemetry():
    network = load_network(EXAMPLES / "networks/feeder.m")
    taps = {"1": {k: TapSetting(1 + k / 100, 0.0, 0.002 + 0.048j, 0j, 0j) for k in (-1, 0, 1)}}
    switches = Switches(("s",), ("",), np.array([4]), np.array([8]), np.array([False]))
    room = Room(network_object=replace(network, taps=taps, switches=switches))
    room.forecast(RISKY)
    assert room.cycle().verdict == "at_risk"
    room.telemetry("switch/s", closed=True)
    assert room.cycle().verdict == "safe"
    assert room.telemetry("branch/1", tap_position=7) == "impossible"
    for values, ratio in (
        ({"tap_position": 1}, 1.01),
        ({"tap_ratio": 1.02}, 1.02),
        ({"tap_position": -1}, 0.99),
    ):
        room.telemetry("branch/1", **values)
        assert room.cycle().steps[-1].step.cases[0].network.branches.ratio[0] == pytest.approx(ratio)


def test_a_switch_state_does_not_age_and_a_doubtful_one_is_not_followed():
    room = Room()
    room.forecast(SAFE)
    room.telemetry("branch/9", age="3d", closed=True)
    assert room.cycle().steps[0].step.cases[0].network.branches.closed[8] and not room.active()
    room.telemetry("branch/9", closed=False, quality="questionable")
    assert room.cycle().steps[0].step.cases[0].network.branches.closed[8]
    assert "branch 9" in room.alarm("stale-inputs").message


def test_a_schedule_applies_over_the_look_ahead_and_telemetry_to_the_present():
    room = Room(asset=WIND, **MESH)
    room.forecast((100, 80, 120))
    points = [room.point((150,), "-1h", "20m"), room.point((50,), "20m", "44m30s")]
    assert room.send("schedule/2", {"issued": room.now, "points": points}) == "accepted"
    room.telemetry("generator/2", p_mw=140)
    steps = room.cycle().steps
    outputs = [round(step.cases[0].quantity("p_gen_mw", "2").nominal) for step in steps]
    assert outputs == [140, 150, 150, 50, 50, 140]
    assert steps[3].start == room.at("19m")


def test_planned_outages_and_timed_limits_reach_their_steps():
    room = Room(
        outage=[{"branch": 8, "start": "13:30", "end": "13:40"}],
        limit=[{"bus": 18, "vm_max_pu": 1.02, "start": "12:30", "end": "12:45"}],
    )
    room.forecast(SAFE)
    room.cycle()
    assert (room.alarm().limit, f"{room.alarm().first_at:%H:%M}") == (1.02, "12:30")
    assert room.alarm("supply-lost").message == "No supply from 13:30 UTC at bus 18."


def test_at_present_telemetry_outranks_a_planned_outage():
    room = Room(outage=[{"branch": 8, "start": "11:00", "end": "13:00"}])
    room.forecast(SAFE)
    assert room.cycle().steps[0].unsupplied == ("18",)
    room.telemetry("branch/8", closed=True)
    assert [step.unsupplied for step in room.cycle().steps[:2]] == [(), ("18",)]

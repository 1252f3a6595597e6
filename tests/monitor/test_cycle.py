"""Steps, their ranges, reuse and the deadline."""

import json
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from gridwatch.monitor import cycle
from tests.support.monitor import PV, RISKY, SAFE, Room

WIND = {"name": "wind", "bus": 15, "kind": "wind", "capacity_mw": 2.0}


def ranges(step):
    lower, upper = step.step.injections.region.limits()
    return pytest.approx((step.step.injections.forecast[0], lower[0], upper[0]))


def quarter_hours(room, values, asset="pv_18"):
    first = room.now.replace(minute=room.now.minute // 15 * 15, second=0)
    edges = [first + count * timedelta(minutes=15) for count in range(len(values) + 1)]
    points = [room.point(item) | {"start": edges[k], "end": edges[k + 1]} for k, item in enumerate(values)]
    assert room.send(f"forecast/{asset}", {"issued": room.now, "points": points}) == "accepted"


def test_the_default_look_ahead_is_the_present_and_sixteen_quarter_hours():
    room = Room(look_ahead=None)
    room.forecast(SAFE)
    steps = room.cycle().steps
    assert [step.step.present for step in steps] == [True] + [False] * 16
    assert steps[1].start == room.now and steps[-1].end == datetime(2027, 6, 1, 16, tzinfo=UTC)
    payload = json.loads(json.dumps(room.snapshot.to_dict(), allow_nan=False))
    assert payload["steps"][3]["margins"]["vm_pu"]["element"] == "18"
    assert payload["valid_until"] > payload["time"]


def test_hourly_steps_follow_the_clock_of_the_grid():
    room = Room(step="1h", timezone="Asia/Kolkata")
    room.forecast(SAFE)
    assert [step.end.minute for step in room.cycle().steps[1:]] == [30, 30]


def test_telemetry_moves_the_present_and_nothing_else():
    room = Room()
    room.forecast(SAFE)
    room.cycle()
    room.telemetry("asset/pv_18", p_mw=0.8)
    snapshot = room.cycle()
    assert ranges(snapshot.steps[0]) == (0.8, 0.8, 0.8) and ranges(snapshot.steps[1]) == SAFE
    assert snapshot.recomputed == 1
    assert room.cycle().recomputed == 0


def test_measured_reactive_power_replaces_the_configured_ratio():
    measured, configured = Room(asset=[PV | {"q_per_p": 0.2}]), Room(asset=[PV | {"q_per_p": -0.5}])
    measured.telemetry("asset/pv_18", p_mw=0.8, q_mvar=-0.4)
    configured.telemetry("asset/pv_18", p_mw=0.8)
    first, second = (room.cycle().steps[0].cases[0].nominal for room in (measured, configured))
    np.testing.assert_allclose(first, second, atol=1e-7)


def test_a_bare_forecast_gets_the_error_for_its_kind_and_lead_time_within_the_physical_range():
    room = Room(errors={"solar": {"0h": 0.0, "2h": 0.4}})
    room.now = room.now.replace(second=0)
    room.forecast((1.0,))
    steps = room.cycle("0s").steps
    assert ranges(steps[1]) == (1.0, 0.94, 1.06)
    assert ranges(steps[-1]) == (1.0, 0.52, 1.2)


def test_quantiles_may_widen_the_configured_error_but_not_narrow_it():
    room = Room(errors={"solar": 0.1})
    point = room.point(()) | {"quantiles": {"0.1": 0.45, "0.5": 0.5, "0.9": 0.9}}
    room.send("forecast/pv_18", {"issued": room.now, "points": [point]})
    assert ranges(room.cycle().steps[1]) == (0.5, 0.38, 0.9)


def test_a_step_holds_every_finer_point_within_it():
    room = Room()
    room.forecast(SAFE, issued="-1m")
    room.forecast((0.7, 0.6, 1.1), "19m30s", "24m30s")
    assert ranges(room.cycle().steps[2]) == (0.5, 0.2, 1.1)


def test_an_asset_without_data_gets_its_whole_range_and_the_assessment_says_so():
    room = Room(asset=[PV, WIND])
    room.forecast((0.5, 0.5, 0.5), asset="wind")
    room.forecast(SAFE, end="50m")
    steps = room.cycle().steps
    assert [bool(step.evidence.missing) for step in steps] == [False] * 4 + [True] * 5
    assert ranges(steps[4]) == (0.0, 0.0, 1.2)
    assert "no usable data for pv_18: the whole physical range is assumed" in steps[4].evidence.notes
    assert steps[4].verdict == "at_risk"


def test_a_load_with_neither_data_nor_capacity_is_never_safe():
    room = Room(asset=[PV, {"name": "town", "feeder": 2, "kind": "load"}])
    room.forecast(SAFE)
    assert (room.cycle().verdict, room.snapshot.guarantee) == ("unknown", "estimated")
    room.forecast((2.0,), asset="town")
    assert room.cycle().verdict == "safe"


@pytest.mark.parametrize("method", ["proven", "ellipsoid"])
def test_incremental_cycles_give_the_same_bounds_as_fresh_ones(method):
    rng = random.Random(5)
    settings = {"asset": [PV, WIND], "method": method, "look_ahead": "1h"}
    room, reused = Room(**settings), 0
    plans = {name: [(0.4, 0.3, 0.5)] * 12 for name in ("pv_18", "wind")}
    for _ in range(8):
        for name, plan in plans.items():
            centre = rng.uniform(0.2, 0.9)
            plan[rng.randrange(4)] = (centre, centre - 0.1, centre + 0.1)
            quarter_hours(room, plan, name)
        if rng.random() < 0.3:
            room.telemetry("branch/9", closed=rng.random() < 0.5)
        snapshot = room.cycle("4m")
        fresh = Room(**settings)
        fresh.monitor.restore(room.monitor.export(), room.now)
        for step, again in zip(snapshot.steps, fresh.monitor.cycle(room.now).steps, strict=True):
            assert step.verdict == again.verdict
            np.testing.assert_allclose(step.cases[0].lower, again.cases[0].lower, atol=1e-5)
            np.testing.assert_allclose(step.cases[0].upper, again.cases[0].upper, atol=1e-5)
        reused += len(snapshot.steps) - snapshot.recomputed
    assert reused > 4
    assert method != "ellipsoid" or snapshot.cache_hits > snapshot.cache_misses > 0


def test_the_present_and_then_the_steps_nearest_their_limits_are_proven_first(monkeypatch):
    proofs, assess = [], cycle.bound_case

    def counting(network, injections, options, **more):
        found = assess(network, injections, options, **more | {"out_of_time": None})
        proofs.extend([injections] if options.method == "proven" else [])
        return found

    monkeypatch.setattr(cycle, "bound_case", counting)
    room = Room()
    quarter_hours(room, [(0.3, 0.2, top) for top in (0.4, 0.5, 0.8, 0.45, 0.55, 1.05, 0.6, 0.7)])
    room.telemetry("asset/pv_18", p_mw=0.1)
    snapshot = room.cycle(out_of_time=lambda: len(proofs) >= 3)
    assert [row for row, step in enumerate(snapshot.steps) if step.guarantee == "proven"] == [0, 3, 6]
    assert (snapshot.late, snapshot.guarantee) == (6, "estimated")
    assert "ran out of time" in snapshot.to_dict()["steps"][1]["reason"]
    snapshot = room.cycle()
    assert (snapshot.late, snapshot.recomputed, snapshot.guarantee) == (0, 6, "proven")


def test_a_step_that_was_never_reached_is_unknown():
    room = Room()
    room.forecast(RISKY)
    room.telemetry("asset/pv_18", p_mw=0.1)
    snapshot = room.cycle(out_of_time=lambda: True)
    assert {step.verdict for step in snapshot.steps[1:]} == {"unknown"}
    json.dumps(snapshot.to_dict(), allow_nan=False)


def test_a_study_can_look_beyond_the_look_ahead():
    room = Room()
    room.forecast(RISKY, "24h", "25h")
    first, second = room.monitor.steps_between([room.at("24h"), room.at("25h"), room.at("26h")], room.now)
    assert first.injections.forecast == pytest.approx([0.6])
    assert (first.evidence.missing, second.evidence.missing) == ((), ("pv_18",))

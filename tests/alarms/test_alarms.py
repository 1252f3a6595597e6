"""Each transition of an alarm, as "send this, expect that"."""

import json
import math
from dataclasses import replace

import pytest

from gridwatch.alarms import advice
from gridwatch.errors import InputError
from gridwatch.monitor import cycle
from gridwatch.monitor.outlook import Outlook
from tests.support.monitor import BROKEN, OVERVOLTAGE, PV, RISKY, SAFE, Room


def raised(values=RISKY, **settings):
    room = Room(**settings)
    room.forecast(values)
    room.cycle()
    assert OVERVOLTAGE in room.active()
    return room


def output_at_the_limit():
    low, high = 0.6, 1.05
    room = Room(method="linear", look_ahead="0s")
    for _ in range(16):
        middle = (low + high) / 2
        room.telemetry("asset/pv_18", p_mw=middle)
        voltage = room.cycle().steps[0].cases[0].quantity("vm_pu", "18").nominal
        low, high = (middle, high) if voltage < 1.04 else (low, middle)
    return low


def test_a_range_raises_an_alarm_that_its_nominal_value_would_not_and_a_safe_forecast_ends_it():
    room = raised()
    alarm = room.alarm()
    assert room.active() == {OVERVOLTAGE}
    assert (alarm.verdict, alarm.kind, alarm.element, alarm.limit) == ("at_risk", "vm_pu", "18", 1.04)
    assert room.snapshot.bands["vm_pu"].nominal[0, -1] < 1.04 < alarm.worst <= alarm.bound
    assert alarm.witness["p_mw"] == {"pv_18": pytest.approx(1.05)}
    assert alarm.message.startswith(
        "Overvoltage at bus 18 on feeder 2-15 is possible now. Remedy for now: cap"
    )
    assert "It can reach 1.051 pu against a limit of 1.04 pu, driven by pv_18 at 1.05 MW." in alarm.message
    payload = json.loads(json.dumps(alarm.to_dict(), allow_nan=False))
    assert {"id", "active", "severity", "worst", "first_at", "valid_until"} <= payload.keys()

    room.forecast(SAFE)
    snapshot = room.cycle()
    assert (snapshot.verdict, snapshot.guarantee) == ("safe", "proven")
    assert room.events() == ["raised", "ended"]
    assert room.journal[-1].to_dict()["alarm"]["active"] is False


@pytest.mark.parametrize("span", [("-5m", "20m"), ("40m", "47m")])
def test_a_forecast_shorter_than_the_look_ahead_raises_and_ends_it(span):
    room = Room()
    room.forecast(RISKY, *span)
    room.cycle("0s")
    assert OVERVOLTAGE in room.active()
    room.forecast(SAFE, *span, issued="1s")
    snapshot = room.cycle("20s")
    assert room.active() == {"stale-inputs"}
    assert snapshot.verdict == "unknown"
    assert "cannot be shown safe" in room.alarm("stale-inputs").message


def test_with_no_data_the_whole_range_alarms_once_retained_messages_have_had_time_to_come():
    room = Room()
    assert room.cycle("0s").verdict == "at_risk"
    assert not room.active() and room.snapshot.follow_up == room.at("10s")
    assert room.cycle("10s").follow_up is None
    assert {OVERVOLTAGE, "stale-inputs"} <= room.active()
    assert room.alarm().witness["p_mw"] == {"pv_18": pytest.approx(1.2)}
    assert "no usable data for pv_18" in room.alarm().message
    room.forecast(SAFE, end="30m")
    room.cycle()
    assert room.active() == {"stale-inputs"}


@pytest.mark.parametrize(
    ("values", "start", "severity"),
    [
        (BROKEN, "-1m", "critical"),
        (BROKEN, "90m", "warning"),
        (RISKY, "30m", "warning"),
        (RISKY, "90m", "info"),
    ],
)
def test_severity_follows_the_verdict_and_the_lead_time(values, start, severity):
    room = Room(timezone="Europe/Berlin")
    room.forecast(SAFE, issued="-1m")
    room.forecast(values, start)
    room.cycle("0s")
    assert room.alarm().severity == severity
    if start == "90m":
        assert "from 15:30 CEST" in room.alarm().message


def test_an_acknowledged_alarm_alarms_again_as_it_draws_near():
    room = Room()
    room.forecast(SAFE, issued="-1m")
    room.forecast(RISKY, "90m")
    room.cycle()
    (transition,) = room.monitor.acknowledge(OVERVOLTAGE, room.now, "desk 2", "seen")
    assert (transition.event, transition.by, transition.comment) == ("acknowledged", "desk 2", "seen")
    assert room.monitor.acknowledge(OVERVOLTAGE, room.now) == ()
    room.cycle()
    assert room.alarm().acknowledged
    room.cycle("40m")
    assert not room.alarm().acknowledged
    assert room.events() == ["raised", "escalated"]
    assert [group.severity for group in room.notifications] == ["info", "warning"]


def test_a_severity_that_comes_and_goes_alarms_once_and_eases_later():
    room = raised()
    for values in (BROKEN, RISKY) * 3:
        room.forecast(values)
        room.cycle()
    assert room.events() == ["raised", "escalated"]
    assert room.alarm().severity == "warning"
    room.cycle("31m")
    assert room.events()[-1] == "eased"


def test_the_on_delay_ignores_a_passing_breach():
    room = Room({"on_delay": "2m"})
    for values in (RISKY, RISKY, SAFE, RISKY, RISKY):
        room.forecast(values)
        room.cycle()
    assert not room.journal and not room.monitor.alarms()
    room.cycle()
    assert room.events() == ["raised"]


def test_the_off_delay_starts_again_after_a_relapse():
    room = raised(alarms={"off_delay": "2m"})
    for values in (SAFE, SAFE, RISKY, SAFE, SAFE):
        room.forecast(values)
        room.cycle()
    assert room.events() == ["raised"]
    room.cycle()
    assert room.events() == ["raised", "ended"]


@pytest.mark.parametrize(("deadband", "once"), [(0.002, True), (0.0, False)])
def test_a_value_that_hovers_at_its_limit_for_1000_cycles_raises_one_alarm(deadband, once):
    limit = output_at_the_limit()
    room = Room(
        {"deadband_pu": deadband}, method="linear", look_ahead="0s", asset=[PV | {"curtailable": False}]
    )
    for count in range(1000 if once else 40):
        room.telemetry("asset/pv_18", p_mw=limit + 0.02 * math.sin(count))
        room.cycle()
    assert (room.events() == ["raised"]) == once
    assert (len(room.notifications) == 1) == once


def test_a_value_that_settles_inside_the_deadband_does_not_alarm_for_ever():
    room = raised()
    room.forecast((0.5, 0.4, output_at_the_limit() - 0.02))
    room.cycle()
    assert room.alarm().held == "it is inside the deadband"
    room.cycle("30m")
    assert room.events() == ["raised", "ended"]


def test_an_alarm_that_ends_unseen_waits_for_its_acknowledgement():
    room = raised()
    room.forecast(SAFE)
    room.cycle()
    assert not room.alarm().active
    room.monitor.acknowledge(OVERVOLTAGE, room.now)
    assert room.alarm() is None
    with pytest.raises(KeyError):
        room.monitor.acknowledge(OVERVOLTAGE, room.now)


def test_a_shelf_silences_repeats_until_it_expires():
    room = raised()
    room.monitor.shelve(OVERVOLTAGE, room.now, room.at("10m"))
    assert not room.monitor.groups()
    for values in (SAFE, RISKY):
        room.forecast(values)
        room.cycle()
    assert room.alarm().shelved_until and len(room.notifications) == 1
    room.cycle("10m")
    assert room.events() == ["raised", "ended", "raised", "unshelved"]
    assert len(room.notifications) == 2


def test_a_worse_severity_takes_an_alarm_off_the_shelf():
    room = raised()
    room.monitor.shelve(OVERVOLTAGE, room.now, room.at("1h"))
    room.forecast(BROKEN)
    room.cycle()
    assert room.alarm().shelved_until is None
    assert [group.severity for group in room.notifications] == ["warning", "critical"]


def test_a_shelf_must_expire_and_can_be_undone():
    room = raised()
    for until in ("-1m", "25h"):
        with pytest.raises(InputError, match="shelved"):
            room.monitor.shelve(OVERVOLTAGE, room.now, room.at(until))
    room.monitor.shelve(OVERVOLTAGE, room.now, room.at("1h"))
    assert [item.event for item in room.monitor.unshelve(OVERVOLTAGE, room.now)] == ["unshelved"]
    assert room.monitor.groups()


def test_an_expired_forecast_does_not_end_it():
    room = Room()
    room.forecast(RISKY, end="10m")
    room.cycle()
    room.cycle("20m")
    assert {OVERVOLTAGE, "stale-inputs"} <= room.active()


def test_safe_telemetry_does_not_end_an_alarm_whose_forecast_went_stale():
    room = Room(forecast_max_age="10m")
    room.forecast(SAFE, issued="-1m")
    room.forecast(RISKY, "1h")
    room.cycle()
    room.now = room.at("15m")
    room.telemetry("asset/pv_18", p_mw=0.2)
    room.cycle()
    assert room.alarm().active and room.alarm().held == "there is no usable data for pv_18"
    room.forecast(SAFE)
    room.cycle()
    assert room.events() == ["raised", "ended"]


@pytest.mark.parametrize("loss", ["silence", "bad quality", "restart"])
def test_lost_telemetry_does_not_end_it_but_a_later_forecast_does(loss):
    room = Room()
    room.forecast(SAFE, issued="-1m")
    room.telemetry("asset/pv_18", p_mw=1.05)
    room.cycle()
    if loss == "bad quality":
        room.telemetry("asset/pv_18", p_mw=0.0, quality="bad")
    if loss == "restart":
        room.restart()
    room.cycle("10m")
    room.cycle()
    assert room.active() >= {OVERVOLTAGE, "stale-inputs"}
    room.forecast(SAFE)
    room.cycle()
    assert room.active() == {"stale-inputs"}


def test_a_failed_solve_is_an_alarm_and_holds_the_others():
    room = Room(asset=[PV, {"name": "works", "bus": 18, "kind": "load"}])
    room.forecast(RISKY)
    room.forecast((0, 0, 0), asset="works")
    room.cycle()
    room.forecast(SAFE)
    room.forecast((60, 60, 60), asset="works")
    assert room.cycle().verdict == "unknown"
    assert room.alarm().active and room.alarm().held == "the power flow has no solution"
    assert room.alarm("no-solution").severity == "critical"
    room.forecast((0, 0, 0), asset="works")
    room.cycle()
    assert not room.active()


def test_a_range_that_reaches_collapse_is_an_alarm_which_missing_data_does_not_end():
    room = Room(asset=[{"name": "works", "bus": 18, "kind": "load"}], look_ahead="15m")
    room.forecast((0.1, 0, 60), end="5m", asset="works")
    room.cycle()
    assert "part of the forecast range" in room.alarm("no-solution").message
    assert room.cycle("10m").verdict == "unknown"
    assert room.alarm("no-solution").active


def test_a_missed_deadline_is_an_alarm_and_ends_no_other():
    room = raised()
    room.forecast(SAFE)
    room.telemetry("asset/pv_18", p_mw=0.1)
    assert room.cycle(out_of_time=lambda: True).verdict != "safe"
    assert room.active() == {OVERVOLTAGE, "deadline-missed"}
    room.cycle()
    assert not room.active()


def test_a_crashed_cycle_is_an_alarm_at_once_and_holds_the_others(monkeypatch):
    room = raised()
    room.forecast(SAFE)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Outlook, "ahead", lambda *_: 1 / 0)
        room.cycle()
    assert [item.alarm.id for item in room.monitor.fail(room.now, "division by zero")] == ["cycle-failed"]
    assert room.active() == {OVERVOLTAGE, "cycle-failed"}
    room.cycle()
    assert not room.active()


def test_an_estimate_says_so():
    room = raised(method="linear")
    assert room.alarm().guarantee == room.snapshot.to_dict()["guarantee"] == "estimated"
    assert "estimated, not proven" in room.alarm().message


def test_a_failed_proof_does_not_end_an_alarm(monkeypatch):
    room = raised()
    assess = cycle.bound_case
    monkeypatch.setattr(cycle, "bound_case", lambda *a, **k: replace(assess(*a, **k), proven=False))
    room.forecast(SAFE)
    room.cycle()
    assert room.alarm().held == "the all-clear is not proven"
    room.cycle("30m")
    assert not room.active()


def test_a_lost_supply_is_reported_and_alarms_again_when_it_spreads():
    room = Room()
    room.forecast(SAFE)
    room.telemetry("branch/8", closed=False)
    assert room.cycle().verdict == "unknown"
    assert room.alarm("supply-lost").message == "No supply now at bus 18."
    room.monitor.acknowledge("supply-lost", room.now)
    room.telemetry("branch/7", closed=False)
    room.cycle()
    assert room.alarm("supply-lost").elements == ("17", "18") and len(room.notifications) == 2
    room.telemetry("branch/8", closed=True)
    room.telemetry("branch/9", closed=True)
    room.cycle()
    assert room.events("supply-lost") == ["raised", "escalated", "ended"]


@pytest.mark.parametrize(
    ("source", "key", "kind"), [("bus/17", "vm_pu", "vm_pu"), ("branch/5", "p_from_mw", "p_from_mw")]
)
def test_a_lasting_disagreement_with_the_model_is_an_alarm(source, key, kind):
    room = Room({"mismatch_delay": "3m"})
    room.forecast((0.4, 0.4, 0.4))
    true = room.cycle().steps[0].cases[0].quantity(kind, source.split("/")[1]).nominal
    wrong = true + (-0.02 if key == "vm_pu" else 1.0)
    for value in (wrong, wrong, wrong):
        room.telemetry(source, **{key: value})
        room.cycle()
    assert not room.active()
    room.cycle()
    assert source.replace("/", " ") in room.alarm("model-mismatch").message
    room.cycle("10m")
    assert room.active() == {"model-mismatch", "stale-inputs"}
    for _ in range(4):  # for as long as it had disagreed
        assert "model-mismatch" in room.active()
        room.telemetry(source, **{key: true})
        room.cycle()
    assert not room.active()


def test_a_live_bus_that_the_model_has_dead_is_a_mismatch():
    room = Room({"mismatch_delay": "0s"})
    room.forecast(SAFE)
    room.telemetry("branch/8", closed=False)
    room.telemetry("bus/18", vm_pu=1.01)
    room.cycle()
    assert "model-mismatch" in room.active()


def test_an_alarm_carries_a_remedy_that_ends_it():
    room = raised(alarms={"deadband_pu": 0.0})
    remedy = room.alarm().remedy
    cap = remedy["caps_mw"]["pv_18"]
    assert remedy["status"] == "proven" and cap == pytest.approx(output_at_the_limit(), abs=0.03)
    room.forecast((0.6, 0.4, cap))
    room.cycle()
    assert not room.active()


def test_a_failed_search_for_a_remedy_does_not_cost_the_alarm(monkeypatch):
    monkeypatch.setattr(advice, "remedy_for", lambda *_: 1 / 0)
    assert raised().alarm().remedy["status"] == "not_found"


def test_a_bus_that_loses_its_supply_is_not_called_safe():
    room = raised()
    room.telemetry("branch/8", closed=False)
    room.cycle()
    assert room.alarm().active and room.alarm().held == "the bus has no supply"


def test_a_quick_estimate_does_not_replace_a_witness():
    room = raised()
    room.forecast((0.6, 0.3, 1.0))
    room.telemetry("asset/pv_18", p_mw=0.1)
    polls = []
    with pytest.MonkeyPatch.context() as patch:
        estimate = cycle.Assessor._estimate
        patch.setattr(cycle.Assessor, "_estimate", lambda *args: polls.append(estimate(*args)))
        assert room.cycle(out_of_time=lambda: bool(polls)).steps[1].verdict == "undecided"
    assert (room.alarm().verdict, room.alarm().held) == ("at_risk", "the cycle ran out of time")


def test_stale_inputs_alarm_again_for_each_new_source_but_not_for_one_that_flaps():
    room = Room({"withdrawn_delay": "0s"})
    room.forecast(SAFE)
    room.cycle()
    for source, quality in (("16", "bad"), ("17", "bad"), ("17", "good"), ("17", "bad")):
        room.telemetry(f"bus/{source}", age="1s", vm_pu=1.02)
        room.telemetry(f"bus/{source}", vm_pu=1.02, quality=quality)
        room.cycle()
    assert room.events("stale-inputs") == ["raised", "escalated"] and len(room.notifications) == 2

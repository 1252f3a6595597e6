"""A proof that fails is told of, and earns no all-clear."""

from dataclasses import replace

import pytest

from gridwatch.bounds import provers
from gridwatch.monitor import cycle
from gridwatch.service.http import views
from tests.support.monitor import OVERVOLTAGE, RISKY, SAFE, Room

CALMER = (0.3, 0.2, 0.5)
WORKS = {"name": "works", "bus": 18, "kind": "load"}


@pytest.fixture
def no_proof(monkeypatch):
    """No proof closes, until `undo`."""
    monkeypatch.setattr(provers, "prove", lambda *_: None)
    return monkeypatch


def test_a_failed_proof_is_an_alarm_though_no_bound_crosses_a_limit(no_proof):
    room = Room(budget=8)
    room.forecast(SAFE)
    assert room.cycle().verdict == "undecided"
    alarm = room.alarm("proof-failed")
    assert room.active() == {"proof-failed"} and len(room.notifications) == 1
    assert (alarm.verdict, alarm.severity) == ("undecided", "warning")
    assert "the proof did not close" in alarm.message
    shown = views.bounds(room.snapshot, "vm_pu", None, slice(None), None)
    assert {item["verdict"] for item in shown["steps"] + shown["elements"]} == {"undecided"}
    assert not room.snapshot.rules_out(None)

    no_proof.undo()
    room.forecast(CALMER)
    assert room.cycle().rules_out(None)
    assert room.events("proof-failed") == ["raised", "ended"]


def test_it_ends_no_alarm_however_long_it_lasts(no_proof):
    room = Room(budget=8)
    room.forecast(RISKY)
    room.cycle()
    assert room.active() == {OVERVOLTAGE, "proof-failed"}
    room.forecast(SAFE)
    for _ in range(3):
        room.cycle("31m")
    assert room.alarm().active and room.alarm().held == "the proof failed"
    no_proof.undo()
    room.forecast(CALMER)
    room.cycle()
    assert not room.active()


def test_a_failed_proof_and_no_solution_do_not_end_each_other(no_proof):
    room = Room(asset=[WORKS], look_ahead="15m", budget=8)
    for values in ((0.1, 0, 0.2), (0.1, 0, 60), (0.1, 0, 0.2)):
        room.forecast(values, asset="works")
        room.cycle()
    assert room.events("proof-failed") == room.events("no-solution") == ["raised"]


def test_an_alarm_that_ends_on_an_estimate_does_not_say_proven(monkeypatch):
    room = Room()
    room.forecast(RISKY)
    room.cycle()
    assess = cycle.bound_case
    monkeypatch.setattr(cycle, "bound_case", lambda *a, **k: replace(assess(*a, **k), proven=False))
    room.forecast(SAFE)
    room.cycle()
    room.cycle("30m")
    assert (room.alarm().active, room.alarm().guarantee) == (False, "estimated")


def test_an_overload_does_not_end_because_no_source_is_left():
    room = Room(branch=[{"id": 8, "rating_mva": 0.3}])
    room.forecast(SAFE)
    room.cycle()
    room.telemetry("generator/1", running=False)
    assert room.cycle().verdict == "unknown"
    assert room.events("branch-8-overload") == ["raised"]


def test_what_rules_out_an_alert_of_an_earlier_run():
    room = Room()
    assert not room.cycle("0s").rules_out(None)  # its alarm is being kept back
    room.forecast(SAFE, end="30m")
    snapshot = room.cycle()
    assert all(map(snapshot.rules_out, (room.at("-1h").isoformat(), room.at("20m").isoformat(), "soon", 7)))
    assert not snapshot.rules_out(room.at("1h").isoformat())
    room.forecast(CALMER)
    assert not room.cycle(out_of_time=lambda: True).rules_out(None)

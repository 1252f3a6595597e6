"""The demonstration, run as a user runs it, and the story that its simulator tells."""

import re
import socket
import subprocess
import sys
from datetime import date, datetime, timedelta

import pytest

from gridwatch.cli.main import main
from gridwatch.config.load import load_config
from gridwatch.demo import day
from gridwatch.demo.broker import choose_port
from gridwatch.demo.folder import write_files
from gridwatch.demo.simulator import Simulator
from gridwatch.feeds.messages import decode
from gridwatch.grid.model import load_model
from gridwatch.monitor.monitor import GridMonitor
from tests.support.data import library
from tests.support.processes import Server, free_port, http, is_listening

library("amqtt")

DEMO = [sys.executable, "-m", "gridwatch", "demo"]


@pytest.fixture(autouse=True)
def temporary_files_go_here(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))


def test_an_alert_comes_and_goes_and_a_report_is_kept(tmp_path):
    mqtt, port = free_port(), free_port()
    command = [*DEMO, "--duration", "0", "--mqtt-port", str(mqtt), "--http-port", str(port)]
    with Server(command, port, tmp_path / "log") as demo:
        demo.wait_for_log("alert cleared")
        demo.wait_for_log("report.html")
        assert f"http://127.0.0.1:{port}/" in demo.log
        assert is_listening(mqtt)
        metrics = http(f"http://127.0.0.1:{port}/metrics")[1]
        assert re.search(r'gridwatch_messages_total\{.*result="accepted".*\} [1-9]', metrics)
        assert not re.search(r'gridwatch_messages_total\{.*result="rejected".*\} [1-9]', metrics)
        assert demo.stop() == 0
    events = re.findall(r"(ALERT raised|alert cleared) +(\S+)", demo.log)
    assert events[:2] == [("ALERT raised", "bus-8-overvoltage"), ("alert cleared", "bus-8-overvoltage")]
    assert "Traceback" not in demo.log
    (report,) = tmp_path.glob("gridwatch-demo-*/day-ahead-*.html")
    assert "Wind farm" in report.read_text("utf-8")


def test_the_duration_ends_it():
    command = [*DEMO, "--duration", "1s", "--mqtt-port", "0", "--http-port", "0"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert "safe (proven)" in done.stdout


def test_a_taken_port_is_replaced_unless_it_was_asked_for(capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("sys.setswitchinterval", lambda _: None)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert choose_port(None, port) not in (0, port)
        assert main(["demo", "--mqtt-port", str(port)]) == 2
    assert f"cannot listen on 127.0.0.1:{port}" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--duration=soon", "--duration=-1", "--duration=nan", "--http-port=70000"])
def test_bad_flags(flag):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", flag])


def test_the_story_has_two_alerts_and_no_others(tmp_path):
    today = date(2031, 3, 29)  # the forecasts reach over a change of the clocks
    config = load_config(write_files(tmp_path, 1883, 9477, today))
    model = load_model(config.grids[0])
    monitor, simulator = GridMonitor(model, config.alarms, config.limits), Simulator(model, "gridwatch")
    begins, events = datetime.combine(today, day.BEGINS, model.config.zone), []
    remedies = {}
    for now in (begins + timedelta(minutes=minutes) for minutes in range(7, 270, 15)):
        for topic, payload in simulator.messages(now):
            for update in decode(topic.removeprefix("gridwatch/feeder/"), payload.encode(), config.limits):
                assert set(monitor.ingest([update], now)) == {"accepted"}
        snapshot = monitor.cycle(now)
        assert snapshot.guarantee == "proven"
        remedies |= {
            each.alarm.id: each.alarm.remedy for each in snapshot.transitions if each.event == "raised"
        }
        events += [
            (each.event, each.alarm.id) for each in snapshot.transitions if each.event in ("raised", "ended")
        ]
    assert snapshot.learning.coverage >= 0.85  # the loads' ranges are learned
    alerts = ("bus-8-overvoltage", "branch-2-overload")
    assert events == [(event, alert) for alert in alerts for event in ("raised", "ended")]
    assert [bool(remedies[alert]["caps_mw"]) for alert in alerts] == [False, True]
    assert remedies[alerts[0]]["bands_pu"]
    assert model.network.controls.volt_var

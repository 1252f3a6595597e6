"""The real command, against real Mosquitto."""

import os
import random
import resource
import subprocess
import sys
import time
from datetime import datetime

import pytest

from gridwatch.cli.main import main
from gridwatch.service.database import FILE_NAME
from tests.service.rig import (
    ALARM,
    ALERT,
    ASSESSMENT,
    AT_ONCE,
    PV,
    Forked,
    alarm_of,
    calm,
    grid,
    has_ended,
    is_active,
    is_safe,
    risky,
)
from tests.support.daemon import TOKEN, Daemon, forecast, stamp
from tests.support.data import program
from tests.support.processes import PATIENCE, free_port, http

STATUS = "gridwatch/status/+"


def test_from_forecast_to_alert_and_metrics_and_back(tmp_path, broker, client, settings):
    client.publish(PV, calm(), retain=True)
    with Daemon(tmp_path, broker.port, settings) as daemon:
        client.wait_for(STATUS, lambda status: status["online"])
        client.wait_for(ASSESSMENT, is_safe)
        assert daemon.metric("gridwatch_cycles_total", result="late") == 0  # not even if it had to compile

        def voltage(bound):
            return daemon.metric("gridwatch_bus_voltage_ratio", grid="feeder", bus="3", bound=bound)

        client.forget()
        client.publish(PV, risky())
        alert = client.wait_for(ALERT, is_active)
        assert (alert["verdict"], alert["kind"], alert["element"]) == ("at_risk", "vm_pu", "3")
        assert alert["worst"] > alert["limit"] == 1.05
        assert alert["witness"]["p_mw"] == {"pv": pytest.approx(4.0)}
        assert client.wait_for("gridwatch/feeder/notification")["members"] == ["bus-3-overvoltage"]
        assert voltage("lower") < voltage("nominal") < 1.05 < voltage("upper")
        assert daemon.metric("gridwatch_alerts", grid="feeder", severity=alert["severity"]) == 1
        assert daemon.metric("gridwatch_messages_total", kind="forecast", result="accepted") == 2
        assert daemon.metric("gridwatch_proven_ratio", grid="feeder") == 1
        assert daemon.metric("gridwatch_branch_loading_ratio", branch="2", bound="upper") > 0.35
        assert set(broker.retained("gridwatch/feeder/#")) >= {ALERT, ASSESSMENT}
        assert not broker.retained("gridwatch/feeder/notification")

        check = [program("promtool"), "check", "metrics"]
        linted = subprocess.run(check, input=daemon.get("/metrics"), capture_output=True, text=True)
        assert (linted.returncode, linted.stdout + linted.stderr) == (0, "")

        client.publish(PV, calm())
        client.wait_for(ALERT, has_ended)
        assert daemon.metric("gridwatch_alerts", grid="feeder") == 0

        def nominals():
            return [step["nominal"] for step in daemon.get("/api/v1/grids/feeder/bounds/vm_pu/3")["steps"]]

        before = nominals()
        client.publish("gridwatch/feeder/telemetry/asset/pv", {"time": stamp(), "p_mw": 2.0})
        daemon.wait_for(lambda: voltage("nominal") > before[0] + 0.015, "the present step to move")
        assert nominals()[-1] == pytest.approx(before[-1])

        daemon.configure(AT_ONCE + grid(tmp_path, extra="vm_max_pu = 1.02"))
        client.forget()
        daemon.reload()
        assert client.wait_for(ALERT, is_active)["limit"] == 1.02

        assert daemon.stop() == 0
        client.wait_for(STATUS, lambda status: not status["online"])
        assert "Traceback" not in daemon.log
        assert TOKEN not in daemon.log


def test_twenty_kills_lose_nothing(tmp_path, broker, client, settings):
    """No forecast is retained, so each comes from the store, or from the broker if it was not confirmed."""
    chance = random.Random(20)
    wind = '[[grid.asset]]\nname = "wind"\nbus = 2\nkind = "wind"\ncapacity_mw = 0.1\n'
    with Forked(tmp_path, broker.port, settings + wind) as daemon:

        def issued(asset):
            inputs = daemon.get("/api/v1/grids/feeder")["inputs"]
            times = [
                i["time"] for i in inputs if (i["kind"], i["element"]) == ("forecast", asset) and i["time"]
            ]
            return datetime.fromisoformat(times[0]).timestamp() if times else None

        def has(asset, message):
            return issued(asset) == pytest.approx(
                datetime.fromisoformat(message["issued"]).timestamp(), abs=1e-5
            )

        daemon.wait_until_ready()
        client.publish("gridwatch/feeder/forecast/wind", forecast(0.05, 0.0, 0.1))
        client.publish(PV, first := risky())
        daemon.wait_for(lambda: has("pv", first) and alarm_of(daemon))
        assert daemon.post(f"{ALARM}/acknowledge", {"by": "night shift"})[0] == 200
        raised_at = alarm_of(daemon)["raised_at"]
        client.forget()

        for kill in range(20):
            if kill % 3 == 2:  # while it starts
                daemon.kill()
                daemon.launch()
                time.sleep(chance.uniform(0.0, 0.4))
                continue
            for _ in range(chance.randrange(1, 30)):  # while it takes in and stores
                client.publish(
                    "gridwatch/feeder/forecast/wind", last := forecast(0.05, 0.0, chance.uniform(0.05, 0.1))
                )
            time.sleep(chance.choice([0.0, chance.uniform(0.0, 0.3)]))
            daemon.kill()
            daemon.start()
            daemon.wait_for(lambda last=last: has("wind", last), "the last forecast")
            alarm = alarm_of(daemon)
            assert has("pv", first)
            assert (alarm["active"], alarm["acknowledged"], alarm["raised_at"]) == (True, True, raised_at)

        assert all(map(is_active, client.heard(ALERT)))
        assert {"online": False}.items() <= client.heard(STATUS)[0].items()  # the last will
        journal = daemon.get("/api/v1/journal?alarm=bus-3-overvoltage")["entries"]
        assert [entry["event"] for entry in journal if entry["event"] != "eased"] == [
            "acknowledged",
            "raised",
        ]
        assert daemon.metric("gridwatch_store_set_aside_total") == 0


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_disk_that_takes_no_more_is_reported_and_outlasted(tmp_path, broker, client, settings):
    client.publish(PV, calm(), retain=True)
    with Forked(tmp_path, broker.port, settings) as daemon:
        client.wait_for(ASSESSMENT, is_safe)
        written = (tmp_path / "state" / f"{FILE_NAME}-wal").stat().st_size
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (written, limits[1]))

        client.publish(PV, risky())
        client.wait_for(ALERT, is_active)
        assert daemon.metric("gridwatch_store_healthy") == 0
        assert "store" in daemon.get("/readyz")["warnings"][0]
        assert "Monitoring goes on" in daemon.log
        assert daemon.post(f"{ALARM}/acknowledge")[1]["stored"] is False
        assert daemon.get("/api/v1/journal")["entries"][0]["event"] == "acknowledged"

        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        daemon.wait_for(lambda: daemon.metric("gridwatch_store_healthy") == 1)
        daemon.kill()
        daemon.start()
        assert alarm_of(daemon)["acknowledged"]


def test_shards_divide_the_grids_and_share_a_configuration(tmp_path, broker, client, capsys):
    names = ["east", "north", "west"]
    settings = AT_ONCE + "".join(grid(tmp_path, name) for name in names)
    first = Forked(tmp_path, broker.port, settings, arguments=["--shard", "1/2"])
    second = Forked(
        tmp_path, broker.port, settings, arguments=["--shard", "2/2", "--listen", f"127.0.0.1:{first.port}"]
    )
    first.port, second.port, first.url, second.url = second.port, first.port, second.url, first.url
    with first, second:
        for name in names:
            client.publish(f"gridwatch/{name}/forecast/pv", risky(), retain=True)
        for daemon, own in ((first, ["north"]), (second, ["east", "west"])):
            daemon.wait_until_ready()
            assert [listed["name"] for listed in daemon.get("/api/v1/grids")["grids"]] == own
            daemon.wait_for(lambda d=daemon, own=own: d.metric("gridwatch_messages_total") == len(own))
        for name in names:
            client.wait_for(f"gridwatch/{name}/alert/bus-3-overvoltage")
        assert http(f"{first.url}/api/v1/grids/east")[0] == 404
        assert len(broker.retained(STATUS)) == 2
        assert main(["alarms", str(first.config)]) == 3
        listed = capsys.readouterr().out
        assert all(name in listed for name in names)
        first.kill()
        assert main(["alarms", str(first.config), "acknowledge", "bus-3-overvoltage", "--grid", "east"]) == 0
        assert main(["alarms", str(first.config), "--grid", "north"]) == 4
        assert main(["alarms", str(first.config)]) == 3
        assert "north: no daemon on this host answers" in capsys.readouterr().err


def test_a_second_daemon_is_refused_and_the_first_goes_on(daemon, settings):
    second = Forked(daemon.folder, daemon.broker_port, settings).launch()
    assert second.process.wait(PATIENCE) == 2
    assert "in use by another daemon" in second.log
    assert "Traceback" not in second.log
    assert daemon.get("/healthz")["healthy"]
    assert (daemon.folder / "state" / "address").read_text().strip() == daemon.url


def test_sigterm_during_the_start_exits_with_zero(tmp_path, settings):
    """The start is held up by a token file that is a pipe, into which nothing is written."""
    daemon = Forked(tmp_path, free_port(), settings)
    (tmp_path / "token").unlink()
    os.mkfifo(tmp_path / "token")
    daemon.launch()
    with (tmp_path / "token").open("w"):  # returns once the daemon is reading
        assert daemon.stop() == 0

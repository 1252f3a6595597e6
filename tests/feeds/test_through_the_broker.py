"""Each preset and `gridwatch publish`, through real Mosquitto into the real daemon. Each has its own grid."""

import asyncio
import json
import os
import time
from datetime import UTC, datetime, timedelta

import pytest

from gridwatch.cli.main import main
from gridwatch.demo.broker import embedded_broker
from tests.service.rig import AT_ONCE, calm, grid
from tests.support.daemon import Daemon
from tests.support.data import ROOT, library
from tests.support.mosquitto import Mosquitto, password_file
from tests.support.processes import free_port
from tests.support.sparkplug import TYPES, EdgeNode, is_rebirth_request

FEEDS = {
    "number": 'topic = "meter/{asset}/kw"',
    "telegraf": 'topic = "telegraf/#"\nasset = "{tags.site}"\nvalue = "fields.p"\nsign = -1',
    "solcast": 'topic = "solcast/roof"\nasset = "pv"',
    "openstef": 'topic = "openstef/307"\nasset = "pv"\nsign = -1',
    "sparkplug": 'topic = "spBv1.0/north/+/rtu/{asset}"\nvalue = "P"',
}
HOUR = timedelta(hours=1)
VOLTAGE = {1: 1.0148, 2: 1.0335, 4: 1.0676}  # at the plant's bus, by its MW


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("feeds")
    grids = [
        f'{grid(folder, name)}[[grid.feed]]\npreset = "{name}"\nunit = "kW"\n{keys}\n'
        for name, keys in FEEDS.items()
    ]
    settings = AT_ONCE + "".join(grids) + grid(folder, "file")
    with Mosquitto(folder) as broker, broker.client("gridwatch/#", "spBv1.0/+/NCMD/#") as client:
        for name in ("number", "telegraf", "sparkplug"):
            client.publish(f"gridwatch/{name}/forecast/pv", calm(issued=-600), retain=True)
        client.publish("meter/pv/kw", "4000", retain=True)
        with Daemon(folder, broker.port, settings) as daemon:
            daemon.wait_until_ready()
            yield broker, client, daemon


def wait_for_step(running, name, step, p_mw):
    """Until that step of the grid is assessed at this power, which its worst voltage gives away."""

    _, client, daemon = running

    def fits():
        if not (assessments := client.heard(f"gridwatch/{name}/assessment")):
            return False
        found = assessments[-1]["steps"][step]
        if found["missing"]:
            return False
        worst = found["margins"]["vm_pu"]
        return worst["element"] == "3" and worst["nominal"] == pytest.approx(VOLTAGE[p_mw], abs=5e-4)

    daemon.wait_for(fits, f"{p_mw} MW in {name}")


def hours():
    return [datetime.now(UTC).replace(microsecond=0) + (n - 0.25) * HOUR for n in range(4)]


def test_a_bare_number(running):
    _, client, daemon = running
    daemon.wait_for(lambda: daemon.metric("gridwatch_messages_total", grid="number", result="rejected") == 1)
    wait_for_step(running, "number", 0, 1)
    client.publish("meter/pv/kw", "4000")
    wait_for_step(running, "number", 0, 4)
    assert client.wait_for("gridwatch/number/alert/bus-3-overvoltage")["verdict"] == "violated"


def test_telegraf(running):
    metric = {"name": "power", "tags": {"site": "pv"}, "fields": {"p": -2000}, "timestamp": time.time_ns()}
    running[1].publish("telegraf/host/power", {"metrics": [metric | {"fields": {"idle": 99}}, metric]})
    wait_for_step(running, "telegraf", 0, 2)


def test_solcast_hours_serve_quarter_hour_steps(running):
    values = {"pv_estimate": 2000, "pv_estimate10": 1000, "pv_estimate90": 4000, "period": "PT60M"}
    forecasts = [values | {"period_end": f"{end:%Y-%m-%dT%H:%M:%S}.0000000Z"} for end in hours()[1:]]
    running[1].publish("solcast/roof", {"forecasts": forecasts})
    for step in (0, -1):
        wait_for_step(running, "solcast", step, 2)
    running[1].wait_for(
        "gridwatch/solcast/alert/bus-3-overvoltage", lambda alert: alert["verdict"] == "at_risk"
    )


def test_openstef_five_minutes_serve_quarter_hour_steps(running):
    starts = [hours()[0] + n * HOUR / 12 for n in range(36)]
    values = {"forecast": -2000, "quantile_P10": -2100, "quantile_P90": -1900}
    rows = [values | {"datetime": start.isoformat(), "tAhead": 0.25} for start in starts]
    running[1].publish("openstef/307", rows + [row | {"forecast": -4000, "tAhead": 24.0} for row in rows])
    wait_for_step(running, "openstef", -1, 2)


def test_sparkplug_from_a_requested_birth_to_a_death(running):
    client, node = running[1], EdgeNode()
    client.wait_for("spBv1.0/north/NCMD/rtu", is_rebirth_request)
    client.publish(*node.birth())
    client.publish(*node.send("DBIRTH", "pv", ("P", 7, TYPES.Int16, 2000)))
    wait_for_step(running, "sparkplug", 0, 2)
    client.publish(*node.send("DDATA", "pv", (None, 7, TYPES.Int16, 4000)))
    wait_for_step(running, "sparkplug", 0, 4)
    client.publish(*node.will)
    client.wait_for("gridwatch/sparkplug/alert/stale-inputs", lambda alert: alert["active"])
    wait_for_step(running, "sparkplug", 0, 1)  # the forecast again
    node.connect()
    client.publish(*node.birth())
    client.publish(*node.send("DBIRTH", "pv", ("P", 8, TYPES.Float, 2000)))
    wait_for_step(running, "sparkplug", 0, 2)


@pytest.fixture
def vendor_file(tmp_path):
    path = tmp_path / "vendor.csv"
    rows = [f"{start:%d.%m.%Y %H:%M};2.000,0;1.900,5;2.100,0" for start in [hours()[0] - 2 * HOUR, *hours()]]
    path.write_text("\n".join(["Zeit;Dach;Dach min;Dach max", *rows]))
    return path


def publish(config, path, *flags):
    return main(["publish", str(config), "--forecast", str(path), "--column", "pv=Dach", *flags])


def test_publishing_a_vendors_file(running, vendor_file, capsys):
    broker, _, daemon = running
    assert publish(daemon.config, vendor_file, "--grid", "file", "--unit", "kW") == 0
    assert "gridwatch/file/forecast/pv: 4 points" in capsys.readouterr().out
    wait_for_step(running, "file", -1, 2)
    (retained,) = broker.retained("gridwatch/file/forecast/+").values()
    assert retained["points"][0]["p_min_mw"] == 1.9005


def test_a_denied_forecast_is_reported_and_another_user_may_send_it(tmp_path, vendor_file, capsys):
    (tmp_path / "secret").write_text("sesame\n")
    guarded = [
        "allow_anonymous true",
        f"password_file {password_file(tmp_path, 'source', 'sesame')}",
        f"acl_file {ROOT / 'deploy/mosquitto/acl'}",
    ]
    with Mosquitto(tmp_path, guarded) as broker:
        config = Daemon(tmp_path, broker.guarded_port, grid(tmp_path)).config
        assert publish(config, vendor_file, "--unit", "kW") == 4
        printed = capsys.readouterr()
        assert "refused gridwatch/feeder/forecast/pv" in printed.err
        assert not printed.out
        assert not broker.retained("gridwatch/#")
        login = ["--username", "source", "--password-file", str(tmp_path / "secret")]
        assert publish(config, vendor_file, "--unit", "kW", *login) == 0
        assert "4 points" in capsys.readouterr().out


def test_a_broker_without_mqtt_5_is_sent_the_forecast_with_a_warning(tmp_path, vendor_file, caplog):
    library("amqtt")
    port = free_port()
    config = Daemon(tmp_path, port, grid(tmp_path)).config

    async def send():
        async with embedded_broker(port):
            return await asyncio.to_thread(publish, config, vendor_file, "--unit", "kW")

    assert asyncio.run(send()) == 0
    assert "speaks no MQTT 5" in caplog.text


@pytest.fixture
def no_broker(tmp_path):
    return Daemon(tmp_path, free_port(), grid(tmp_path)).config


def test_a_dry_run_shows_that_a_file_is_as_old_as_its_last_change(no_broker, vendor_file, capsys):
    changed = int(time.time()) - 7200
    os.utime(vendor_file, (changed, changed))
    assert publish(no_broker, vendor_file, "--unit", "kW", "--dry-run") == 0
    assert (
        datetime.fromisoformat(json.loads(capsys.readouterr().out)["payload"]["issued"]).timestamp()
        == changed
    )


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ([], 2, "add --unit"),
        (["--grid", "feder"], 2, "did you mean 'feeder'"),
        (["--unit", "kW", "--issued", "2020-01-01T00:00Z"], 2, "forecast_max_age"),
        (["--unit", "kW", "--timezone", "UTC+12"], 2, "no value between now"),
        (["--unit", "kW"], 4, "127.0.0.1"),
    ],
)
def test_what_cannot_be_published_is_explained(no_broker, vendor_file, capsys, flags, status, message):
    assert publish(no_broker, vendor_file, *flags) == status
    assert message in capsys.readouterr().err

"""Brokers with limits, and what a stopped daemon leaves at the broker."""

import pytest

from gridwatch.service.mqtt import refusals, sender
from gridwatch.service.shard import Shard
from tests.service.rig import (
    ALERT,
    ASSESSMENT,
    AT_ONCE,
    PV,
    InProcess,
    calm,
    grid,
    has_ended,
    is_active,
    is_safe,
    risky,
)
from tests.support.daemon import stamp
from tests.support.mosquitto import Mosquitto
from tests.support.strict_broker import StrictBroker

NOTIFICATION = "gridwatch/feeder/notification"


def is_unknown(assessment):
    return assessment["verdict"] == "unknown"


def test_a_message_that_is_too_large_is_abridged_and_holds_up_nothing(tmp_path, settings):
    long = settings.replace('look_ahead = "30m"', 'look_ahead = "3h"')
    with Mosquitto(tmp_path, options=["max_packet_size 3000"]) as broker, broker.client("#") as client:
        client.publish(PV, calm(issued=-60), retain=True)
        with InProcess(tmp_path, broker.port, long) as daemon:
            assessment = client.wait_for(ASSESSMENT, is_safe)
            assert (assessment["abridged"], assessment["steps"]) == (True, [])
            client.publish(PV, risky())
            client.wait_for(ASSESSMENT, lambda assessment: assessment["verdict"] == "at_risk")
            assert client.wait_for(ALERT, is_active)["witness"]
            assert f"refuses whole messages on {ASSESSMENT}" in daemon.get("/readyz")["warnings"][0]


def test_a_denied_topic_holds_up_no_other_and_is_tried_again(tmp_path, broker, client, settings, monkeypatch):
    monkeypatch.setattr(refusals, "FIRST_PAUSE", 2.0)
    client.publish(PV, risky(issued=-60), retain=True)
    with (
        StrictBroker(broker.port, denied=[ALERT]) as strict,
        InProcess(tmp_path, strict.port, settings) as daemon,
    ):
        client.wait_for(NOTIFICATION)
        daemon.wait_for(lambda: f"refuses messages on {ALERT}" in str(daemon.service.parts.warnings()))
        client.publish(PV, calm())
        client.wait_for(ASSESSMENT, is_safe)
        assert not client.heard(ALERT)
        strict.denied.clear()
        client.wait_for(ALERT, has_ended)
        daemon.wait_for(lambda: daemon.metric("gridwatch_outbox_messages") == 0)


def test_a_message_that_is_never_confirmed_holds_up_no_other(tmp_path, broker, client, settings, monkeypatch):
    monkeypatch.setattr(sender, "ANSWER_SECONDS", 0.1)
    client.publish(PV, risky(issued=-60), retain=True)
    with StrictBroker(broker.port, ignored=[NOTIFICATION]) as strict:
        with InProcess(tmp_path, strict.port, settings) as daemon:
            client.wait_for(ALERT, is_active)
            client.publish(PV, calm())
            client.wait_for(ALERT, has_ended)
            assert daemon.metric("gridwatch_mqtt_connections_total") == 1
        assert is_unknown(broker.retained(ASSESSMENT)[ASSESSMENT])


def test_a_fleet_starts_informed_under_the_rules_of_aws_iot(tmp_path, broker, client):
    names = ["a", "b", "c", "d"]
    feed = '[[grid.feed]]\npreset = "number"\ntopic = "scada/{branch}"\ntrust_retained = true\n'
    for name in names:
        client.publish(f"gridwatch/{name}/forecast/pv", calm(), retain=True)
    client.publish("gridwatch/c/telemetry/branch/3", {"time": stamp(), "closed": True}, retain=True)
    client.publish("scada/3", "closed", retain=True)
    settings = AT_ONCE + "".join(grid(tmp_path, name) for name in names) + feed
    with StrictBroker(broker.port) as strict, InProcess(tmp_path, strict.port, settings) as daemon:
        for name in names:
            client.wait_for(f"gridwatch/{name}/assessment", is_safe)
        for name in ("c", "d"):
            spare = f"/api/v1/grids/{name}/bounds/p_from_mw/3"
            daemon.wait_for(lambda spare=spare: daemon.get(spare)["steps"][0]["nominal"])
        assert daemon.metric("gridwatch_mqtt_connections_total") == 1


def test_a_stopped_daemon_leaves_unknown_and_keeps_its_alerts(daemon, broker, client):
    client.wait_for(ASSESSMENT, is_safe)
    daemon.stop()
    left = broker.retained(ASSESSMENT)[ASSESSMENT]
    assert is_unknown(left) and "has stopped" in left["reason"]
    client.publish(PV, risky())
    daemon.start()
    client.wait_for(ALERT, is_active)
    daemon.stop()
    left = broker.retained("gridwatch/feeder/#")
    assert is_unknown(left[ASSESSMENT]) and is_active(left[ALERT])


@pytest.mark.parametrize("shards", [1, 2])
def test_a_stop_takes_no_grid_from_a_partner_or_another_shard(tmp_path, broker, client, shards):
    def daemon(index):
        (folder := tmp_path / str(index)).mkdir()
        settings = AT_ONCE + grid(folder) + grid(folder, "other")
        return InProcess(
            folder, broker.port, settings, f'instance = "d{index}"', shard=Shard(index % shards, shards)
        )

    other = "gridwatch/other/assessment"
    for name in ("feeder", "other"):
        client.publish(f"gridwatch/{name}/forecast/pv", calm(), retain=True)
    with daemon(1):
        with daemon(0) as leaving:
            leaving.wait_until_ready()
        client.wait_for(ASSESSMENT, is_unknown)
        assert shards == 1 or not any(map(is_unknown, client.heard(other)))
        client.forget()
        client.wait_for(ASSESSMENT if shards == 1 else other, is_safe)


def test_a_calm_grid_that_is_removed_leaves_unknown(daemon, client):
    daemon.configure(AT_ONCE + grid(daemon.folder, "new"))
    daemon.reload()
    assert "no longer watched" in client.wait_for(ASSESSMENT, is_unknown)["reason"]

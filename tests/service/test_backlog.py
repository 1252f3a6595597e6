"""What was sent while the daemon was not listening: nothing with no time may pass for fresh."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest
from paho.mqtt import client as paho

from gridwatch.service.database import FILE_NAME
from tests.service.rig import ASSESSMENT, AT_ONCE, PV, Forked, InProcess, grid, wait_for_cycles
from tests.support.daemon import forecast, stamp
from tests.support.mosquitto import Mosquitto
from tests.support.sparkplug import TYPES, EdgeNode, is_rebirth_request
from tests.support.strict_broker import StrictBroker

METER = '[[grid.feed]]\npreset = "number"\ntopic = "site/{asset}/mw"\nunit = "MW"\nmax_age = "10m"\n'
TELEGRAF = '[[grid.feed]]\npreset = "telegraf"\ntopic = "site/#"\nasset = "pv"\nvalue = "p"\nunit = "MW"\n'
SOLCAST = '[[grid.feed]]\npreset = "solcast"\ntopic = "solcast/pv"\nasset = "pv"\nunit = "MW"\n'
HIGH = (4.0, 3.9, 4.1)


@pytest.fixture
def broker(tmp_path):
    """It queues QoS 0, as EMQX does."""
    with Mosquitto(tmp_path, options=["queue_qos0_messages true"]) as running:
        yield running


def present(folder, feeds, name="feeder"):
    return grid(folder, name).replace('look_ahead = "30m"', 'look_ahead = "0s"') + feeds


def verdict(daemon):
    daemon.wait_until_ready()
    wait_for_cycles(daemon)
    return daemon.get("/api/v1/grids/feeder")["verdict"]


def becomes(daemon, expected):
    daemon.wait_for(lambda: daemon.get("/api/v1/grids/feeder")["verdict"] == expected, expected)


@pytest.mark.parametrize(
    ("neighbour", "mqtt"), [("", ""), (TELEGRAF, ""), (TELEGRAF, "persistent_session = false")]
)
def test_a_queued_value_with_no_time_is_not_taken(tmp_path, broker, client, neighbour, mqtt):
    client.publish(PV, forecast(*HIGH), retain=True)
    settings = AT_ONCE + present(tmp_path, METER) + present(tmp_path, neighbour, "other")
    with InProcess(tmp_path, broker.port, settings, mqtt) as daemon:
        daemon.wait_until_ready()
        daemon.stop()
        client.publish("site/pv/mw", "0.7")
        assert verdict(daemon.start()) == "violated"
        client.publish("site/pv/mw", "0.7")
        becomes(daemon, "safe")
        assert daemon.metric("gridwatch_messages_total", grid="feeder", kind="telemetry") == 1


def test_the_session_of_an_earlier_release_is_drained_and_unsubscribed(tmp_path, broker, client):
    client.publish(PV, forecast(*HIGH), retain=True)
    with InProcess(tmp_path, broker.port, AT_ONCE + present(tmp_path, METER)) as daemon:
        daemon.stop()
        with closing(sqlite3.connect(tmp_path / "state" / FILE_NAME)) as store, store:
            session = '{"client_id": "gridwatch0123456789abcd", "filters": {"site/+/mw": 0}}'
            store.execute("UPDATE state SET value = ? WHERE key = 'session'", [session])
        earlier = paho.Client(
            paho.CallbackAPIVersion.VERSION2, "gridwatch0123456789abcd", clean_session=False
        )
        heard = []
        earlier.on_subscribe = lambda *_: earlier.disconnect()
        earlier.on_message = lambda _client, _data, message: heard.append(message.topic)

        def visit(topic):
            earlier.connect("127.0.0.1", broker.port)
            earlier.subscribe(topic)
            earlier.loop_forever()

        visit("site/+/mw")
        client.publish("site/pv/mw", "0.7")
        assert verdict(daemon.start()) == "violated"
    client.publish("site/pv/mw", "0.7")
    visit("nothing")
    assert "site/pv/mw" not in heard


def test_a_broker_that_allows_a_user_one_connection(tmp_path):
    one_each = ["allow_anonymous true", "use_username_as_clientid true"]
    settings = AT_ONCE + present(tmp_path, METER)
    with (
        Mosquitto(tmp_path, one_each) as broker,
        broker.client() as client,
        InProcess(tmp_path, broker.guarded_port, settings, 'username = "us"') as daemon,
    ):
        daemon.wait_for(lambda: "persistent_session = false" in str(daemon.service.parts.missing()))
        daemon.configure(settings, 'username = "us"\npersistent_session = false')
        daemon.reload()
        daemon.wait_for(lambda: not daemon.service.parts.link.broker.persistent_session)
        daemon.wait_for(lambda: client.publish("site/pv/mw", "0.7") or verdict(daemon) == "safe")


def solcast(p_mw):
    values = {"pv_estimate": p_mw, "pv_estimate10": p_mw - 0.1, "pv_estimate90": p_mw + 0.1}
    return {"forecasts": [values | {"period_end": stamp(3000), "period": "PT60M"}]}


def issued(daemon):
    (held,) = (item for item in daemon.get("/api/v1/grids/feeder")["inputs"] if item["kind"] == "forecast")
    return datetime.fromisoformat(held["time"])


@pytest.mark.parametrize("retain", [False, True])
def test_a_queued_forecast_with_no_issue_is_kept_but_looks_no_newer(tmp_path, broker, client, retain):
    with InProcess(tmp_path, broker.port, AT_ONCE + present(tmp_path, SOLCAST)) as daemon:
        daemon.wait_until_ready()
        before = datetime.now(UTC)
        client.publish("solcast/pv", solcast(1.0), retain)
        assert verdict(daemon) == "safe" and issued(daemon) >= before
        assert daemon.metric("gridwatch_messages_total") == 1
        daemon.stop()
        sent = datetime.now(UTC)
        for p_mw in (1.5, 4.0):
            client.publish("solcast/pv", solcast(p_mw), retain)
        client.forget()
        assert verdict(daemon.start()) == "violated" and issued(daemon) <= sent
        assert "safe" not in [assessment["verdict"] for assessment in client.heard(ASSESSMENT)]
        client.publish("solcast/pv", solcast(1.0), retain)
        becomes(daemon, "safe")
        assert issued(daemon) > sent


def test_a_queued_forecast_does_not_outrank_a_newer_one(tmp_path, broker, client):
    with InProcess(tmp_path, broker.port, AT_ONCE + present(tmp_path, SOLCAST)) as daemon:
        daemon.wait_until_ready()
        client.publish("solcast/pv", solcast(1.0))
        becomes(daemon, "safe")
        daemon.stop()
        client.publish(PV, forecast(*HIGH))
        client.publish("solcast/pv", solcast(1.5))  # which cannot show that it is the newer
        assert verdict(daemon.start()) == "violated"


def sparkplug(topic):
    return f'[[grid.feed]]\npreset = "sparkplug"\ntopic = "{topic}"\nasset = "pv"\nvalue = "P"\nunit = "MW"\n'


def test_overlapping_filters_do_not_break_sparkplugs_numbering(tmp_path, client, broker):
    client.publish(PV, forecast(*HIGH), retain=True)
    settings = present(tmp_path, sparkplug("spBv1.0/north/+/+"))
    settings += present(tmp_path, sparkplug("spBv1.0/+/+/rtu"), "other")
    node = EdgeNode()
    with InProcess(tmp_path, broker.port, AT_ONCE + settings) as daemon:
        daemon.wait_until_ready()
        client.publish(*node.birth(("P", 1, TYPES.Float, 4.0)))
        for p_mw in (3.0, 2.0, 1.0):
            client.publish(*node.send("NDATA", None, (None, 1, TYPES.Float, p_mw)))
        becomes(daemon, "safe")
        assert daemon.metric("gridwatch_messages_total", grid="feeder", kind="telemetry") == 4
        assert daemon.metric("gridwatch_rejections_total") == 0


# This is within the limit only while the spare line, branch 3, is closed.
NEEDS_THE_SPARE = (3.2, 3.1, 3.3)
BREAKER = '[[grid.feed]]\npreset = "number"\ntopic = "scada/spare"\nbranch = 3\n'
NODE = '[[grid.feed]]\npreset = "sparkplug"\ntopic = "spBv1.0/north/+/rtu"\nbranch = 3\nvalue = "Closed"\n'
ages = pytest.mark.parametrize("max_age", ["", 'max_age = "1h"\n'])


def is_in_doubt(daemon):
    return verdict(daemon) != "safe" and "branch 3" in str(daemon.get("/api/v1/grids/feeder")["assessment"])


@ages
@pytest.mark.parametrize("retain", [False, True])
def test_a_breaker_that_may_have_opened_while_the_daemon_was_down(tmp_path, broker, client, max_age, retain):
    client.publish(PV, forecast(*NEEDS_THE_SPARE), retain=True)
    with InProcess(tmp_path, broker.port, AT_ONCE + present(tmp_path, BREAKER + max_age)) as daemon:
        daemon.wait_until_ready()
        client.publish("scada/spare", "closed", retain)
        becomes(daemon, "safe")
        daemon.reload()  # which has the broker send what it retained again
        assert verdict(daemon) == "safe"
        daemon.stop()
        client.publish("scada/spare", "open", retain)
        assert is_in_doubt(daemon.start())
        client.publish("scada/spare", "closed", retain)
        becomes(daemon, "safe")


def test_a_trusted_retained_position_is_known_at_once_after_a_restart(tmp_path, broker, client):
    client.publish(PV, forecast(*NEEDS_THE_SPARE), retain=True)
    client.publish("scada/spare", "closed", retain=True)
    with InProcess(
        tmp_path, broker.port, AT_ONCE + present(tmp_path, BREAKER + "trust_retained = true")
    ) as daemon:
        assert verdict(daemon) == "safe"
        daemon.stop()
        assert verdict(daemon.start()) == "safe"
        assert not client.heard("gridwatch/feeder/alert/+")
        daemon.stop()
        client.publish("scada/spare", "open", retain=True)
        assert verdict(daemon.start()) == "violated"


def test_a_position_that_an_earlier_release_stored_is_not_trusted(tmp_path, broker, client):
    client.publish(PV, forecast(*NEEDS_THE_SPARE), retain=True)
    with InProcess(tmp_path, broker.port, AT_ONCE + present(tmp_path, BREAKER)) as daemon:
        daemon.wait_until_ready()
        client.publish("scada/spare", "closed")
        becomes(daemon, "safe")
        daemon.stop()
        with closing(sqlite3.connect(tmp_path / "state" / FILE_NAME)) as store, store:
            record = '{"time": 1700000000, "value": true, "max_age": null, "flagged": null}'
            assert store.execute(
                "UPDATE state SET value = ? WHERE key = 'branch/3/closed'", [record]
            ).rowcount
        assert is_in_doubt(daemon.start())


def test_only_the_loss_of_the_clean_session_withdraws_a_position(tmp_path, broker, client):
    client.publish(PV, forecast(*NEEDS_THE_SPARE), retain=True)
    settings = AT_ONCE + present(tmp_path, BREAKER)
    with StrictBroker(broker.port) as strict, InProcess(tmp_path, strict.port, settings) as daemon:
        daemon.wait_until_ready()
        client.publish("scada/spare", "closed")
        becomes(daemon, "safe")
        strict.cut(clean_session=False)
        daemon.wait_for(lambda: daemon.metric("gridwatch_mqtt_connections_total") == 2)
        assert verdict(daemon) == "safe"
        strict.cut(clean_session=True)
        daemon.wait_for(lambda: is_in_doubt(daemon))


@ages
def test_a_sparkplug_node_that_died_while_the_daemon_was_down(tmp_path, broker, max_age):
    def answer():
        client.wait_for("spBv1.0/north/NCMD/rtu", is_rebirth_request)
        client.forget()
        client.publish(*node.birth(("Closed", 1, TYPES.Boolean, True)))
        becomes(daemon, "safe")

    node, daemon = EdgeNode(), Forked(tmp_path, broker.port, AT_ONCE + present(tmp_path, NODE + max_age))
    with broker.client("spBv1.0/+/NCMD/#") as client, daemon:
        client.publish(PV, forecast(*NEEDS_THE_SPARE), retain=True)
        answer()
        wait_for_cycles(daemon)
        daemon.kill()
        client.publish(*node.will)
        assert is_in_doubt(daemon.start())
        node.connect()
        answer()

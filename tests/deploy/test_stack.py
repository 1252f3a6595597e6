"""The broker, the daemon, Prometheus and Alertmanager together, as compose.yaml joins them."""

from tests.deploy import stack
from tests.deploy.stack import Login, Prometheus, Webhook
from tests.support.daemon import forecast
from tests.support.processes import http, wait_for

PV = "gridwatch/feeder/forecast/pv_18"
ALERT = "gridwatch/feeder/alert/bus-18-overvoltage"


def test_a_violation_and_then_a_killed_daemon_reach_the_control_room(tmp_path):
    with (
        Webhook() as webhook,
        stack.alertmanager(tmp_path, webhook) as alertmanager,
        stack.broker(tmp_path) as broker,
        Login(broker.port, "source") as source,
        Login(broker.port, "viewer") as viewer,
    ):
        viewer.subscribe("#")
        source.publish(PV, forecast(0.2, 0.1, 0.3, issued=-60), retain=True)
        daemon = stack.daemon(tmp_path, broker.port, alertmanager.url)
        with daemon, Prometheus(tmp_path, daemon.port, alertmanager.port) as prometheus:
            daemon.wait_for(lambda: "gridwatch/feeder/assessment" in viewer.topics, "an assessment")
            assert not webhook.firing("control-room", grid="feeder")

            source.publish(PV, forecast(1.9, 1.8, 2.0))
            (alert, *_) = daemon.wait_for(lambda: webhook.firing("control-room", alarm="bus-18-overvoltage"))
            assert alert["labels"]["severity"] == "critical"
            assert alert["annotations"]["verdict"] == "violated"
            published = {ALERT, "gridwatch/feeder/notification", "gridwatch/status/gridwatch"}
            wait_for(lambda: published <= set(viewer.topics), "the daemon's messages")
            assert PV not in viewer.topics

            prometheus.wait_for(lambda: prometheus.query('gridwatch_verdict{verdict="violated"} == 1'))
            prometheus.wait_for(lambda: prometheus.query("gridwatch_alertmanager_pushes_total > 0"))
            assert not webhook.firing("control-room", alertname="GridwatchDown")
            daemon.kill()
            for receiver in ("control-room", "administrators"):
                prometheus.wait_for(
                    lambda to=receiver: webhook.firing(to, alertname="GridwatchDown"), receiver
                )
            alertmanager.wait_for(lambda: alertmanager.firing(alertname="GridwatchHeartbeat"))
    assert not webhook.firing("administrators", alarm="bus-18-overvoltage")
    assert not webhook.firing("administrators", alertname="GridwatchHeartbeat")


def test_the_broker_needs_a_login_and_keeps_each_user_to_its_topics(tmp_path):
    with stack.broker(tmp_path) as broker:
        for login in ((), ("source", "wrong")):
            with Login(broker.port, *login) as refused:
                assert refused.answer.is_failure
        with (
            Login(broker.port, "gridwatch") as daemon,
            Login(broker.port, "source") as source,
            Login(broker.port, "viewer") as viewer,
        ):
            daemon.subscribe("#")
            viewer.subscribe("#")
            inputs = [PV, "gridwatch/feeder/schedule/1", "gridwatch/feeder/telemetry/bus/18"]
            inputs.append("gridwatch/feeder/telemetry/batch")
            outputs = ["gridwatch/feeder/assessment", "gridwatch/feeder/study/day-ahead", ALERT]
            for client in (viewer, source, daemon):
                for topic in inputs + outputs:
                    client.publish(topic, {})
            wait_for(lambda: ALERT in viewer.topics and ALERT in daemon.topics)
            assert daemon.topics == [*inputs, ALERT]
            assert viewer.topics == outputs
    assert "password-of" not in (tmp_path / "passwords").read_text()


def test_the_broker_queues_a_burst_for_an_absent_daemon_across_its_own_restart(tmp_path):
    burst = 3000  # Mosquitto's default would keep 1,000
    with stack.broker(tmp_path) as broker:
        with Login(broker.port, "gridwatch", session="daemon") as daemon:
            daemon.subscribe("gridwatch/feeder/telemetry/#")
        with Login(broker.port, "source") as source:
            source.publish("gridwatch/feeder/telemetry/bus/18", *range(burst))
        assert broker.stop() == 0
        broker.start()
        with Login(broker.port, "gridwatch", session="daemon") as daemon:
            wait_for(lambda: len(daemon.topics) == burst, lambda: f"more than {len(daemon.topics)} messages")


def test_an_alarm_that_turns_critical_reaches_the_control_room_without_waiting(tmp_path):
    def fire(severity):
        labels = {"alertname": "GridwatchOvervoltage", "grid": "feeder", "alarm": "a", "group": "g"}
        assert http(f"{manager.url}/api/v2/alerts", [{"labels": labels | {"severity": severity}}])[0] == 200
        wait_for(lambda: webhook.firing("control-room", severity=severity), severity, timeout=25)

    with Webhook() as webhook, stack.alertmanager(tmp_path, webhook) as manager:
        fire("warning")
        fire("critical")  # sooner than any group_interval

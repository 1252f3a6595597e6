"""The push, against real Alertmanager."""

import ssl
from datetime import UTC, datetime

import pytest

from gridwatch.config.service import AlertmanagerConfig
from tests.service.rig import ALARM, PV, InProcess, calm, risky
from tests.support.alertmanager import Alertmanager
from tests.support.daemon import stamp
from tests.support.mosquitto import certificate
from tests.support.processes import free_port, wait_for


def pushing(urls, resend):
    return f'[alertmanager]\nurls = {urls}\nresend = "{resend}"\n'


def test_an_alarm_fires_at_every_instance_outlives_its_expiry_and_resolves(
    tmp_path, broker, client, settings
):
    client.publish(PV, risky(), retain=True)
    dead = f"http://127.0.0.1:{free_port()}"
    with Alertmanager(tmp_path) as first, Alertmanager(tmp_path) as second:
        # The grid cycles once an hour, so only the pusher's own timer can keep the alert alive.
        settings = pushing([dead, first.url, second.url], "500ms") + settings.replace('"200ms"', '"1h"')
        with InProcess(tmp_path, broker.port, settings) as daemon:
            (alert,) = wait_for(lambda: first.firing(alarm="bus-3-overvoltage", grid="feeder"))
            assert alert["labels"]["alertname"] == "GridwatchOvervoltage"
            assert "3" in alert["annotations"]["summary"]
            wait_for(lambda: second.firing(alarm="bus-3-overvoltage"))

            wait_for(lambda: datetime.now(UTC) > datetime.fromisoformat(alert["endsAt"]))
            (later,) = wait_for(lambda: first.firing(alarm="bus-3-overvoltage"))
            assert later["startsAt"] == alert["startsAt"]
            assert later["endsAt"] > alert["endsAt"]
            assert daemon.metric("gridwatch_alertmanager_pushes_total", alertmanager=dead, result="failure")
            assert dead in daemon.get("/readyz")["warnings"][0]

            client.publish(PV, calm())
            daemon.wait_for(lambda: daemon.metric("gridwatch_messages_total", result="accepted") == 2)
            daemon.reload()  # which starts a cycle
            wait_for(lambda: not first.firing() and not second.firing())


def test_changes_resolve_at_once_and_not_by_expiry(tmp_path, broker, client, settings):
    client.publish(PV, risky(), retain=True)
    with (
        Alertmanager(tmp_path) as manager,
        InProcess(tmp_path, broker.port, pushing([manager.url], "1h") + settings) as daemon,
    ):

        def severities():
            return [alert["labels"]["severity"] for alert in manager.firing(alarm="bus-3-overvoltage")]

        (mild,) = wait_for(severities)
        daemon.post(f"{ALARM}/shelve", {"duration": "1h"})
        wait_for(lambda: not severities())
        daemon.post(f"{ALARM}/unshelve")
        wait_for(lambda: severities() == [mild])
        client.publish("gridwatch/feeder/telemetry/asset/pv", {"time": stamp(), "p_mw": 4.0})
        wait_for(lambda: severities() == ["critical"])
        client.publish("gridwatch/feeder/telemetry/asset/pv", {"time": stamp(), "p_mw": 1.0})
        client.publish(PV, calm())
        wait_for(lambda: not manager.firing())


PASSWORD, BCRYPT = "sésame:1", "$2b$04$z.0YAL6EAxKNOZ3xHkwxveGL4SQsqEgf9olYWCZBHlHmsrZrGnsfW"
LOGIN = {"ca_file": "ca.crt", "cert_file": "us.crt", "key_file": "us.key", "password_file": "right"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """It wants a client certificate and a password. Its authority is too plain for strict X.509."""
    folder = tmp_path_factory.mktemp("guarded")
    for name, signer in [("ca", None), ("server", "ca"), ("us", "ca"), ("other", None)]:
        certificate(folder, name, signer, key_usage=False)
    (folder / "right").write_text(PASSWORD, "utf-8")
    (folder / "wrong").write_text(f"not {PASSWORD}", "utf-8")
    web = f"""
tls_server_config:
  cert_file: {folder}/server.crt
  key_file: {folder}/server.key
  client_ca_file: {folder}/ca.crt
  client_auth_type: RequireAndVerifyClientCert
basic_auth_users: {{watcher: "{BCRYPT}"}}
"""
    with Alertmanager(folder, web=web) as manager:
        yield folder, manager.url.replace("http:", "https:")


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({}, None),
        ({"password_file": "wrong"}, "401 Unauthorized: check the user name and password"),
        ({"cert_file": None, "key_file": None}, "check alertmanager.cert_file"),
        ({"ca_file": "other.crt"}, "check alertmanager.ca_file"),
    ],
)
def test_a_password_and_a_client_certificate(
    tmp_path, broker, client, settings, guarded, monkeypatch, caplog, change, advice
):
    def as_in_python_3_13(**options):
        context = default(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    default, (folder, url) = ssl.create_default_context, guarded
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    login = "".join(f'{key} = "{folder / name}"\n' for key, name in (LOGIN | change).items() if name)
    client.publish(PV, risky(), retain=True)
    settings = f'{pushing([url], "1h")}username = "watcher"\n{login}{settings}'
    with InProcess(tmp_path, broker.port, settings) as daemon:
        (pusher,) = daemon.service.parts.pushers
        daemon.wait_for(lambda: pusher.successes or pusher.problem)
        assert advice in pusher.problem if advice else pusher.problem is None
    assert PASSWORD not in caplog.text + repr(pusher.target)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"username": "a"}, "needs password_env"),
        ({"password_env": "P"}, "needs a username"),
        ({"username": "a", "password_env": "P", "token_env": "T"}, "not both"),
    ],
)
def test_half_a_login_is_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        AlertmanagerConfig.model_validate(keys)

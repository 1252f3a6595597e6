"""A real Mosquitto on loopback, and a client that remembers what it hears.

with Mosquitto(tmp_path) as broker, broker.client("gridwatch/#") as client:
    client.publish("gridwatch/feeder/forecast/pv", {...})
    alert = client.wait_for("gridwatch/feeder/alert/+", lambda alert: alert["active"])
"""

import getpass
import json
import socket
import subprocess
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from paho.mqtt import client as paho

from tests.support.data import program
from tests.support.processes import PATIENCE, Server, free_port, wait_for


class Mosquitto(Server):
    """`port` is open to all. Lines in `guarded` configure a second listener, on `guarded_port`."""

    def __init__(self, folder, guarded=(), persistent=False, options=()):
        folder = Path(folder)
        port, self.guarded_port = free_port(), free_port()
        lines = [
            "per_listener_settings true",
            f"user {getpass.getuser()}",  # as root it would become a user that cannot read the folder
            "max_queued_messages 200000",
            "set_tcp_nodelay true",
            *options,
            f"persistence {str(persistent).lower()}",
            f"persistence_location {folder}/",
            *([f"listener {self.guarded_port} 127.0.0.1", *guarded] if guarded else []),
            f"listener {port} 127.0.0.1",
            "allow_anonymous true",
        ]
        settings = folder / "mosquitto.conf"
        settings.write_text("\n".join(lines) + "\n")
        super().__init__([program("mosquitto"), "-c", str(settings)], port, folder / "mosquitto.log")

    def client(self, *filters):
        return Client(self.port, filters)

    def retained(self, topic_filter):
        """What a new subscriber is given, by topic."""
        with self.client(topic_filter, "test/fence") as client:
            client.publish("test/fence", b"")
            wait_for(lambda: client.heard("test/fence"), "the broker's answer")
            return {message.topic: message.payload for message in client.messages if message.retained}


@dataclass(frozen=True)
class Heard:
    topic: str
    payload: object  # parsed if it is JSON
    retained: bool


class Client:
    """Subscribed by the time it is made. It reconnects by itself if the broker restarts."""

    def __init__(self, port, filters=()):
        self.messages = []
        ready = threading.Event()
        self._paho = paho.Client(paho.CallbackAPIVersion.VERSION2)
        wanted = [(topic_filter, 1) for topic_filter in filters]
        self._paho.on_connect = lambda client, *_: client.subscribe(wanted) if wanted else ready.set()
        self._paho.on_subscribe = lambda *_: ready.set()
        self._paho.on_message = self._remember
        self._paho.reconnect_delay_set(0.05, 0.2)
        self._paho.connect("127.0.0.1", port)
        self._paho.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._paho.loop_start()
        assert ready.wait(PATIENCE), "the broker did not answer"

    def _remember(self, _client, _userdata, message):
        payload = message.payload
        with suppress(ValueError, RecursionError):
            payload = json.loads(payload)
        self.messages.append(Heard(message.topic, payload, bool(message.retain)))

    def publish(self, topic, payload, retain=False):
        """Returns once the broker has it. Anything but bytes and text is sent as JSON."""
        wait_for(self._paho.is_connected, "the connection")
        data = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        self._paho.publish(topic, data, qos=1, retain=retain).wait_for_publish(PATIENCE)

    def heard(self, topic_filter):
        """The payloads so far, oldest first."""
        return [m.payload for m in list(self.messages) if paho.topic_matches_sub(topic_filter, m.topic)]

    def wait_for(self, topic_filter, matches=lambda payload: True):
        """The newest matching payload heard since `forget`, as soon as there is one."""
        return wait_for(
            lambda: [payload for payload in self.heard(topic_filter) if matches(payload)],
            lambda: f"a message on {topic_filter}; the last were {str(self.heard(topic_filter)[-3:])[:3000]}",
        )[-1]

    def forget(self):
        self.messages.clear()

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


def password_file(folder, username, password):
    path = Path(folder) / "passwords"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", path, username, password], check=True)
    return path


def certificate(folder, name, signed_by=None, key_usage=True):
    """Write `<name>.crt` and `<name>.key`: an authority, or one for 127.0.0.1 signed by an authority."""
    folder = Path(folder)
    command = [program("openssl"), "req", "-x509", "-nodes", "-days", "2", "-subj", f"/CN={name}"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    command += ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
    if signed_by:
        command += ["-CA", f"{signed_by}.crt", "-CAkey", f"{signed_by}.key"]
        command += ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=critical,CA:FALSE"]
    elif key_usage:
        command += ["-addext", "keyUsage=critical,keyCertSign"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.crt"

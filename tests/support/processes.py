"""What the real servers in tests have in common: a port, a log, and waiting without fixed sleeps."""

import json
import socket
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path

PATIENCE = 90.0  # seconds; only a failing test waits this long
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, what="the condition", timeout=PATIENCE):
    """Poll until `condition()` is true, and return its value. `what` may be a function, for the failure."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.03)
    return value


def http(url, body=None, headers=None, method=None):
    """The status and the body, parsed if it is JSON. A body is posted as JSON, unless it is bytes."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    headers = ({} if data is None else {"Content-Type": "application/json"}) | (headers or {})
    try:
        response = _DIRECT.open(urllib.request.Request(url, data, headers, method=method), timeout=PATIENCE)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        text = response.read().decode()
        is_json = response.headers.get_content_type() == "application/json"
        return response.status, json.loads(text) if is_json else text


class Server:
    """A child process that listens on a loopback port. As a context manager it starts and is killed."""

    def __init__(self, command, port, log_file, environment=None):
        self.command, self.port, self.log_file = command, port, Path(log_file)
        self.environment = environment
        self.process = None

    @property
    def log(self):
        return self.log_file.read_text(errors="replace")

    def launch(self):
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=self.environment
            )
        return self

    def start(self):
        self.launch()
        self.wait_for(lambda: is_listening(self.port), f"port {self.port}")
        return self

    def wait_for(self, condition, what="the condition"):
        """As `wait_for`, but fails at once if the process ends, and shows its log."""

        def attempt():
            assert self.process.poll() is None, f"ended with status {self.process.returncode}:\n{self.log}"
            return condition()

        return wait_for(attempt, lambda: f"{what}; the log:\n{self.log[-4000:]}")

    def wait_for_log(self, text):
        self.wait_for(lambda: text in self.log, f"{text!r} in the log")

    def stop(self):
        """SIGTERM, and the exit status."""
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait(PATIENCE)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.kill()

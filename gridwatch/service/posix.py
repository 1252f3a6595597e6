"""What the daemon needs of the operating system."""

import signal
from importlib.util import find_spec

from gridwatch.errors import InputError


def require_posix() -> None:
    """Its state directory is locked with `flock`, and signals stop and reload it."""
    if find_spec("fcntl") is None or not hasattr(signal, "SIGHUP"):
        raise InputError(
            "the daemon needs a POSIX system, such as Linux or macOS. On Windows, use WSL or a container"
        )

"""A process for the engine, which crashes on some malformed values, and at times off the main thread."""

import atexit
import os
import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar, cast

from gridwatch.errors import InputError

_Result = TypeVar("_Result")
_IDLE_S = 60  # then it ends, and gives its memory back
_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"


def run_apart(function: Callable[..., _Result], *arguments: object) -> _Result:
    return cast(_Result, _process_of(os.getpid()).call(function, arguments))


class _Process:
    """Kept between calls, since it takes far longer to start than to read a feeder."""

    def __init__(self) -> None:
        self._lock, self._owner = Lock(), os.getpid()
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None
        atexit.register(self._stop)

    def call(self, function: Callable[..., Any], arguments: tuple[object, ...]) -> Any:
        with self._lock:
            # A used one may have ended idle, or been harmed by an earlier script. Only a fresh one counts.
            for _ in range(2 if self._running else 1):
                with suppress(EOFError, ConnectionError):
                    result, error = self._ask((Path.cwd(), function, arguments))
                    break
            else:
                raise InputError("the OpenDSS engine crashed on this script; look for a malformed value")
        if error:
            raise error
        return result

    def _ask(self, request: object) -> Any:
        self._running = self._running or _started()
        _, pipe = self._running
        try:
            pipe.send(request)
            return pipe.recv()
        except BaseException:  # after an interrupt, too: its answer must not go to the next caller
            self._stop()
            raise

    def _stop(self) -> None:
        if self._running and self._owner == os.getpid():
            (child, pipe), self._running = self._running, None
            child.kill()
            child.wait()
            pipe.close()


@cache
def _process_of(owner: int) -> _Process:
    """A fork gets one of its own."""
    return _Process()


def _started() -> tuple[subprocess.Popen[bytes], Connection]:
    ours, theirs = Pipe()
    with theirs:
        child = subprocess.Popen(
            [sys.executable, "-c", _START, str(theirs.fileno()), *map(os.path.abspath, sys.path)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            start_new_session=True,  # Ctrl-C is for the caller
        )
    return child, ours


def serve(descriptor: int) -> None:
    with Connection(descriptor) as pipe, suppress(EOFError, ConnectionError):
        while pipe.poll(_IDLE_S):
            folder, function, arguments = pipe.recv()
            try:
                os.chdir(folder)
                # This protocol keeps read-only arrays so.
                pipe.send_bytes(pickle.dumps((function(*arguments), None), protocol=5))
            except Exception as error:
                if not isinstance(error, InputError):
                    error.add_note(traceback.format_exc())
                pipe.send((None, error))

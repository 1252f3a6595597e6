"""Compiles the numerical kernels with Numba, and keeps the machine code on disk."""

import logging
import multiprocessing
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

_log = logging.getLogger(__name__)
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning: checks rely on them.
# Kernels keep the interpreter lock: each is short, and winning it back from a busy thread takes longer.
_SETTINGS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


class _Notice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once. Numba does not send this event for a kernel that it finds in its cache."""

    def __init__(self) -> None:
        self._given = False

    def on_start(self, compiling: Any) -> None:
        dispatcher = compiling.data["dispatcher"]
        ours = dispatcher.py_func.__module__.startswith("gridwatch.")
        if self._given or not ours or multiprocessing.parent_process():  # a pool's workers would all say it
            return
        self._given = True
        if dispatcher.stats.cache_path:
            _log.info("compiling the numerical kernels, which takes some seconds; later runs reuse them")
        else:
            _log.warning(
                "compiling the numerical kernels; set NUMBA_CACHE_DIR to a folder that can keep them"
            )

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: _Function) -> _Function:
    """Numba renews a cached kernel only when its own file changes, so kernels call none in other files."""
    try:
        return cast(_Function, njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:  # no writable place for the cache
        return cast(_Function, njit(**_SETTINGS)(function))

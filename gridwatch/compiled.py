"""Compiles the numerical kernels with Numba, and keeps the machine code on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning: checks rely on them.
# Kernels keep the interpreter lock: each is short, and winning it back from a busy thread takes longer.
_SETTINGS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: _Function) -> _Function:
    """Numba renews a cached kernel only when its own file changes, so kernels call none in other files."""
    try:
        return cast(_Function, njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:  # no writable place for the cache
        return cast(_Function, njit(**_SETTINGS)(function))

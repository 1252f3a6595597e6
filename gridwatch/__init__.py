"""Proven bounds on a power grid's voltages and flows under forecast uncertainty.

The names in `__all__` are the whole public Python surface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridwatch.api import bound
    from gridwatch.errors import InputError
    from gridwatch.formats.load import load_network
    from gridwatch.tables.injections import read_injections

__all__ = ["InputError", "bound", "load_network", "read_injections"]

# Imported on first use, so that `gridwatch --help` does not wait for NumPy.
_HOMES = {
    "InputError": "errors",
    "bound": "api",
    "load_network": "formats.load",
    "read_injections": "tables.injections",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gridwatch' has no attribute {name!r}")
    return getattr(import_module(f"gridwatch.{_HOMES[name]}"), name)

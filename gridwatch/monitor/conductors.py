"""On three phases a branch is one conductor, but telemetry may name the whole line or transformer."""

from collections.abc import Mapping
from typing import TypeVar

from gridwatch.feeds.readings import SETTINGS
from gridwatch.network.model import Network

_Value = TypeVar("_Value")


def by_conductor(network: Network, name: str, values: Mapping[str, _Value]) -> dict[str, dict[str, _Value]]:
    """`closed` is for each conductor of the name, and a tap's keys are for the one that stands for the tap.

    A flow is that of one conductor, so under a name for several it stays under that name.
    """
    conductors = [network.branches.ids[row] for row in network.branches.rows_of(name)]
    found: dict[str, dict[str, _Value]] = {} if values else {conductor: {} for conductor in conductors}
    for key, value in values.items():
        if key != "closed" and key in SETTINGS:
            takers = [network.tap_branch(name)]
        else:
            takers = conductors if key == "closed" or len(conductors) == 1 else [name]
        for taker in takers:
            found.setdefault(taker, {})[key] = value
    return found

"""A starting point for Newton's method."""

from collections.abc import Mapping
from dataclasses import dataclass

from gridwatch.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Start:
    """Held by bus rather than by node, so that it outlives a change of topology."""

    vm: Floats  # NaN at a bus that had no supply
    va: Floats
    regimes: Mapping[type, Ints]  # by kind of device

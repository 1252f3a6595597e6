"""Where the buses are and how long the lines are, as far as the file tells. No power flow depends on it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

Point = tuple[float, float]  # east and north, in degrees or in any one unit of length

_FARTHEST = 1e12


@dataclass(frozen=True, eq=False)
class Geography:
    points: Mapping[str, Point] = field(default_factory=dict)  # by bus; on three phases, by whole bus
    lengths_km: Mapping[str, float] = field(default_factory=dict)  # by branch


def point_of(east: object, north: object) -> Point | None:
    """None unless both are numbers. A bad coordinate is no reason to leave a grid unwatched."""
    try:
        point = float(str(east)), float(str(north))
    except ValueError:
        return None
    return point if math.hypot(*point) < _FARTHEST else None

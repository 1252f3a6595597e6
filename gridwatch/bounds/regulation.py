"""What the tap changers and switched shunts can do over the set, for those who read a result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gridwatch.powerflow.devices.band import Rests


@dataclass(frozen=True)
class Travel:
    """Positions are the file's own numbers, for the first of the elements."""

    kind: Literal["tap_changer", "switched_shunt"]
    elements: tuple[str, ...]
    bus: str
    nominal: int
    lowest: int
    highest: int
    ends: tuple[int, ...]  # the end positions that it can reach, where the voltage may leave the band
    may_hunt: bool
    on_or_off: bool = False  # then it is always at an end, which is no news

    @property
    def warnings(self) -> tuple[str, ...]:
        noun = "tap changer of" if self.kind == "tap_changer" else "switched shunt"
        name = f"the {noun} {', '.join(self.elements)}"
        ends = f"end position{'s' * (len(self.ends) > 1)} {' and '.join(map(str, self.ends))}"
        at_end = f"{name} can reach its {ends}, and then no longer holds bus {self.bus} in its band"
        hunts = f"{name} may hunt: it may find no position that keeps bus {self.bus} in its band"
        return (at_end,) * bool(self.ends and not self.on_or_off) + (hunts,) * self.may_hunt


def travel_of(
    ladders: Sequence[tuple[bool, tuple[str, ...], str, list[int]]],
    points: Sequence[Any],
    rests: Sequence[Rests],
) -> tuple[Travel, ...]:
    """From what the bounds of each part of the set allow, and what the solutions found in it did.

    Each ladder says whether it is a shunt's, and has the elements, the bus and the positions by rung.
    The first of the points is the forecast's.
    """
    rungs = np.vstack([*(point.rungs for point in points), *(each.rungs for each in rests)])
    hunts = np.any([*(point.hunting for point in points), *(each.hunts for each in rests)], axis=0)
    found = []
    for j, (is_shunt, elements, bus, positions) in enumerate(ladders):
        first, last = rungs[:, j].min(), rungs[:, j].max()
        ends = sorted(positions[rung] for rung in (0, len(positions) - 1) if first <= rung <= last)
        reach = positions[first : last + 1]
        found.append(
            Travel(
                "switched_shunt" if is_shunt else "tap_changer", elements, bus, positions[points[0].rungs[j]],
                min(reach), max(reach), tuple(ends), bool(hunts[j]), is_shunt and len(positions) == 2,
            )
        )  # fmt: skip
    return tuple(found)

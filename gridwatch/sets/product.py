"""Two sets side by side, over inputs that do not depend on each other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gridwatch.arrays import Floats
from gridwatch.sets.sets import InputSet, Parallelotope


def side_by_side(first: InputSet, second: Parallelotope) -> InputSet:
    if not len(second.centre):
        return first
    if isinstance(first, Parallelotope):
        return _joined(first, second)
    return Product(np.concatenate([first.centre, second.centre]), first, second)


def _joined(first: Parallelotope, second: Parallelotope) -> Parallelotope:
    centre = np.concatenate([first.centre, second.centre])
    if first.is_box and second.is_box:
        return Parallelotope(centre, np.concatenate([first.generators, second.generators]))
    return Parallelotope(centre, block_diag(first.matrix, second.matrix))


@dataclass(frozen=True, eq=False)
class Product(InputSet):
    centre: Floats
    first: InputSet
    second: Parallelotope

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_empty", self.first.is_empty)

    @cached_property
    def _cut(self) -> int:
        return len(self.first.centre)

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        below, above = self.first.spread(rows[:, : self._cut])
        more_below, more_above = self.second.spread(rows[:, self._cut :])
        return below + more_below, above + more_above

    def extreme(self, row: Floats) -> Floats | None:
        point = self.first.extreme(row[: self._cut])
        return None if point is None else np.concatenate([point, self.second.extreme(row[self._cut :])])

    def contains(self, point: Floats) -> bool:
        return self.first.contains(point[: self._cut]) and self.second.contains(point[self._cut :])

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        first = self.first.sample(rng, count)
        return np.hstack([first, self.second.sample(rng, len(first))])

    def outline(self) -> Parallelotope:
        return _joined(self.first.outline(), self.second)

    def within(self, part: Parallelotope) -> InputSet:
        cut, axes = self._cut, self.first.outline().axes
        if part.is_box:
            first, second = part.generators[:cut], part.generators[cut:]
        else:
            first, second = part.generators[:cut, :axes], part.generators[cut:, axes:]
        share = self.first.within(Parallelotope(part.centre[:cut], first))
        return side_by_side(share, Parallelotope(part.centre[cut:], second))

    def limits(self) -> tuple[Floats, Floats]:
        lower, upper = np.hstack([self.first.limits(), self.second.limits()])
        return lower, upper

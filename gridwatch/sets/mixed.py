"""A set in which some inputs move together and each of the others has a range of its own."""

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.sets.product import side_by_side
from gridwatch.sets.sets import InputSet, Parallelotope


def with_ranges(joint: InputSet, members: Bools, lower: Floats, upper: Floats) -> InputSet:
    """The box from `lower` to `upper`, but for the `members`, which lie in `joint`."""
    whole = side_by_side(joint, Parallelotope.box(lower[~members], upper[~members]))
    order = np.argsort(~members, kind="stable")
    return whole if np.array_equal(order, np.arange(len(order))) else Reordered(whole, order)


class Reordered(InputSet):
    """Input `order[k]` is input k of `inner`."""

    def __init__(self, inner: InputSet, order: Ints) -> None:
        self.inner, self._order, self._back = inner, order, np.argsort(order)
        self.centre = inner.centre[self._back]
        self.is_empty = inner.is_empty

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        return self.inner.spread(rows[:, self._order])

    def extreme(self, row: Floats) -> Floats | None:
        point = self.inner.extreme(row[self._order])
        return None if point is None else point[self._back]

    def contains(self, point: Floats) -> bool:
        return self.inner.contains(point[self._order])

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.inner.sample(rng, count)[:, self._back]

    def outline(self) -> Parallelotope:
        return _permuted(self.inner.outline(), self._back)

    def within(self, part: Parallelotope) -> InputSet:
        return Reordered(self.inner.within(_permuted(part, self._order)), self._order)

    def limits(self) -> tuple[Floats, Floats]:
        lower, upper = self.inner.limits()
        return lower[self._back], upper[self._back]


def _permuted(part: Parallelotope, order: Ints) -> Parallelotope:
    return Parallelotope(part.centre[order], part.generators[order])

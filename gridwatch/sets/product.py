"""Two sets side by side, over inputs that do not depend on each other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.sets.convex import InputSet, Zonotope


def side_by_side(first: InputSet, second: Zonotope) -> InputSet:
    if not len(second.centre):
        return first
    if isinstance(first, Zonotope):
        return _joined(first, second)
    return Product(np.concatenate([first.centre, second.centre]), first, second)


def _joined(first: Zonotope, second: Zonotope) -> Zonotope:
    centre = np.concatenate([first.centre, second.centre])
    if first.is_box and second.is_box:
        return Zonotope(centre, np.concatenate([first.axes, second.axes]))
    return Zonotope(centre, block_diag(first.matrix, second.matrix))


@dataclass(frozen=True, eq=False)
class Product(InputSet):
    centre: Floats
    first: InputSet
    second: Zonotope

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

    def outline(self) -> Zonotope:
        return _joined(self.first.outline(), self.second)

    def within(self, part: Zonotope) -> InputSet:
        cut, axes = self._cut, self.first.outline().axis_count
        if part.is_box:
            first, second = part.axes[:cut], part.axes[cut:]
        else:
            first, second = part.axes[:cut, :axes], part.axes[cut:, axes:]
        share = self.first.within(Zonotope(part.centre[:cut], first))
        return side_by_side(share, Zonotope(part.centre[cut:], second))

    def limits(self) -> tuple[Floats, Floats]:
        lower, upper = np.hstack([self.first.limits(), self.second.limits()])
        return lower, upper


def with_ranges(joint: InputSet, members: Bools, lower: Floats, upper: Floats) -> InputSet:
    """The box from `lower` to `upper`, but for the `members`, which lie in `joint`."""
    whole = side_by_side(joint, Zonotope.box(lower[~members], upper[~members]))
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

    def outline(self) -> Zonotope:
        return _permuted(self.inner.outline(), self._back)

    def within(self, part: Zonotope) -> InputSet:
        return Reordered(self.inner.within(_permuted(part, self._order)), self._order)

    def limits(self) -> tuple[Floats, Floats]:
        lower, upper = self.inner.limits()
        return lower[self._back], upper[self._back]


def _permuted(part: Zonotope, order: Ints) -> Zonotope:
    return Zonotope(part.centre[order], part.axes[order])

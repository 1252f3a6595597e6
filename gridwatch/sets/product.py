"""Two sets over inputs that do not depend on each other."""

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import block_diag as sparse_blocks
from scipy.sparse import csc_array, eye_array

from gridwatch.arrays import Bools, Floats
from gridwatch.sets.convex import InputSet, MemberBox, Zonotope


def side_by_side(first: InputSet, second: Zonotope) -> InputSet:
    return _product(first, second, np.repeat([True, False], [len(first.centre), len(second.centre)]))


def with_ranges(joint: InputSet, members: Bools, lower: Floats, upper: Floats) -> InputSet:
    """The box from `lower` to `upper`, but for the `members`, which lie in `joint`."""
    return _product(joint, Zonotope.box(lower[~members], upper[~members]), members)


def _product(first: InputSet, second: Zonotope, members: Bools) -> InputSet:
    if members.all():
        return first
    both = Product(first, second, members)
    return both.outline() if isinstance(first, Zonotope) else both


class Product(InputSet):
    """The inputs that are `members` lie in `first`, and the others in `second`."""

    def __init__(self, first: InputSet, second: Zonotope, members: Bools) -> None:
        self.first, self.second, self.members, self.is_empty = first, second, members, first.is_empty
        self.worth_splitting = first.worth_splitting
        self._places = np.argsort(np.argsort(~members, kind="stable"))
        self.in_order = bool(members[: len(first.centre)].all())  # the members come first
        self.centre = self._merged(first.centre, second.centre)

    def _merged(self, first: Floats, second: Floats) -> Floats:
        return np.concatenate([first, second], axis=-1)[..., self._places]

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        below, above = self.first.spread(rows[:, self.members])
        more_below, more_above = self.second.spread(rows[:, ~self.members])
        return below + more_below, above + more_above

    def member_box(self) -> MemberBox | None:
        box = self.first.member_box() if self.in_order else None
        if box is None:
            return None
        inputs = sparse_blocks([box.inputs, eye_array(len(self.second.centre))])
        return MemberBox(csc_array(inputs), np.hstack([box.ends, self.second.limits()]))

    def correlated(self) -> InputSet | None:
        return self.first.correlated() if self.in_order else None

    def extreme(self, row: Floats) -> Floats | None:
        point = self.first.extreme(row[self.members])
        return None if point is None else self._merged(point, self.second.extreme(row[~self.members]))

    def contains(self, point: Floats) -> bool:
        return self.first.contains(point[self.members]) and self.second.contains(point[~self.members])

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        first = self.first.sample(rng, count)
        return self._merged(first, self.second.sample(rng, len(first)))

    def outline(self) -> Zonotope:
        first, second = self.first.outline(), self.second
        centre = self._merged(first.centre, second.centre)
        if first.is_box and second.is_box:
            return Zonotope(centre, self._merged(first.axes, second.axes))
        return Zonotope(centre, block_diag(first.matrix, second.matrix)[self._places])

    def within(self, part: Zonotope) -> InputSet:
        members, count = self.members, self.first.outline().axis_count
        first, second = part.axes[members], part.axes[~members]
        if not part.is_box:
            first, second = first[:, :count], second[:, count:]
        share = self.first.within(Zonotope(part.centre[members], first))
        return _product(share, Zonotope(part.centre[~members], second), members)

    def limits(self) -> tuple[Floats, Floats]:
        lower, upper = self._merged(np.array(self.first.limits()), np.array(self.second.limits()))
        return lower, upper

"""Groups: totals that lie in some set, each shared among members that may depart from their shares.

A member's value is share·total + departure. Departures are bounded and add up to nothing, and each value
stays in its own range. The inputs of the totals' set come first, then each group's departures.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, eye_array

from gridwatch.arrays import Floats
from gridwatch.sets.convex import TOLERANCE, InputSet, MemberBox, Zonotope
from gridwatch.sets.knapsack import filled, lines_above, room_at
from gridwatch.sets.product import Product


@dataclass(frozen=True, eq=False)
class Members:
    """Of one group. Ranges have two rows, low and high."""

    total: int  # the position of their total among the inputs
    shares: Floats  # they add up to 1
    departures: Floats
    values: Floats  # may be infinite

    @cached_property
    def table(self) -> Floats:
        return np.vstack([self.shares, self.departures, self.values])

    def room(self, total: float) -> Floats:
        """The range of each departure by itself, at this total."""
        return room_at(self.table, float(total))

    def can_make(self, total: float) -> bool:
        (low, high), slack = self.room(total), 1e-12 * (1 + abs(total))
        return bool(np.all(low <= high + slack) and low.sum() <= slack and high.sum() >= -slack)

    def near(self, total: float, wanted: Floats | float = 0.0) -> Floats:
        """Departures at this total, as wanted but for what it takes to make them possible."""
        low, high = self.room(total)
        found = np.clip(wanted, low, high)
        room = high - found if found.sum() < 0 else found - low
        return np.asarray(found - found.sum() * room / (room.sum() or 1))

    def extreme(self, total: float, row: Floats) -> Floats:
        """A continuous knapsack: those that count most are filled first."""
        return filled(np.ascontiguousarray(row), self.room(total))

    def able_to_make(self, totals: tuple[float, float], sizes: Floats) -> "Members":
        """With the least further departures, in proportion to `sizes`, that can make these totals."""

        def widened(fraction: float) -> "Members":
            return replace(self, departures=self.departures + fraction * np.stack([-sizes, sizes]))

        if all(map(self.can_make, totals)):
            return self
        too_little, enough = -40.0, 40.0  # powers of two
        for _ in range(40):
            middle = (too_little + enough) / 2
            fits = all(map(widened(2**middle).can_make, totals))
            too_little, enough = (too_little, middle) if fits else (middle, enough)
        return widened(2**enough)


class Grouped(InputSet):
    """`spread` is exact where the totals lie in a box, and each `extreme` is a point of the set."""

    def __init__(self, totals: InputSet, groups: tuple[Members, ...]) -> None:
        self.totals, self.groups, self.is_empty = totals, groups, totals.is_empty
        self._count = len(totals.centre)
        ends = self._count + np.cumsum([len(group.shares) for group in groups])
        self._runs = [slice(end - len(group.shares), end) for group, end in zip(groups, ends, strict=True)]
        self.centre = self.evenly(totals.centre)

    def evenly(self, totals: Floats) -> Floats:
        """These totals, with the members as near their shares as they can be."""
        return np.concatenate([totals, *(group.near(totals[group.total]) for group in self.groups)])

    def _each(self) -> Iterator[tuple[Members, slice]]:
        return zip(self.groups, self._runs, strict=True)

    @cached_property
    def _ends(self) -> Floats:
        return np.array(self.totals.limits())

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        return -self.rise(-rows), self.rise(rows)

    def rise(self, rows: Floats) -> Floats:
        """Correlated totals may not all reach their best, so the lines at their centre are tried too."""
        centre, reach = self.totals.centre, np.full(len(rows), np.inf)
        for ends in (self._ends, np.stack([centre, centre])) if self.correlated() else (self._ends,):
            tilted, heights, _ = self._lines(rows, ends)
            reach = np.minimum(reach, heights + tilted @ centre + self.totals.rise(tilted))
        return np.asarray(reach - rows @ self.centre + 1e-14 * (np.abs(rows) @ self._magnitudes))

    def correlated(self) -> InputSet | None:
        return None if isinstance(self.totals, Zonotope) and self.totals.is_box else self.totals

    def member_box(self) -> MemberBox:
        return self._member_box

    @cached_property
    def _member_box(self) -> MemberBox:
        size, ends = len(self.centre), [self._ends]
        for group in self.groups:
            even = np.sort(np.outer(self._ends[:, group.total], group.shares), axis=0)
            ends.append(np.clip(even + group.departures, *group.values))
        totals = np.concatenate([np.full(len(group.shares), group.total) for group in self.groups])
        shares = np.concatenate([group.shares for group in self.groups])
        taken = csc_array((shares, (np.arange(self._count, size), totals)), (size, size))
        return MemberBox(csc_array(eye_array(size) - taken), np.hstack(ends))

    @cached_property
    def _magnitudes(self) -> Floats:
        return np.asarray(np.abs(self.limits()).max(axis=0))

    def _lines(self, rows: Floats, ends: Floats) -> tuple[Floats, Floats, Floats]:
        """Rows over the totals alone, and heights, that lie above these rows; and each group's best total."""
        tilted, heights = rows[:, : self._count].copy(), np.zeros(len(rows))
        best = np.empty((len(self.groups), len(rows)))
        for number, (group, run) in enumerate(self._each()):
            own, (low, high) = rows[:, group.total].copy(), ends[:, group.total]
            height, slope, best[number] = lines_above(
                np.ascontiguousarray(rows[:, run]), own, group.table, low, high
            )
            heights += height
            tilted[:, group.total] += slope
        return tilted, heights, best

    def extreme(self, row: Floats) -> Floats | None:
        tilted, _, best = self._lines(row[None], self._ends)
        totals = self.totals.extreme(tilted[0])
        if totals is None:
            return None
        peak = totals.copy()  # a total whose best lies inside its range has no tilt left to lead it there
        peak[[group.total for group in self.groups]] = best[:, 0]
        choices = [peak] if self.totals.contains(peak) else [totals, self.totals.extreme(row[: self._count])]
        points = [
            np.concatenate([at, *(group.extreme(at[group.total], row[run]) for group, run in self._each())])
            for at in choices
            if at is not None and self._can_make(at)
        ]
        return max(points, key=lambda point: float(row @ point), default=None)

    def _can_make(self, totals: Floats) -> bool:
        return all(group.can_make(totals[group.total]) for group in self.groups)

    def contains(self, point: Floats) -> bool:
        for group, run in self._each():
            (low, high), slack = group.room(point[group.total]), TOLERANCE * (1 + abs(point[group.total]))
            if abs(point[run].sum()) > slack or np.any(
                (point[run] < low - slack) | (point[run] > high + slack)
            ):
                return False
        return self.totals.contains(point[: self._count])

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Not uniform."""
        points = []
        for totals in filter(self._can_make, self.totals.sample(rng, count)):
            drawn = (g.near(totals[g.total], rng.uniform(*g.departures)) for g in self.groups)
            points.append(np.concatenate([totals, *drawn]))
        return np.reshape(points, (len(points), len(self.centre)))

    @cached_property
    def _outer(self) -> Product:
        ranges = []
        for group in self.groups:
            rooms = np.array([group.room(total) for total in self._ends[:, group.total]])
            ranges.append([rooms[:, 0].min(axis=0), rooms[:, 1].max(axis=0)])
        return Product(
            self.totals, Zonotope.box(*np.hstack(ranges)), np.arange(len(self.centre)) < self._count
        )

    def outline(self) -> Zonotope:
        return self._outer.outline()

    def limits(self) -> tuple[Floats, Floats]:
        return self._outer.limits()

    def within(self, part: Zonotope) -> InputSet:
        axes, ends = part.axes[: self._count], np.array(part.limits())
        axes = axes if part.is_box else axes[:, : self.totals.outline().axis_count]
        groups = tuple(replace(group, departures=ends[:, run]) for group, run in self._each())
        return Grouped(self.totals.within(Zonotope(part.centre[: self._count], axes)), groups)

"""What a set of inputs becomes when plants are capped: the points min(w, caps)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.sets.convex import InputSet, Zonotope


def capped(region: InputSet, caps: Floats) -> InputSet:
    """`caps` is +inf where there is none."""
    if np.isinf(caps).all():
        return region
    if isinstance(region, Zonotope) and region.is_box:
        return Zonotope.box(*np.minimum(region.limits(), caps))
    return Capped(np.minimum(region.centre, caps), region, caps)


@dataclass(frozen=True, eq=False)
class Capped(InputSet):
    """For correlated inputs. This is more than the set's part below the caps: a point above one cap is
    not removed but moved, and keeps its other inputs. The result need not be convex; bounds hold its hull.
    """

    centre: Floats
    whole: InputSet
    caps: Floats

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        return self.whole.limits()

    def limits(self) -> tuple[Floats, Floats]:
        lower, upper = self._ends
        return np.minimum(lower, self.caps), np.minimum(upper, self.caps)

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        return -self.rise(-rows), self.rise(rows)

    def rise(self, rows: Floats) -> Floats:
        """min(w, cap) lies above its chord, and below both w and the cap. Each choice is linear in w."""
        (lower, upper), (bottom, top) = self._ends, self.limits()
        rising, falling = np.maximum(rows, 0), np.minimum(rows, 0)
        chord = np.divide(top - bottom, upper - lower, out=np.ones(len(top)), where=upper > lower)
        fixed = falling @ (bottom - chord * lower)
        highest = rising @ top + falling @ bottom
        every, deep = top < upper, top < self.whole.centre
        for held in (every,) if np.array_equal(every, deep) else (every, deep):
            linear = rising * ~held + falling * chord
            reach = linear @ self.whole.centre + self.whole.rise(linear)
            highest = np.minimum(highest, reach + fixed + rising @ (top * held))
        return np.asarray(highest - rows @ self.centre)

    def extreme(self, row: Floats) -> Floats | None:
        pinned = (row > 0) & (self.caps < self.whole.centre)
        found = [self.whole.extreme(direction) for direction in (row, row * ~pinned)]
        points = [np.minimum(point, self.caps) for point in found if point is not None]
        return max(points, key=lambda point: float(row @ point), default=None)

    def contains(self, point: Floats) -> bool:
        """It may say no to a point at a cap that belongs, never yes to one that does not."""
        raised = np.where(point >= self.caps, np.maximum(point, self.whole.centre), point)
        return bool(np.all(point <= self.caps)) and (
            self.whole.contains(point) or self.whole.contains(raised)
        )

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return np.minimum(self.whole.sample(rng, count), self.caps)

    def outline(self) -> Zonotope:
        return Zonotope.box(*self.limits())

    def within(self, part: Zonotope) -> InputSet:
        """The whole part: it holds the set's share of it, and that is all that a proof needs."""
        return part

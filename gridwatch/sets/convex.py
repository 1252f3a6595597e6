"""Sets of input vectors w, and the few things that a bounding method may ask of one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from gridwatch.arrays import Floats

TOLERANCE = 1e-9  # how far outside a set a point may lie, through rounding, and still count as in it


class MemberBox(NamedTuple):
    """It holds a set with groups: the inputs are inputs·v, where v has each member's own value."""

    inputs: "csc_array[np.float64]"
    ends: Floats  # of v: a row of low ones, and one of high

    def values_at(self, point: Floats) -> Floats:
        """Its v. The matrix is 1 − S with S² = 0, so its inverse is 1 + S."""
        return np.asarray(2 * point - self.inputs @ point)


class InputSet(ABC):
    """A closed, bounded, convex set. It may be flat."""

    centre: Floats  # the point to linearise at
    is_empty: bool = False  # a slice of a set can miss it
    worth_splitting: bool = True  # not if all that is known of a part is far larger than the whole

    @abstractmethod
    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        """For each row c, bounds below and above c·(w − centre). They may be loose, never too narrow."""

    @abstractmethod
    def extreme(self, row: Floats) -> Floats | None:
        """A point of the set that makes row·w as large as can be found. None if it finds no point."""

    @abstractmethod
    def contains(self, point: Floats) -> bool: ...

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Random points of the set, one to a row."""

    @abstractmethod
    def outline(self) -> "Zonotope":
        """A zonotope that holds the set. Splitting cuts along its axes."""

    @abstractmethod
    def within(self, part: "Zonotope") -> "InputSet":
        """The set's share of `part`, which is a slice of its outline."""

    def rise(self, rows: Floats) -> Floats:
        """The upper half of `spread`, which some sets have for half the work."""
        return self.spread(rows)[1]

    def member_box(self) -> MemberBox | None:
        """None for a set that has no groups."""
        return None

    def correlated(self) -> "InputSet | None":
        """The set of the leading inputs of one with groups, if it is no box."""
        return None

    def radius(self, rows: Floats) -> Floats:
        return np.asarray(np.abs(self.spread(rows)).max(axis=0))

    def limits(self) -> tuple[Floats, Floats]:
        """Bounds on each input by itself."""
        below, above = self.spread(np.eye(len(self.centre)))
        return self.centre + below, self.centre + above


@dataclass(frozen=True, eq=False)
class Zonotope(InputSet):
    """w = centre + G·α with |α| ≤ 1. The axes, G's columns, may be dependent. A vector is a diagonal G."""

    centre: Floats
    axes: Floats

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> "Zonotope":
        return cls((lower + upper) / 2, (upper - lower) / 2)

    @property
    def is_box(self) -> bool:
        return self.axes.ndim == 1

    @property
    def axis_count(self) -> int:
        return int(self.axes.shape[-1])

    @cached_property
    def matrix(self) -> Floats:
        return np.diag(self.axes) if self.is_box else self.axes

    def per_axis(self, rows: Floats) -> Floats:
        """rows·G: how much each axis moves each row."""
        return rows * self.axes if self.is_box else rows @ self.axes

    def at(self, alpha: Floats) -> Floats:
        return self.centre + (alpha * self.axes if self.is_box else alpha @ self.axes.T)

    def slice(self, lower: Floats, upper: Floats) -> "Zonotope":
        """The part with lower ≤ α ≤ upper."""
        return Zonotope(self.at((lower + upper) / 2), self.axes * (upper - lower) / 2)

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        reach = np.abs(rows) @ np.abs(self.axes) if self.is_box else np.abs(rows @ self.axes).sum(axis=1)
        return -reach, reach

    def extreme(self, row: Floats) -> Floats:
        return self.at(np.sign(self.per_axis(row)))

    def contains(self, point: Floats) -> bool:
        offset = point - self.centre
        slack = TOLERANCE * (1 + np.abs(point))
        if self.is_box or not self.axis_count:
            return bool(np.all(np.abs(offset) <= (np.abs(self.axes) if self.is_box else 0) + slack))
        from scipy.optimize import lsq_linear

        alpha = lsq_linear(self.axes, offset, bounds=(-1, 1), method="bvls", tol=1e-14).x
        return bool(np.all(np.abs(self.axes @ alpha - offset) <= slack))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.at(rng.uniform(-1, 1, (count, self.axis_count)))

    def outline(self) -> "Zonotope":
        return self

    def within(self, part: "Zonotope") -> InputSet:
        return part

    def limits(self) -> tuple[Floats, Floats]:
        reach = np.abs(self.axes) if self.is_box else np.abs(self.axes).sum(axis=1)
        return self.centre - reach, self.centre + reach

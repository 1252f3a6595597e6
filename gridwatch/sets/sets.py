"""Sets of input vectors w, and the few things that a bounding method may ask of one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Floats

_ROUNDING = 1e-9


class InputSet(ABC):
    """A closed, bounded, convex set. It may be flat."""

    centre: Floats  # the point to linearise at
    is_empty: bool = False  # a slice of a set can miss it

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
    def outline(self) -> "Parallelotope":
        """A parallelotope that holds the set. Splitting cuts along its generators."""

    @abstractmethod
    def within(self, part: "Parallelotope") -> "InputSet":
        """The set's share of `part`, which is a slice of its outline."""

    def limits(self) -> tuple[Floats, Floats]:
        """Bounds on each input by itself."""
        below, above = self.spread(np.eye(len(self.centre)))
        return self.centre + below, self.centre + above


@dataclass(frozen=True, eq=False)
class Parallelotope(InputSet):
    """w = centre + G·α with |α| ≤ 1. G may have dependent columns; a vector stands for a diagonal G."""

    centre: Floats
    generators: Floats

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> "Parallelotope":
        return cls((lower + upper) / 2, (upper - lower) / 2)

    @property
    def is_box(self) -> bool:
        return self.generators.ndim == 1

    @property
    def axes(self) -> int:
        return int(self.generators.shape[-1])

    @cached_property
    def matrix(self) -> Floats:
        return np.diag(self.generators) if self.is_box else self.generators

    def per_axis(self, rows: Floats) -> Floats:
        """rows·G: how much each axis moves each row."""
        return rows * self.generators if self.is_box else rows @ self.generators

    def at(self, alpha: Floats) -> Floats:
        return self.centre + (alpha * self.generators if self.is_box else alpha @ self.generators.T)

    def slice(self, lower: Floats, upper: Floats) -> "Parallelotope":
        """The part with lower ≤ α ≤ upper."""
        return Parallelotope(self.at((lower + upper) / 2), self.generators * (upper - lower) / 2)

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        if self.is_box:
            reach = np.abs(rows) @ np.abs(self.generators)
        else:
            reach = np.abs(rows @ self.generators).sum(axis=1)
        return -reach, reach

    def extreme(self, row: Floats) -> Floats:
        return self.at(np.sign(self.per_axis(row)))

    def contains(self, point: Floats) -> bool:
        offset = point - self.centre
        slack = _ROUNDING * (1 + np.abs(point))
        if self.is_box or not self.axes:
            return bool(np.all(np.abs(offset) <= np.abs(self.matrix).sum(axis=1) + slack))
        from scipy.optimize import lsq_linear

        alpha = lsq_linear(self.generators, offset, bounds=(-1, 1), method="bvls", tol=1e-14).x
        return bool(np.all(np.abs(self.generators @ alpha - offset) <= slack))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.at(rng.uniform(-1, 1, (count, self.axes)))

    def outline(self) -> "Parallelotope":
        return self

    def within(self, part: "Parallelotope") -> InputSet:
        return part

    def limits(self) -> tuple[Floats, Floats]:
        reach = np.abs(self.generators) if self.is_box else np.abs(self.generators).sum(axis=1)
        return self.centre - reach, self.centre + reach


@dataclass(frozen=True, eq=False)
class Ellipsoid(InputSet):
    """w = centre + F·u with ‖u‖ ≤ 1, so its shape is Ψ = F·Fᵀ."""

    centre: Floats
    factor: Floats

    @classmethod
    def from_shape(cls, centre: Floats, shape: Floats) -> "Ellipsoid":
        values, vectors = np.linalg.eigh(shape)
        return cls(centre, vectors * np.sqrt(np.maximum(values, 0)))

    @property
    def shape(self) -> Floats:
        return self.factor @ self.factor.T

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        reach = np.linalg.norm(rows @ self.factor, axis=1)
        return -reach, reach

    def extreme(self, row: Floats) -> Floats:
        direction = row @ self.factor
        length = float(np.linalg.norm(direction))
        return self.centre + self.factor @ direction / length if length else self.centre

    def contains(self, point: Floats) -> bool:
        offset = point - self.centre
        u = np.linalg.lstsq(self.factor, offset)[0]
        in_span = np.all(np.abs(self.factor @ u - offset) <= _ROUNDING * (1 + np.abs(point)))
        return bool(in_span and u @ u <= 1 + _ROUNDING)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        axes = self.factor.shape[1]
        u = rng.standard_normal((count, axes))
        u *= rng.uniform(size=(count, 1)) ** (1 / max(axes, 1)) / np.linalg.norm(u, axis=1, keepdims=True)
        return self.centre + u @ self.factor.T

    def outline(self) -> Parallelotope:
        return Parallelotope(self.centre, np.linalg.norm(self.factor, axis=1))

    def within(self, part: Parallelotope) -> InputSet:
        from gridwatch.sets.intersection import Intersection

        return Intersection(part, self)

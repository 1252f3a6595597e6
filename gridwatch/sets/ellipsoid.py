"""An ellipsoid, and its intersection with a zonotope, which is also what a slice of either is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.sets.convex import TOLERANCE, InputSet, Zonotope
from gridwatch.sets.intersection_support import Axes, search

_SPREAD_ROUNDS = (7, 20)  # for many inputs and for few
_EXTREME_ROUNDS = 30
_BLOCK = 32_768  # numbers searched at a time, so that the work stays in the processor's cache
_ROUNDING = 1e-12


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
        in_span = np.all(np.abs(self.factor @ u - offset) <= TOLERANCE * (1 + np.abs(point)))
        return bool(in_span and u @ u <= 1 + TOLERANCE)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        axes = self.factor.shape[1]
        u = rng.standard_normal((count, axes))
        u *= rng.uniform(size=(count, 1)) ** (1 / max(axes, 1)) / np.linalg.norm(u, axis=1, keepdims=True)
        return self.centre + u @ self.factor.T

    def outline(self) -> Zonotope:
        return Zonotope(self.centre, np.linalg.norm(self.factor, axis=1))

    def within(self, part: Zonotope) -> InputSet:
        return Intersection(part, self)


@dataclass(frozen=True, eq=False)
class _Frame:
    """Coordinates x = (w − the ellipsoid's centre)·`into`ᵀ, in which the zonotope is a box."""

    into: Floats  # a vector stands for a diagonal
    back: Floats
    lower: Floats
    upper: Floats
    axes: Axes


class Intersection(InputSet):
    """Either part may be flat or off the other's centre, and they need not meet: see `is_empty`."""

    def __init__(self, zonotope: Zonotope, ellipsoid: Ellipsoid) -> None:
        self.zonotope, self.ellipsoid = zonotope, ellipsoid
        self._anchor, self.is_empty = self._meet()
        self.centre = zonotope.centre if self._anchor is None else self._middle(self._anchor)

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        if self.is_empty:
            return np.zeros(len(rows)), np.zeros(len(rows))
        both = np.concatenate([-rows, rows])
        block = max(64, _BLOCK // max(rows.shape[1], 1))
        reach = np.empty(len(both))
        for first in range(0, len(both), block):
            reach[first : first + block] = self._reach(both[first : first + block])
        reach = np.maximum(reach, 0)
        return -reach[: len(rows)], reach[len(rows) :]

    def extreme(self, row: Floats) -> Floats | None:
        if self._anchor is None:
            return None
        corner = self.zonotope.extreme(row)
        if self._in_ellipsoid(corner):
            return corner
        tip = self.ellipsoid.extreme(row)
        if self._in_zonotope(tip):
            return tip
        frame = self._frame
        found = search(_times(row[None], frame.back), frame.lower, frame.upper, frame.axes, _EXTREME_ROUNDS)
        alpha = _ratio(2 * found.in_box[0] - frame.lower - frame.upper, frame.upper - frame.lower)
        near = self.ellipsoid.centre + _times(found.in_ellipsoid, frame.back.T)[0]
        near = self.ellipsoid.centre + self.ellipsoid.factor @ self._whitened(near)
        inside = [self._pulled_in(point) for point in (self.zonotope.at(alpha.clip(-1, 1)), near)]
        return max([*inside, self.centre], key=lambda point: float(row @ point))

    def contains(self, point: Floats) -> bool:
        return self._in_ellipsoid(point) and self._in_zonotope(point)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Points of either part, drawn towards the centre until they lie in both. Not uniform."""
        if self._anchor is None:
            return np.zeros((0, len(self.centre)))
        points = self.ellipsoid.sample(rng, count)
        if self.zonotope.is_box:
            points = points.clip(*self.zonotope.limits())
        if not self._is_flat:
            points[1::2] = self.zonotope.sample(rng, count // 2)
        return np.array([self._pulled_in(point) for point in points]).reshape(count, len(self.centre))

    def outline(self) -> Zonotope:
        return self.zonotope

    def within(self, part: Zonotope) -> InputSet:
        return Intersection(part, self.ellipsoid)

    def limits(self) -> tuple[Floats, Floats]:
        lower, upper = self.zonotope.limits()
        middle, reach = self.ellipsoid.centre, self._reach_by_input
        return (middle - reach).clip(lower, upper), (middle + reach).clip(lower, upper)

    def _reach(self, rows: Floats) -> Floats:
        """At least the largest row·(w − centre): the best of three splits, each evaluated exactly."""
        frame = self._frame
        turned = _times(rows, frame.back)
        rounds = int(np.clip(300 // max(turned.shape[1], 1), *_SPREAD_ROUNDS))
        found = search(turned, frame.lower, frame.upper, frame.axes, rounds, np.float32)
        share = _times(found.share, frame.into)
        by_both = self._by_ellipsoid(share) + self._by_zonotope(rows - share)
        return np.fmin(by_both, np.minimum(self._by_ellipsoid(rows), self._by_zonotope(rows)))

    def _by_ellipsoid(self, rows: Floats) -> Floats:
        return _support(self.ellipsoid, rows, self.centre)

    def _by_zonotope(self, rows: Floats) -> Floats:
        return _support(self.zonotope, rows, self.centre)

    @cached_property
    def _reach_by_input(self) -> Floats:
        reach: Floats = np.linalg.norm(self.ellipsoid.factor, axis=1)
        return reach

    @cached_property
    def _frame(self) -> _Frame:
        part, factor = self.zonotope, self.ellipsoid.factor
        into: Floats
        back: Floats
        if part.is_box:
            into, back, half = np.ones(part.axis_count), np.ones(part.axis_count), np.abs(part.axes)
        else:
            into = np.asarray(np.linalg.pinv(part.axes), float)
            back, half = part.axes, np.ones(part.axis_count)
        factor = _times(factor.T, into.T).T
        middle = _times((part.centre - self.ellipsoid.centre)[None], into.T)[0]
        unit = np.linalg.norm(factor, axis=1)
        unit[unit == 0] = 1
        factor = factor / unit[:, None]
        lower, upper = (middle - half) / unit, (middle + half) / unit
        return _Frame((into.T / unit).T, back * unit, lower, upper, Axes.of(factor @ factor.T))

    @cached_property
    def _whitener(self) -> Floats:
        """F⁺, taken with F's rows at one length, so that inputs of very different sizes do no harm."""
        unit = np.where(self._reach_by_input > 0, self._reach_by_input, 1)
        factor = self.ellipsoid.factor / unit[:, None]
        if np.array_equal(factor, np.tril(factor)) and factor.shape == (len(unit),) * 2:
            pivots = np.abs(np.diag(factor))
            if pivots.min(initial=1) > 1e-3:  # a Cholesky factor, as learned sets have: no need for an SVD
                return np.asarray(np.linalg.inv(factor) / unit, float)
        return np.asarray(np.linalg.pinv(factor, rtol=1e-10) / unit, float)

    @cached_property
    def _is_flat(self) -> bool:
        """Whether the ellipsoid is flat in some direction other than an input that it holds still."""
        rank = np.einsum("ij,ji->", self.ellipsoid.factor, self._whitener)
        return bool(round(rank) < np.count_nonzero(self._reach_by_input))

    def _whitened(self, point: Floats) -> Floats:
        return self._whitener @ (point - self.ellipsoid.centre)

    def _in_ellipsoid(self, point: Floats) -> bool:
        u = self._whitened(point)
        astray = np.abs(self.ellipsoid.centre + self.ellipsoid.factor @ u - point)
        return bool(u @ u <= 1 + 1e-10 and np.all(astray <= 1e-10 * (1 + np.abs(point))))

    def _in_zonotope(self, point: Floats) -> bool:
        part = self.zonotope
        if not part.is_box:
            return part.contains(point)
        slack = _ROUNDING * (1 + np.abs(point))
        return bool(np.all(np.abs(point - part.centre) <= np.abs(part.axes) + slack))

    def _meet(self) -> tuple[Floats | None, bool]:
        """The zonotope's point nearest the ellipsoid's centre, if inside; and whether none can be."""
        part, ellipsoid = self.zonotope, self.ellipsoid
        if self._in_zonotope(ellipsoid.centre):
            return ellipsoid.centre, False
        if self._in_ellipsoid(part.centre):
            return part.centre, False
        from scipy.optimize import lsq_linear

        off_span = np.eye(len(part.centre)) - ellipsoid.factor @ self._whitener
        metric = np.vstack([self._whitener, off_span * 1e6 / (self._reach_by_input.max(initial=0) or 1)])
        point = part.centre
        if part.axis_count:
            wanted = metric @ (ellipsoid.centre - part.centre)
            point = part.at(lsq_linear(metric @ part.matrix, wanted, (-1, 1), "bvls").x.clip(-1, 1))
        if self.contains(point):
            return point, False
        # Only a plane that has the two on opposite sides counts as proof that they do not meet.
        normal = (metric.T @ (metric @ (point - ellipsoid.centre)))[None]
        gap = _support(ellipsoid, normal, point) + _support(part, -normal, point)
        return None, bool(gap[0] < -1e-9 * (np.abs(normal[0]) @ (1 + np.abs(point))))

    def _middle(self, anchor: Floats) -> Floats:
        """A point well inside both parts, as near the zonotope's centre as that allows."""
        depth = (1 + float(np.linalg.norm(self._whitened(anchor)))) / 2
        towards = self.zonotope.centre - anchor
        point = anchor + self._share_in_ellipsoid(anchor, towards, depth) * towards
        return point if self.contains(point) else anchor

    def _share_in_ellipsoid(self, start: Floats, step: Floats, radius: float = 1.0) -> float:
        """How much of the step can be taken from a point within that radius, without leaving it."""
        u, du = self._whitened(start), self._whitener @ step
        if du @ du == 0:
            return 1.0
        room = max(radius**2 - float(u @ u), 0.0)
        return float(np.clip((np.sqrt((u @ du) ** 2 + (du @ du) * room) - u @ du) / (du @ du), 0, 1))

    def _pulled_in(self, point: Floats) -> Floats:
        """The last point of the set on the way from the centre to this one."""
        step = point - self.centre
        share = self._share_in_ellipsoid(self.centre, step)
        part = self.zonotope
        if part.is_box:
            room = np.abs(part.axes) - np.sign(step) * (self.centre - part.centre)
            moving = np.abs(step) > _ROUNDING * (1 + np.abs(point))
            share = float((room[moving] / np.abs(step[moving])).min(initial=share))
        for back_off in (1, 0.999, 0.99, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2):
            inside = self.centre + share * back_off * step
            if self.contains(inside):
                return inside
        return self.centre


def _support(part: InputSet, rows: Floats, origin: Floats) -> Floats:
    """The largest row·(w − origin), rounded outwards."""
    shift, reach = rows @ (part.centre - origin), part.spread(rows)[1]
    return shift + reach + _ROUNDING * (np.abs(shift) + reach)


def _times(rows: Floats, matrix: Floats) -> Floats:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom == 0, 1, bottom)

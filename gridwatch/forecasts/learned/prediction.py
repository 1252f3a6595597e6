"""The learned sets of some intervals: a box and an ellipsoid for each."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.forecasts.learned.joint import Norm
from gridwatch.forecasts.learned.outcomes import Outcomes, PastErrors
from gridwatch.sets.convex import InputSet, Zonotope
from gridwatch.sets.ellipsoid import Ellipsoid, Intersection
from gridwatch.sets.intersection_support import Axes, search
from gridwatch.sets.product import with_ranges

_TOTAL_ROUNDS = 25
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Prediction:
    """Arrays are [interval, asset], in MW. An asset that is not learned has NaN for its range."""

    norm: Norm
    lower: Floats
    upper: Floats
    centre: Floats  # of the ellipsoid
    stretch: Floats  # the ellipsoid is w = centre + stretch·z, z·shape⁻¹·z ≤ 1; NaN for an asset not in it
    levels: Floats  # [interval, level]: the weights that each set was sized with
    forecast: Floats
    scale: Floats  # of the `past` errors
    past: PastErrors | None = None

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        arrays = (self.lower, self.upper, self.centre, self.stretch, self.levels, self.forecast, self.scale)
        lower, upper, centre, stretch, levels, forecast, scale = (array[rows] for array in arrays)
        return type(self)(self.norm, lower, upper, centre, stretch, levels, forecast, scale, self.past)

    @property
    def learned(self) -> Bools:
        return np.isfinite(self.lower)

    def filled(self, lower: Floats, upper: Floats) -> Self:
        """With these ranges for the assets that are not learned."""
        own = self.learned
        return replace(self, lower=np.where(own, self.lower, lower), upper=np.where(own, self.upper, upper))

    def tested(self, actual: Floats) -> Bools:
        """The intervals in which these values say anything about the set."""
        return np.asarray((self.learned & np.isfinite(actual)).any(axis=1))

    def holds(self, actual: Floats, radius: Floats | float = 0.0) -> Bools:
        """For each interval, whether its set holds these values, and all within `radius` of them.

        Where some are NaN, the ellipsoid is the one that the other assets alone would have had. Its
        shadow would be too kind a judge.
        """
        reach = radius * (1 - _ROUNDING)  # a span often ends exactly at the end of the physical range
        in_box = ~((actual - reach < self.lower) | (actual + reach > self.upper)).any(axis=1)
        z = (actual - self.centre) / self.stretch
        scores = self.norm.scores(z, np.isfinite(z), radius / self.stretch)
        held: Bools = in_box & (scores * self.norm.usual(np.isfinite(self.stretch)) <= 1)
        return held

    def region(self, row: int) -> InputSet:
        """One interval's set. Every asset needs a range: see `filled`."""
        lower, upper, members = self.lower[row], self.upper[row], np.isfinite(self.stretch[row])
        if not members.any():
            return Zonotope.box(lower, upper)
        factor = self.stretch[row, members, None] * self.norm.factor(members)
        box = Zonotope.box(lower[members], upper[members])
        together = Intersection(box, Ellipsoid(self.centre[row, members], factor))
        return with_ranges(together, members, lower, upper)

    def outcomes(self, row: int) -> Outcomes | None:
        if self.past is None or np.isnan(self.centre[row]).all():
            return None
        return Outcomes(self.past, self.forecast[row], self.centre[row], self.scale[row])

    def total(self, weights: Floats) -> tuple[Floats, Floats]:
        """Bounds on weights·w over each interval's set, leaving out the assets that have no range."""
        return -self._largest(-weights), self._largest(weights)

    def _largest(self, weights: Floats) -> Floats:
        members, shape = np.isfinite(self.stretch), self.norm.shape
        unit = np.sqrt(np.diag(shape))
        stretch = np.where(members, self.stretch * unit, 1)
        lower, upper = (
            np.where(members, (end - self.centre) / stretch, far)
            for end, far in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        axes = Axes.of(shape / np.outer(unit, unit))
        found = search(np.where(members, weights * stretch, 0), lower, upper, axes, _TOTAL_ROUNDS)
        splits = (found.share / stretch, weights, 0 * weights)
        bounds: Floats = np.min([self._bound(weights, np.where(members, y, 0)) for y in splits], axis=0)
        return bounds

    def _bound(self, weights: Floats, share: Floats) -> Floats:
        """The ellipsoid's support of `share`, and the box's of the rest."""
        turned, rest = np.nan_to_num(share * self.stretch), weights - share
        reach = np.sqrt(np.einsum("ij,ij->i", turned @ self.norm.shape, turned))
        by_box = np.nansum(np.maximum(rest * self.lower, rest * self.upper), axis=1)
        bound: Floats = np.nansum(share * self.centre, axis=1) + reach + by_box
        return bound

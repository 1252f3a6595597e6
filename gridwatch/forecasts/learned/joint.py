"""The assets' standardised errors together: the ellipsoid's shape, and how far it and the box must reach.

With Σ the errors' covariance in MW, the shape is Σ^½. Of all shapes Ψ that give errors the same mean of
e·Ψ⁻¹·e, that one has the least trace, which is the least mean squared width over directions. Σ itself
gives the least volume, and spends MW on the largest assets to save kW on the smallest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.forecasts.learned.marginals import folds
from gridwatch.forecasts.learned.swings import Spans

_BOX_SHARE = 0.5  # the misses that the box alone would cause, against those of the ellipsoid alone
_RUN = 6  # rows that are about as informative as one
_OUTLIER = 10.0  # scales: one wild reading must not shape the ellipsoid
_SHRINKAGE = 2.0  # rows' worth of independence, for each asset
_LEAST_EIGENVALUE = 0.02
_LEAST_SIZE = 1e-4  # of the largest asset's


@dataclass(frozen=True, eq=False)
class Norm:
    """Distances √(z·shape⁻¹·z), over whichever assets a row has."""

    shape: Floats
    covariance: Floats  # of z

    @cached_property
    def _precision(self) -> Floats:
        return np.asarray(np.linalg.inv(self.shape), float)

    @cached_property
    def _pulled_covariance(self) -> Floats:
        return self._precision @ self.covariance @ self._precision

    def usual(self, known: Bools) -> Floats:
        """For each row's assets, the root mean square of their distance."""
        squares = np.full(len(known), np.sum(self._precision * self.covariance))
        for rows, gaps in _gaps(known):
            block = np.ix_(gaps, gaps)
            squares[rows] -= np.trace(np.linalg.solve(self._precision[block], self._pulled_covariance[block]))
        return np.where(known.any(axis=1), np.sqrt(np.abs(squares)), 1)

    def scores(self, z: Floats, known: Bools, radius: Floats | float = 0.0) -> Floats:
        """Each row's distance over its known entries, as a multiple of the usual one for those.

        With a `radius`, it is at least the distance of every point within that of z, asset by asset.
        """
        z, radius = np.where(known, z, 0), np.where(known, radius, 0)
        pulled = z @ self._precision
        squares = np.einsum("ij,ij->i", pulled, z)
        for rows, gaps in _gaps(known):  # each gap takes the value that brings the row nearest
            part = pulled[rows][:, gaps].T
            filling = np.linalg.solve(self._precision[np.ix_(gaps, gaps)], part)
            squares[rows] -= np.sum(part * filling, axis=0)
            pulled[rows] -= filling.T @ self._precision[gaps]
        if radius.any():
            squares += np.einsum("ij,ij->i", 2 * np.abs(pulled) + radius @ np.abs(self._precision), radius)
        scores: Floats = np.sqrt(np.maximum(squares, 0)) / self.usual(known)
        return scores

    def factor(self, members: Bools) -> Floats:
        """The Cholesky factor of these assets' part of the shape."""
        return np.asarray(np.linalg.cholesky(self.shape[members][:, members]), float)


def _gaps(known: Bools) -> Iterator[tuple[list[int], Ints]]:
    """The rows that lack the same assets, with those assets."""
    groups: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)).tolist():
        groups.setdefault(known[row].tobytes(), []).append(row)
    for rows in groups.values():
        yield rows, np.flatnonzero(~known[rows[0]])


@dataclass(frozen=True, eq=False)
class Joint:
    """A set of size 1 holds the z with max|z| ≤ `box` and a score of at most `ellipsoid`."""

    norm: Norm
    box: float
    ellipsoid: float

    @classmethod
    def fit(cls, errors: Spans, sizes: Floats, idle: Bools, confidence: float) -> tuple[Self, Floats]:
        """From held-out errors [interval, asset], NaN where unknown, and the MW that a unit of each means.

        Idle assets count only for the box. With it comes the size that each interval would have needed.
        """
        z, radius = errors
        known = np.isfinite(z) & ~idle
        swing = np.square(np.where(known, radius, 0).clip(max=_OUTLIER))
        sizes = np.maximum(sizes / sizes.max(), _LEAST_SIZE)
        tamed, present = np.where(known, z, 0).clip(-_OUTLIER, _OUTLIER), known.astype(float)
        runs = folds(len(z))
        products = np.array([tamed[run].T @ tamed[run] + np.diag(swing[run].sum(axis=0)) for run in runs])
        counts = np.array([present[run].T @ present[run] for run in runs])
        product, count = products.sum(axis=0), counts.sum(axis=0)
        by_ellipsoid = np.concatenate([
            _metric(product - products[k], count - counts[k], sizes).scores(z[run], known[run], radius[run])
            for k, run in enumerate(runs)
        ])  # fmt: skip
        by_box = np.nanmax(np.abs(z) + radius, axis=1)
        working = known.any(axis=1)
        box = max(conformal_quantile(by_box[working], 1 - (1 - confidence) * _BOX_SHARE), 1.0)
        ellipsoid = max(conformal_quantile(by_ellipsoid[working], confidence), 0.5)
        needed = np.maximum(by_box / box, by_ellipsoid / ellipsoid)
        return cls(_metric(product, count, sizes), box, ellipsoid), needed


def conformal_quantile(scores: Floats, level: float) -> float:
    """The conformal quantile: a new score is at most this one with that probability.

    Independent scores would need an allowance of one more. Forecast errors come in runs.
    """
    rank = min(int(np.ceil((len(scores) + _RUN) * level)), len(scores)) - 1
    return float(np.partition(scores, rank)[rank])


def _metric(product: Floats, count: Floats, sizes: Floats) -> Norm:
    """Second moments pair by pair, drawn towards independence where samples are few beside the assets."""
    own = np.diag(count)
    deviation = np.sqrt(np.diag(product) / np.maximum(own, 1)).clip(min=1)
    prior = _SHRINKAGE * max(int(np.count_nonzero(own)), 1)
    correlation = product / (count + prior) / np.outer(deviation, deviation)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)  # pairs seen at different times need not be consistent
    root = deviation[:, None] * vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    directions, lengths, _ = np.linalg.svd(sizes[:, None] * root)
    return Norm((directions * lengths) @ directions.T / np.outer(sizes, sizes), root @ root.T)

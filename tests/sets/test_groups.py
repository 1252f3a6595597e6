"""The set of groups, against a linear program that is written from its definition."""

import numpy as np
import pytest
from scipy.optimize import linprog

from gridwatch.bounds.partition import halves
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.ellipsoid import Ellipsoid, Intersection
from gridwatch.sets.groups import Grouped, Members


def random_groups(rng):
    """Two groups of plants, with a lone input between their totals."""
    groups, ends = [], np.sort(rng.uniform(0, 1, (2, 3)), axis=0)
    for total in (0, 2):
        sizes = rng.uniform(0.1, 2, rng.integers(1, 9))
        ends[:, total] = (rng.uniform(-0.3, 1.3, 2).clip(0, 1) * sizes.sum())[np.argsort(rng.random(2))]
        departures = rng.uniform(0, 0.8) * np.stack([-sizes, sizes])
        lowest = -sizes * (rng.random(len(sizes)) < 0.2)
        groups.append(Members(total, sizes / sizes.sum(), departures, np.stack([lowest, sizes])))
    return Zonotope.box(*np.sort(ends, axis=0)), tuple(groups)


def most(box, groups, row):
    bounds, sums, values, ranges, first = list(zip(*box.limits(), strict=True)), [], [], [], 3
    for group in groups:
        own = np.eye(len(group.shares), len(row), first)
        sums.append(own.sum(axis=0))
        own[:, group.total] = group.shares
        values += [-own, own]
        ranges += [-group.values[0], group.values[1]]
        bounds += list(group.departures.T)
        first += len(own)
    return -linprog(-row, np.vstack(values), np.concatenate(ranges), sums, [0, 0], bounds).fun


@pytest.mark.parametrize("seed", range(20))
def test_the_range_is_exact_and_a_point_of_the_set_attains_it(seed):
    rng = np.random.default_rng(seed)
    box, groups = random_groups(rng)
    region = Grouped(box, groups)
    rows = rng.normal(size=(4, len(region.centre)))
    rows[0, :3], rows[1] = 0, rows[1].round()  # the best total is inside its range; ties
    for row, below, above in zip(rows, *region.spread(rows), strict=True):
        for sign, reach in ((-1, below), (1, above)):
            point, best = region.extreme(sign * row), sign * most(box, groups, sign * row)
            assert region.contains(point)
            assert [row @ region.centre + reach, row @ point] == pytest.approx([best, best], abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_correlated_totals_and_halves_hold_all_their_points(seed):
    rng = np.random.default_rng(seed)
    box, groups = random_groups(rng)
    region = Grouped(Intersection(box, Ellipsoid(box.centre, box.matrix @ rng.normal(size=(3, 3)))), groups)
    rows = rng.normal(size=(10, len(region.centre)))
    points = np.vstack([region.sample(rng, 30), [region.extreme(row) for row in rows]])
    assert np.all(region.spread(rows)[1] <= Grouped(box, groups).spread(rows)[1] + 1e-6 + abs(
        rows @ (region.centre - Grouped(box, groups).centre)
    ))  # fmt: skip
    for parts in ([region], halves(region, 0), halves(region, 3)):
        for point in points:
            part = next(part for part in parts if part.contains(point))
            below, above = part.spread(rows)
            moved = rows @ (point - part.centre)
            assert np.all((below - 1e-8 <= moved) & (moved <= above + 1e-8))


def test_a_corner_of_the_box_that_a_slab_would_allow_is_not_in_the_set():
    sizes = np.ones(2)
    members = Members(0, sizes / 2, 0.25 * np.stack([-sizes, sizes]), np.stack([0 * sizes, sizes]))
    region = Grouped(Zonotope.box(np.array([0.0]), np.array([2.0])), (members,))
    assert region.contains(np.array([1.0, 0.25, -0.25]))
    for outside in ([1.0, 0.3, -0.3], [1.0, 0.25, 0.0], [0.2, 0.25, -0.25]):
        assert not region.contains(np.array(outside))

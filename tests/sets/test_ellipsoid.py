import pickle

import numpy as np
import pytest

from gridwatch.sets.convex import Zonotope
from gridwatch.sets.ellipsoid import Ellipsoid, Intersection
from gridwatch.sets.product import with_ranges

FORMS = ["box", "off centre", "flat box", "skewed", "dependent", "fixed input", "flat ellipsoid", "sizes"]


def drawn(form, seed, size=6):
    """Two parts that share a point."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(size, size)) + rng.normal(size=size)
    if form == "flat ellipsoid":
        factor = factor[:, :3]
    if form == "fixed input":
        factor[2] = 0
    if form == "sizes":
        factor *= np.logspace(-3, 3, size)[:, None]
    ellipsoid = Ellipsoid(rng.normal(size=size) * 10, factor)
    generators = np.linalg.norm(factor, axis=1) * rng.uniform(0.2, 0.8, size)
    if form == "flat box":
        generators[1] = 0
    if form in ("skewed", "dependent"):
        generators = np.diag(generators) + 0.3 * rng.normal(size=(size, size))
    if form == "dependent":
        generators = np.hstack([generators, generators[:, :1] / 3])
    shared = ellipsoid.centre if form == "box" else ellipsoid.sample(rng, 1)[0]
    shift = Zonotope(np.zeros(size), generators).sample(rng, 1)[0]
    return Zonotope(shared + shift, generators), ellipsoid, rng


def solved_support(part, ellipsoid, rows):
    import cvxpy as cp

    alpha, u = cp.Variable(part.axis_count), cp.Variable(ellipsoid.factor.shape[1])
    row = cp.Parameter(rows.shape[1])
    point = part.centre + part.matrix @ alpha
    limits = [cp.abs(alpha) <= 1, cp.norm(u) <= 1, point == ellipsoid.centre + ellipsoid.factor @ u]
    problem = cp.Problem(cp.Maximize(row @ point), limits)
    values = []
    for each in rows:
        row.value = each
        values.append(problem.solve(cp.CLARABEL))
    return np.array(values)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_spread_and_extreme_bracket_a_conic_solver(form, seed):
    part, ellipsoid, rng = drawn(form, seed)
    region = Intersection(part, ellipsoid)
    rows = rng.normal(size=(5, 6))
    highest, lowest = solved_support(part, ellipsoid, rows), -solved_support(part, ellipsoid, -rows)
    below, above = (side + rows @ region.centre for side in region.spread(rows))
    width = highest - lowest
    assert np.all(above >= highest - 1e-6 * width) and np.all(below <= lowest + 1e-6 * width)
    points = [region.extreme(row) for row in rows]
    for point in [region.centre, *points, *region.sample(rng, 6)]:
        assert part.contains(point) and ellipsoid.contains(point)
    if form not in ("dependent", "flat ellipsoid"):
        assert np.mean((above - below) / width) < (1.03 if form == "box" else 1.15)
        assert np.mean((highest - np.sum(rows * points, axis=1)) / width) < 0.03


def test_it_is_narrower_than_either_part():
    region = Intersection(Zonotope(np.zeros(2), np.full(2, 0.8)), Ellipsoid(np.zeros(2), np.eye(2)))
    row = np.array([[3.0, 1.0]])
    assert region.spread(row)[1] == pytest.approx(3 * 0.8 + 0.6, rel=0.005)
    assert region.extreme(row[0]) == pytest.approx([0.8, 0.6], abs=0.005)


def test_parts_that_do_not_meet():
    ball = Ellipsoid(np.zeros(2), np.eye(2))
    apart = ball.within(Zonotope.box(np.full(2, 0.75), np.ones(2)))
    assert apart.is_empty and apart.extreme(np.ones(2)) is None
    assert apart.sample(np.random.default_rng(0), 3).shape == (0, 2)
    barely = ball.within(Zonotope.box(np.full(2, 0.7), np.ones(2)))
    assert not barely.is_empty and barely.contains(barely.extreme(np.ones(2)))


@pytest.mark.parametrize("form", FORMS)
def test_slices_lose_no_point(form):
    part, ellipsoid, rng = drawn(form, 7)
    region = Intersection(part, ellipsoid)
    rows = rng.normal(size=(20, 6))
    cuts = np.linspace(-1, 1, 5)
    highest = np.full(20, -np.inf)
    for piece in range(4):
        lower, upper = -np.ones(part.axis_count), np.ones(part.axis_count)
        lower[0], upper[0] = cuts[piece : piece + 2]
        share = region.within(part.slice(lower, upper))
        if not share.is_empty:
            highest = np.maximum(highest, rows @ share.centre + share.spread(rows)[1])
    attained = np.array([row @ region.extreme(row) for row in rows])
    assert np.all(highest >= attained - 1e-8 * (1 + np.abs(attained)))


def test_a_row_of_zeros_and_no_rows():
    region = Intersection(*drawn("box", 0)[:2])
    assert np.array_equal(region.spread(np.zeros((1, 6))), [[0], [0]])
    assert region.spread(np.zeros((0, 6)))[1].shape == (0,)
    assert region.contains(region.extreme(np.zeros(6)))


def test_given_ranges_stand_beside_a_joint_set():
    joint = Intersection(Zonotope(np.zeros(2), np.full(2, 0.8)), Ellipsoid(np.zeros(2), np.eye(2)))
    inner = with_ranges(joint, np.array([True, False, True]), np.array([0, 5.0, 0]), np.array([0, 7.0, 0]))
    region = with_ranges(inner, np.arange(4) > 0, np.full(4, -2.0), np.full(4, 2.0))
    region = pickle.loads(pickle.dumps(region))
    assert np.allclose(region.limits(), [[-2, -0.8, 5, -0.8], [2, 0.8, 7, 0.8]])
    row = np.ones(4)
    assert row @ region.centre + region.spread(row[None])[1] == pytest.approx(9 + np.sqrt(2))
    assert region.extreme(row) == pytest.approx([2, 0.5**0.5, 7, 0.5**0.5])
    assert not region.contains(np.array([0, 0.8, 6, 0.8]))
    assert all(region.contains(point) for point in region.sample(np.random.default_rng(0), 20))
    corner = region.outline().slice(np.full(4, 0.9), np.ones(4))
    assert region.within(corner).is_empty

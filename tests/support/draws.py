"""Seeded random grids with random sets of injections."""

from dataclasses import replace

import numpy as np

from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.ellipsoid import Ellipsoid, Intersection
from tests.support.networks import network, random_case

SHAPES = ("box", "skewed", "flat", "ellipsoid", "intersection")


def random_injections(rng, grid, shape):
    count = int(rng.integers(1, 6))
    weights = [1j if rng.random() < 0.2 else 1 + 1j * rng.uniform(-0.4, 0.4) for _ in range(count)]
    inputs = tuple(
        Input(f"input_{k}", (rng.choice(grid.buses.ids).item(),), (weight,), weight == 1j)
        for k, weight in enumerate(weights)
    )
    centre, size = rng.uniform(-0.1, 0.3, count), rng.uniform(0.02, 0.3)
    axes = size * rng.uniform(-1, 1, (count, count)) / np.sqrt(count)
    if shape == "flat":
        axes[:, -1] = axes[:, 0] * rng.integers(0, 2)
        axes[0] *= rng.integers(0, 2)
    box = Zonotope(centre, size * rng.uniform(0, 1, count))
    region = {
        "box": box,
        "ellipsoid": Ellipsoid(centre, axes),
        "intersection": Intersection(box, Ellipsoid(centre, 2 * axes)),
    }.get(shape) or Zonotope(centre, axes)
    return Injections(inputs, region.sample(rng, 1)[0], region)  # an uneven set: the forecast is off centre


def draw(seed, meshed=None, regulated=None):
    rng = np.random.default_rng(seed)
    meshed = seed % 2 if meshed is None else meshed
    grid = network(random_case(rng, meshed, seed % 4 > 1 if regulated is None else regulated))
    by_current = rng.random(len(grid.branches)) < 0.5
    grid = replace(grid, branches=replace(grid.branches, rated_by_current=by_current))
    injections = random_injections(rng, grid, SHAPES[seed % 5])
    return rng, grid, injections, Options(balance="generators" if seed % 3 == 0 else "slack")


def draw_near_limits(seed):
    """A meshed grid with generators at a third of its buses, each near one reactive limit or both."""
    rng = np.random.default_rng(seed)
    case = random_case(rng, meshed=True, regulated=False)
    options = Options(balance="generators" if seed % 3 == 0 else "slack", witnesses=False)
    vm = Problem(network(case), Injections.none(), options).nominal.readout.values
    for at in 1 + rng.permutation(len(case["bus"]) - 1)[: max(2, len(case["bus"]) // 3)]:
        unit = list(case["gen"][0])
        unit[:6] = at + 1, 0, 0, rng.uniform(-0.005, 0.05), -rng.uniform(0.005, 0.05), vm[at]
        case["gen"].append(unit)
        case["bus"][at][1] = 2
    grid = network(case)
    return rng, grid, random_injections(rng, grid, SHAPES[seed % 5]), options


def solutions(rng, grid, injections, options):
    problem, region = Problem(grid, injections, options), injections.region
    directions = rng.standard_normal((12, len(region.centre)))
    corners = [region.extreme(sign * row) for row in directions for sign in (1, -1)]
    assert problem.nominal is not None
    points = [problem.solve(values) for values in [*corners, *region.sample(rng, 6)]]
    assert all(points), "the proof says that a solution exists"
    return np.array([problem.measure(point) for point in points])


def escapes(result, values):
    return np.any((values < result.lower - 1e-10) | (values > result.upper + 1e-10))

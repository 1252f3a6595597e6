from dataclasses import replace

import numpy as np
import pytest

from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.security.assess import assess_network
from tests.support.errors import record
from tests.support.networks import chain, network


@pytest.fixture(scope="module")
def learned():
    """Solar at night stands between the wind plants, so the set is a reordered product."""
    data = record(30, ["wind", "solar", "wind", "wind"], error=0.2, capacity=0.8)
    day = data.replay()[-1]
    inputs = tuple(Input(f"p{k}", (bus,), (1,)) for k, bus in enumerate("2334"))
    return Injections(inputs, data.forecast[day.rows[0]], day.sets.region(0))


@pytest.mark.parametrize("method", ["proven", "linear", "ellipsoid", "affine", "range", "sampling"])
def test_witnesses_lie_inside_the_set(learned, method):
    grid = network(chain())
    nominal = assess_network(grid, learned, Options("linear", witnesses=False)).quantity("vm_pu", "4").nominal
    grid = replace(grid, buses=grid.buses.changed(3, vm_max=nominal + 0.002))
    result = assess_network(grid, learned, Options(method, samples=50))
    assert result.quantity("vm_pu", "4").verdict == "at_risk"
    assert all(learned.region.contains(witness.scenario.values) for witness in result.witnesses.values())


@pytest.mark.parametrize("method", ["proven", "linear", "ellipsoid"])
def test_bounds_are_narrower_than_over_the_box(learned, method):
    grid, options = network(chain()), Options(method, witnesses=False)
    boxed = Injections(learned.inputs, learned.forecast, learned.region.outline())
    ours, box = (assess_network(grid, each, options).quantity("vm_pu", "4") for each in (learned, boxed))
    assert ours.upper - ours.lower < 0.95 * (box.upper - box.lower)


def test_no_solution_in_the_set_leaves_a_proven_bound(learned):
    grid, rng = network(chain()), np.random.default_rng(0)
    result, problem = (
        assess_network(grid, learned, Options(witnesses=False)),
        Problem(grid, learned, Options()),
    )
    assert result.guarantee == "proven"
    for row in rng.normal(size=(40, 4)):
        values = problem.measure(problem.solve(learned.region.extreme(row)))
        assert np.all((result.lower - 1e-8 <= values) & (values <= result.upper + 1e-8))

"""The sweeps over a feeder, against the Jacobian."""

from dataclasses import replace

import numpy as np
import pytest

from gridwatch.bounds import spread
from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.bounds.problems import with_source_inputs
from gridwatch.network.controls import Controls, SourceError
from gridwatch.sets.convex import Zonotope
from tests.support.networks import branch, bus, generator, network, random_case


def two_feeders(rng):
    """One has an uncertain source and an open branch."""
    case = random_case(rng, meshed=False, regulated=False)
    case["bus"] = [*case["bus"], bus(101, 3), bus(102, p=0.1, q=0.05), bus(103, p=0.1)]
    case["gen"] = [*case["gen"], generator(101, vm=1.03)]
    case["branch"] = [branch(102, 101, 0.02, 0.03), branch(102, 103, 0.01, 0.01, closed=0), *case["branch"]]
    grid = network(case).with_controls(Controls(sources=(SourceError("101", 0.02), SourceError("1", 0.01))))
    by_current = rng.random(len(grid.branches)) < 0.5
    return replace(grid, branches=replace(grid.branches, rated_by_current=by_current))


@pytest.mark.parametrize("count", [0, 1, 3, 300])
def test_the_sweeps_give_the_jacobians_range_over_a_box(monkeypatch, count):
    monkeypatch.setattr(spread, "_by_axes", None)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        grid = two_feeders(rng)
        inputs = tuple(
            Input(
                str(k),
                tuple(rng.choice(grid.buses.ids, 2).tolist()),
                tuple(rng.normal(size=(2, 2)) @ [1, 1j]),
            )
            for k in range(count)
        )
        box = Zonotope(np.zeros(count), rng.uniform(-0.1, 0.1, count))
        injections = with_source_inputs(Injections(inputs, box.centre, box), grid, Options())
        problem = Problem(grid, injections, Options())
        anchor, region = problem.nominal, injections.region
        effects = np.hstack([anchor.readout.flows.extend(state) for _, state in anchor.effects()])
        found = spread.spread(anchor.linear, anchor.readout.flows, problem.placement, region)
        np.testing.assert_allclose(found, region.spread(effects), rtol=1e-10, atol=1e-12, err_msg=str(seed))

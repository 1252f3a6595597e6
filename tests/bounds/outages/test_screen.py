"""The screen's bounds must hold the solutions of the network that really lacks the branches."""

from dataclasses import replace

import numpy as np
import pytest

from gridwatch.bounds.options import Options
from gridwatch.bounds.outages import batch
from gridwatch.bounds.outages.loss import demand_mw
from gridwatch.bounds.outages.screening import Screening
from gridwatch.bounds.problem import Problem
from gridwatch.network.contingency import Contingency, Criterion, without
from tests.support.draws import draw
from tests.support.laws import random_laws
from tests.support.networks import network
from tests.support.pypower_outages import random_study


def with_every_set(seed):
    return draw(seed)[1:]


def with_every_law(seed):
    case, controls, injections, options, _ = random_laws(seed, meshed=True)
    for row in case["branch"]:
        row[5] = 1
    return network(case).with_controls(controls), injections, options


def with_active_limits(seed):
    _, case, injections, _ = random_study(seed)
    return network(case), injections, Options(balance="generators")


def excesses(make, seed):
    """For each outage that the screen proves, how far a solution is outside. None for the others."""
    rng, (grid, injections, options) = np.random.default_rng(seed), make(seed)
    region, pair = injections.region, Contingency("pair", tuple(rng.choice(grid.branches.ids, 2).tolist()))
    outages = (*Criterion().contingencies(grid), pair)
    screening = Screening(grid, injections, options, None, demand_mw(grid, injections))
    for outage, (found, _) in zip(outages, screening.results(outages, lambda: False), strict=True):
        if found is None:
            yield None
            continue
        problem = Problem(without(grid, outage), injections, replace(options, witnesses=False))
        limited = np.isin(found.catalogue.kinds, ["vm_pu", "loading_ratio"])
        np.testing.assert_allclose(found.nominal[limited], problem.nominal.readout.values[limited], atol=1e-6)
        rows = rng.standard_normal((2, len(region.centre)))
        values = np.array([problem.measure(problem.solve(region.extreme(row))) for row in (*rows, *-rows)])
        yield np.nanmax(np.maximum(found.lower - values, values - found.upper))


@pytest.mark.parametrize(
    ("make", "seeds"), [(with_every_set, 20), (with_every_law, 6), (with_active_limits, 6)]
)
def test_no_solution_leaves_the_bounds(make, seeds):
    found = [excess for seed in range(seeds) for excess in excesses(make, seed)]
    proven = [excess for excess in found if excess is not None]
    assert max(proven) < 1e-8 and len(proven) > 0.65 * len(found)


def test_without_the_outages_own_part_of_k_solutions_escape(monkeypatch):
    whole = batch.Batch.choose_exact

    def without_v(self, radii):
        self._v, self._size_v = 0 * self._v, 0 * self._size_v
        whole(self, radii)

    monkeypatch.setattr(batch.Batch, "choose_exact", without_v)
    assert any((excess or 0) > 1e-6 for seed in range(20) for excess in excesses(with_every_set, seed))

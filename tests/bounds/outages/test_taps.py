"""Taps stay where the whole grid put them, by a controller loop that shares no code with the package."""

from copy import deepcopy

import numpy as np
import pytest

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.options import Options
from gridwatch.bounds.outages.analysis import ContingencyAnalysis
from gridwatch.network.contingency import Criterion
from tests.support.regulated import random_grid


def opened(grid, name):
    after, endless = deepcopy(grid), 1e11
    after.case["branch"][int(name) - 1][2:5] = endless, endless, 0
    if name in after.taps:
        after.taps[name] = {
            at: (endless, endless, 0, *rest) for at, (_, _, _, *rest) in after.taps[name].items()
        }
    return after


def compared(seed):
    """How many outages were proven, and how many witnesses replayed."""
    rng, proven, replayed = np.random.default_rng(seed), 0, 0
    grid = random_grid(rng, meshed=True)
    options = Options(criterion=Criterion(vm_min=0.97, vm_max=1.04), budget=20)
    base = bound_case(grid.network(), grid.injections, options)
    analysis = ContingencyAnalysis(grid.network(), grid.injections, options, base)
    low, high = grid.injections.region.limits()
    error = grid.controls.sources[0].vm_error if grid.controls.sources else 0
    states = []
    for _ in range(4):
        values, source = (
            np.where(rng.random(len(low)) < 0.5, low, high),
            grid.case["gen"][0][5] + error * rng.choice([-1, 1]),
        )
        if rest := grid.rest(rng, grid.positions, values, source):
            states.append((rest[1], values, source))
    for outage in analysis.bound(analysis.contingencies):
        if outage.loss or not outage.bounds.proven:
            continue
        found, after, proven = outage.bounds, opened(grid, *outage.contingency.branches), proven + 1
        rows = [base.catalogue.positions[key] for key in found.catalogue.positions]
        for state in states:
            values = after.state(*state)[0][rows]
            assert np.all((found.lower - 1e-7 <= values) & (values <= found.upper + 1e-7)), (
                seed,
                outage.contingency,
            )
        for (at, _), witness in found.witnesses.items():
            scenario = witness.scenario
            positions = {("tap", name): at for name, at in scenario.tap_positions.items()}
            positions |= {("shunt", name): at for name, at in scenario.shunt_steps.items()}
            state = positions, scenario.values, scenario.source_vm_pu.get("1")
            assert scenario.hunting or not list(grid.wishes(positions, *grid.state(*state)[1:])), seed
            assert after.state(*state)[0][rows[at]] == pytest.approx(witness.value, abs=1e-6), seed
            replayed += 1
    return proven, replayed


def test_every_position_from_before_is_covered_and_witnesses_were_at_rest():
    proven, replayed = np.sum([compared(seed) for seed in (0, 1, 30, 33, 38)], axis=0)
    assert proven >= 15 and replayed >= 5

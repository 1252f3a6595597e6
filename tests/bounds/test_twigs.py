"""The sweeps that stand in for the exact linear part on a large grid with groups."""

from dataclasses import replace

import numpy as np
import pytest

from gridwatch.bounds import interface, witnesses
from gridwatch.bounds import spread as spread_module
from gridwatch.bounds.case import bound_case
from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.options import Options
from gridwatch.bounds.problems import problem_for, with_source_inputs
from gridwatch.bounds.spread import spread
from gridwatch.bounds.twigs import twigs_of
from gridwatch.dispatch.remedy.capped_groups import Cappable
from gridwatch.grid.groups import MemberTable, expanded
from gridwatch.powerflow.linear import Linearisation
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.ellipsoid import Ellipsoid
from tests.support.draws import draw
from tests.support.networks import branch, bus, generator, network, tables
from tests.support.regulated import random_grid


@pytest.fixture
def swept(monkeypatch):
    """Call it, and any grid counts as large from then on."""

    def switch(on=True):
        monkeypatch.setattr(spread_module, "MOST_EXACT", 0 if on else np.inf)
        monkeypatch.setattr(spread_module, "_MOST_IN_MEMORY", 0)

    return switch


def with_groups(rng, grid, size, correlated=False, capped=False):
    """A plant at every bus, and a group of the loads. Those that have controls are members."""
    buses, units = grid.buses.ids, grid.generators
    own = {buses[at]: name for at, name, holds in zip(units.bus, units.ids, units.regulates) if not holds}  # noqa: B905
    sites = {"plants": buses[1:], "loads": tuple(buses[at] for at in grid.loads.bus)}
    members = {
        "plants": {"generators": tuple(own.get(at, f"roof {at}") for at in buses[1:])},
        "loads": {"loads": grid.loads.ids},
    }
    groups = {}
    for row, (name, sign) in enumerate((("plants", 1), ("loads", -1))):
        sizes = rng.uniform(0.5, 1.5, len(sites[name]))
        weights = (
            sign * sizes / sizes.sum() * (1 + 1j * (0.2 - 0.2 * sign + rng.uniform(-0.1, 0.1, len(sizes))))
        )
        total = Input(name, sites[name], tuple(weights.tolist()), role="total", **members[name])
        sizes *= size / sizes.sum()
        groups[row] = MemberTable(total, sizes, np.stack([0 * sizes, sizes]), 0.25)
    centre, axes = size * rng.uniform(0.25, 0.75, 2), size * np.array([[0.2, 0.0], [0.15, 0.05]])
    region = Ellipsoid(centre, axes) if correlated else Zonotope(centre, axes.sum(axis=1))
    found = expanded(
        grid, Injections(tuple(each.total for each in groups.values()), centre, region), groups, {}
    )
    if capped:
        caps = np.where(np.arange(len(found.inputs)) == 0, centre[0] * rng.uniform(0.8, 1.3), np.inf)
        forecast, region = Cappable(found, np.array([0])).under(caps)
        found = replace(found, forecast=forecast, region=region)
    return found


def town(rng, size=150):
    """Six feeders from one busbar."""
    parents = (
        [1]
        + [2] * 6
        + [int(rng.choice(np.arange(3 + (at - 3) % 6, at, 6)[-3:])) for at in range(9, size + 1)]
    )
    buses = [bus(1, 3), *(bus(at, p=0.002, q=0.001) for at in range(2, size + 1))]
    lines = [
        branch(parent, at, *rng.uniform(0.005, 0.02, 2), rating=1) for at, parent in enumerate(parents, 2)
    ]
    return network(tables(buses, [generator(1)], lines))


@pytest.mark.parametrize("kind", ["box", "correlated", "capped"])
def test_no_point_of_the_set_takes_any_coordinate_beyond_the_sweeps(swept, kind):
    swept()
    twig_count = 0
    for seed in range(16):
        rng, grid, _, options = draw(seed)
        if seed % 2:
            grid, options = random_grid(rng, meshed=seed % 3 == 0).network(), Options()
        injections = with_groups(rng, grid, 0.3, kind == "correlated", kind == "capped")
        problem = problem_for(grid, with_source_inputs(injections, grid, options), options)
        anchor, region, count = problem.nominal, problem.injections.region, len(problem.injections.inputs)
        droops = [device.first_droop(own) for device, own in anchor.point.by_device.items()]
        linear, flows = Linearisation(anchor.point, np.concatenate([[], *droops])), anchor.readout.flows
        rows = flows.extend(linear.respond_with_t(problem.placement.add(linear.blank(count), np.eye(count))))
        if kind == "box":
            reached = np.array(region.spread(rows))
        else:
            corners = [
                region.extreme(row) for row in rows[rng.choice(len(rows), 20)] * rng.choice([-1, 1], (20, 1))
            ]
            values = (np.vstack([*corners, region.sample(rng, 20)]) - region.centre) @ rows.T
            reached = np.array([values.min(axis=0), values.max(axis=0)])
        low, high = spread(linear, flows, problem.placement, region)
        assert np.all(low <= reached[0] + 1e-10) and np.all(high >= reached[1] - 1e-10), seed
        twig_count += len(twigs_of(linear, problem.placement).edges)
    assert twig_count > 30


@pytest.mark.parametrize("kind", ["box", "correlated", "capped"])
def test_voltages_and_loadings_are_little_wider_than_with_the_exact_linear_part(swept, kind):
    rng = np.random.default_rng(0)
    grid = town(rng)
    injections, widths = with_groups(rng, grid, 1.0, kind == "correlated", kind == "capped"), []
    for on in (False, True):
        swept(on)
        found = bound_case(grid, injections, Options(witnesses=False))
        assert found.proven
        widths.append(found.upper - found.lower)
    for quantity in ("vm_pu", "loading_ratio"):
        span = found.catalogue.spans[quantity]
        ratios = widths[1][span][1:] / widths[0][span][1:]
        assert np.median(ratios) < 1.08 and ratios.max() < 1.2


@pytest.mark.parametrize("settle_all", [True, False])
def test_a_large_grid_that_is_known_to_break_a_limit_gets_a_short_search(monkeypatch, settle_all):
    monkeypatch.setattr(interface, "_NODES_SOLVED_IF_BROKEN", 0)
    rng = np.random.default_rng(0)
    grid = town(rng)
    problem = problem_for(grid, with_groups(rng, grid, 4.0), Options(settle_all=settle_all))
    assert problem.budget() == 200
    witnesses.probe_corners(problem)
    assert problem.budget() == (200 if settle_all else 15)

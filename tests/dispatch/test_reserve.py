"""The optimal power flow and `gridwatch reserve`."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

from gridwatch.bounds.placement import placement_of
from gridwatch.cli.main import main
from gridwatch.dispatch.opf import Opf
from gridwatch.dispatch.reserve import reserve
from gridwatch.errors import InputError
from gridwatch.formats.matpower.tables import read_matpower
from gridwatch.network.model import PiecewiseCost, PolynomialCost
from tests.support import papers
from tests.support.data import matpower_case
from tests.support.networks import branch, bus, case_text, chain, generator, network, plants, tables

CHEAP, DEAR = PolynomialCost((10, 0)), PolynomialCost((30, 0))


def two_units(costs=(CHEAP, DEAR), rating=0.0, **columns):
    """No losses, 1 MW of load beside the second unit, and at most 0.8 MW from the first."""
    lines = [branch(1, 2, 0, 0.01, rating=rating)]
    grid = network(tables([bus(1, 3), bus(2, 2, p=1)], [generator(1), generator(2, p=0.1)], lines))
    return replace(
        grid, generators=replace(grid.generators, cost=costs, p_max=np.array([0.8, 0.6]), **columns)
    )


@pytest.mark.parametrize("name", ["case9", "case30", "case118", "case300"])
def test_the_cost_is_matpowers(name):
    assert Opf(papers.case(name)).solve().cost == pytest.approx(papers.MATPOWER_OBJECTIVES[name], rel=1e-5)


def test_mixed_costs_and_a_binding_rating_give_matpowers_stored_solution():
    folder = matpower_case("case9").parents[1] / "lib" / "t"
    stored, found = loadmat(folder / "soln9_opf.mat"), Opf(read_matpower(folder / "t_case9_opf.m")).solve()
    assert found.cost == pytest.approx(stored["f_soln"].item(), rel=1e-6)
    assert found.p_mw == pytest.approx(stored["gen_soln"][:, 1], abs=1e-2)


@pytest.mark.parametrize(("by_current", "carried"), [(False, 0.5), (True, 0.5 * 1.05)])
def test_a_rating_bounds_power_or_current(by_current, carried):
    grid = two_units(rating=0.5).with_branch("1", rated_by_current=by_current)
    assert Opf(grid).solve().p_mw[0] == pytest.approx(carried, abs=1e-4)


def test_the_sensitivities_agree_with_perturbed_opfs():
    grid, injections = papers.case("case30"), plants((7, 0, -1, 1), (19, 0, -1, 1))
    opf = Opf(grid)
    placement = placement_of(grid, opf.model.circuit, injections.inputs)
    slopes = opf.sensitivities(opf.solve(), placement.entry()).p_mw
    for column, step in enumerate(0.02 * np.eye(2)):
        below, above = papers.sampled_dispatches(grid, injections, [-step, step])
        assert slopes[:, column] == pytest.approx((above - below) / 0.04, abs=2e-3)


@pytest.mark.parametrize("study", ["wind", "loads"])
def test_the_ranges_hold_sampled_opfs_and_are_hardly_wider(study):
    grid = papers.case("case14")
    grid, injections = papers.wind_study() if study == "wind" else (grid, papers.uncertain_loads(grid, 0.1))
    found, region = reserve(grid, injections), injections.region
    points = [*region.limits(), *region.sample(np.random.default_rng(0), 30)]
    sampled = papers.sampled_dispatches(grid, injections, points)
    lower, upper = np.array([(unit.lower_mw, unit.upper_mw) for unit in found.generators]).T
    assert np.all((lower - 1e-3 <= sampled) & (sampled <= upper + 1e-3))
    assert (upper - lower).sum() < 1.25 * np.ptp(sampled, axis=0).sum()
    totals = sampled.sum(axis=1)
    assert (found.total.lower_mw, found.total.upper_mw) == pytest.approx(
        (totals.min(), totals.max()), rel=1e-3
    )


def test_a_unit_that_is_idle_at_the_centre_takes_over_when_the_cheap_one_is_full():
    found = reserve(two_units(), plants((2, 0.5, 0.0, 0.6)))
    cheap, dear = ((unit.lower_mw, unit.p_mw, unit.upper_mw) for unit in found.generators)
    assert cheap == pytest.approx((0.4, 0.5, 0.8), abs=5e-3)
    assert dear == pytest.approx((0.0, 0.0, 0.2), abs=1e-5)
    assert (found.total.up_mw, found.total.down_mw) == pytest.approx((0.5, 0.1), abs=1e-5)


@pytest.mark.parametrize("change", [{"kind": ("other", "wind")}, {"costs": (CHEAP, None)}])
def test_wind_and_unpriced_units_keep_their_schedule_and_it_is_said(change):
    found = reserve(two_units(**change), plants((2, 0.5, 0.4, 0.6)))
    assert [unit.generator for unit in found.generators] == ["1"]
    assert found.total.p_mw == pytest.approx(0.4, abs=1e-6)
    assert "keep their schedule: generator 2" in found.assumptions[0]


def test_load_without_supply_is_not_passed_over():
    grid = network(chain()).with_branch("3", closed=False)
    grid = replace(grid, generators=replace(grid.generators, cost=(CHEAP,)))
    assert reserve(grid, plants((2, 0, 0, 0.1))).reason.endswith("no supply, at bus 4")


def test_a_cost_curve_that_is_not_convex_is_refused():
    with pytest.raises(InputError, match=r"generator 2: .* not convex"):
        Opf(two_units((CHEAP, PiecewiseCost(((0, 0), (0.3, 20), (0.6, 25))))))


@pytest.fixture
def command(tmp_path, capfd):
    def run(row, *flags, case=None):
        (tmp_path / "wind.csv").write_text(f"name,bus,p_mw,p_min_mw,p_max_mw\n{row}\n")
        case = case or matpower_case("case9")
        status = main(["reserve", str(case), "--injections", str(tmp_path / "wind.csv"), *flags])
        return status, *capfd.readouterr()

    return run


def test_the_command_prints_json_and_nothing_else(command):
    status, out, err = command("wind,5,50,30,60", "--json")
    found = json.loads(out)
    assert (status, err, found["guarantee"]) == (0, "", "estimated")
    assert (found["total"]["up_mw"], found["total"]["down_mw"]) == pytest.approx((20, 10), abs=0.5)
    assert [unit["bus"] for unit in found["generators"]] == ["1", "2", "3"]
    assert f"{found['total']['up_mw']:.3f} MW up" in command("wind,5,50,30,60")[1]


@pytest.mark.parametrize(("row", "expected"), [("wind,5,50,0,400", 3), ("wind,5,400,400,400", 4)])
def test_a_point_without_a_dispatch_is_named(command, row, expected):
    status, out, _ = command(row)
    assert status == expected
    assert "No dispatch was found for: wind = 400 MW" in out


def test_without_costs_or_the_extra_it_says_what_is_missing(command, tmp_path, monkeypatch):
    (tmp_path / "grid.m").write_text(case_text(chain()))
    status, _, err = command("wind,4,0,0,1", case=tmp_path / "grid.m")
    assert (status, "has a cost" in err) == (2, True)
    monkeypatch.setitem(sys.modules, "casadi", None)
    status, _, err = command("wind,5,50,30,60")
    assert (status, ".[reserve]" in err) == (2, True)

"""`affine`, `range` and `sampling`: close to the truth, and never called proven."""

import numpy as np
import pytest

from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.methods import affine
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.errors import InputError
from gridwatch.report.comparison.scores import find_solutions
from gridwatch.security.assess import assess_network
from gridwatch.sets.convex import Zonotope
from tests.support import papers
from tests.support.draws import draw
from tests.support.networks import chain, network, plants

ESTIMATES = ("affine", "range", "sampling")


def bounds(grid, injections, method, **settings):
    return assess_network(grid, injections, Options(method, witnesses=False, **{"samples": 200} | settings))


def ends(result):
    return np.array([result.lower, result.upper])


def test_on_the_thesis_case_affine_holds_the_sampled_voltages_and_active_flows():
    grid = papers.case("case14")
    injections = papers.uncertain_loads(grid, 0.1)
    formed, sampled = bounds(grid, injections, "affine"), bounds(grid, injections, "sampling")
    attained = find_solutions(Problem(grid, injections, Options())).attained
    for kind in ("vm_pu", "va_deg", "p_from_mw", "p_gen_mw"):
        span = formed.catalogue.spans[kind]
        assert np.all(formed.lower[span] <= sampled.lower[span] + 1e-8)
        assert np.all(formed.upper[span] >= sampled.upper[span] - 1e-8)
        assert np.ptp(ends(formed)[:, span], axis=0).sum() < 1.15 * np.ptp(attained[:, span], axis=0).sum()
    assert formed.quantity("q_gen_mvar", "2").upper == pytest.approx(50)  # its limit
    assert formed.quantity("vm_pu", "3").upper == pytest.approx(1.01)  # its set-point


def test_the_contraction_takes_away_nearly_all_of_the_first_margin(monkeypatch):
    grid, injections = network(chain()), plants((3, 0.3, 0.2, 0.4), (4, 0.3, 0.1, 0.5))
    contracted = np.ptp(ends(bounds(grid, injections, "affine"))[:, 3])
    monkeypatch.setattr(affine, "_CONTRACTIONS", 0)
    assert 0.5 < contracted / np.ptp(ends(bounds(grid, injections, "affine"))[:, 3]) < 0.52


def test_two_plants_at_one_bus_are_one_plant_to_affine():
    grid = network(chain())
    apart = bounds(grid, plants((4, 0.3, 0.2, 0.4), (4, 0.3, 0.1, 0.5)), "affine")
    assert ends(apart) == pytest.approx(ends(bounds(grid, plants((4, 0.6, 0.3, 0.9)), "affine")), abs=1e-8)


@pytest.mark.parametrize("seed", range(15))
def test_on_random_grids_and_sets_the_estimates_are_near_the_attained_ranges(seed):
    _, grid, injections, options = draw(seed)
    solutions = find_solutions(Problem(grid, injections, options))
    proof = assess_network(grid, injections, options)
    for method in ("range", "sampling"):  # their ends are solutions
        result = bounds(grid, injections, method, balance=options.balance, samples=20)
        assert result.guarantee == "estimated"
        if proof.guarantee == "proven":
            assert np.all((proof.lower - 1e-8 <= result.lower) & (result.upper <= proof.upper + 1e-8))
    formed = bounds(grid, injections, "affine", balance=options.balance)
    for kind in ("va_deg", "p_from_mw", "loading_ratio", "p_gen_mw"):
        span = formed.catalogue.spans[kind]
        outward = (ends(formed) - solutions.attained)[:, span] * [[-1], [1]]
        widest = np.ptp(solutions.values[:, span], axis=0).max() + 1e-6
        assert -0.1 * widest <= outward.min()
        assert outward.max() <= 0.5 * widest


def test_range_is_exact_for_voltages_on_a_feeder_with_plants_and_loads():
    inputs = (
        Input("plant", ("4",), (1,)),
        Input("load", ("3",), (-1 - 0.3j,)),
        Input("var", ("2",), (1j,), True),
    )
    injections = Injections(inputs, np.full(3, 0.2), Zonotope(np.full(3, 0.2), np.full(3, 0.1)))
    grid = network(chain())
    attained = find_solutions(Problem(grid, injections, Options())).attained
    assert ends(bounds(grid, injections, "range"))[:, :4] == pytest.approx(attained[:, :4], abs=1e-8)


def test_range_misses_a_flow_that_rises_with_one_load_and_falls_with_another():
    grid = papers.case("case14")
    injections = papers.uncertain_loads(grid, 0.1)
    ranged, sampled = (bounds(grid, injections, name).quantity("p_from_mw", "6") for name in ESTIMATES[1:])
    assert sampled.upper > ranged.upper + 1


def test_sampling_depends_only_on_its_seed():
    grid, injections = network(chain()), plants((3, 0.3, 0.2, 0.4), (4, 0.3, 0.1, 0.5))
    first, again, other = (ends(bounds(grid, injections, "sampling", seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("method", ESTIMATES)
def test_a_broken_limit_gets_a_witness_inside_the_set(method):
    result = assess_network(network(chain()), plants((4, 0.8, 0.2, 1.5)), Options(method, samples=50))
    witness = result.quantity("vm_pu", "4").witness
    assert (result.verdict, result.guarantee) == ("at_risk", "estimated")
    assert witness.value > 1.05
    assert witness.p_mw["plant_4"] <= 1.5


@pytest.mark.parametrize("method", ESTIMATES)
def test_a_set_that_reaches_past_collapse_is_not_safe_even_without_limits(method):
    case = chain()
    for row in case["bus"]:
        row[-2:] = 9, 0.01  # a limit of 0 would be taken as none, and get the default
    result = bounds(network(case), plants((4, -1, -5, 3)), method)
    assert result.verdict == "unknown"
    assert result.unsolvable.p_mw["plant_4"] < -3


@pytest.mark.parametrize("method", ESTIMATES)
@pytest.mark.parametrize("injections", [Injections.none(), plants((4, 0.3, 0.3, 0.3))])
def test_without_uncertainty_the_bounds_are_the_power_flow(method, injections):
    result = bounds(
        network(chain(rating=1)).with_branch("3", closed=bool(injections.inputs)), injections, method
    )
    assert ends(result) == pytest.approx(np.array([result.nominal] * 2), abs=1e-8, nan_ok=True)


@pytest.mark.parametrize("method", [*ESTIMATES, "lmi"])
def test_a_deadline_is_reported(method):
    result = assess_network(
        network(chain()), plants((4, 0.5, 0.2, 0.8)), Options(method), out_of_time=lambda: True
    )
    assert result.out_of_time
    assert result.unsolvable is None


def test_too_large_a_case_is_refused():
    grid = network(chain())
    with pytest.raises(InputError, match="at most 500 uncertain inputs, and this case has 501"):
        bounds(grid, plants(*[(4, 0, 0, 0.001)] * 501), "affine")
    with pytest.raises(InputError, match="at most 100,000,000 samples × buses"):
        bounds(grid, plants((4, 0, 0, 1)), "sampling", samples=10**9)

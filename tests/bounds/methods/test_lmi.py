"""The LMI method: the paper's example, and that no solution ever leaves a bound called proven."""

from dataclasses import replace

import numpy as np
import pytest

from gridwatch.bounds.injections import Injections
from gridwatch.bounds.methods import lmi
from gridwatch.bounds.methods.lmi import relaxation as lmi_relaxation
from gridwatch.bounds.methods.lmi import theorem as lmi_theorem
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.errors import InputError
from gridwatch.report.comparison.scores import find_solutions
from gridwatch.security.assess import assess_network
from gridwatch.sets.ellipsoid import Ellipsoid, Intersection
from tests.support import papers
from tests.support.draws import SHAPES, random_injections
from tests.support.networks import branch, bus, chain, generator, network, plants, random_case, tables

LMI = Options("lmi", witnesses=False)
PLANT = plants((4, 0.5, 0.2, 0.8))


def assert_proven_and_holds(grid, injections, options=LMI):
    result, solutions = (
        assess_network(grid, injections, options),
        find_solutions(Problem(grid, injections, options)),
    )
    assert result.guarantee == "proven"
    assert not np.any((solutions.values < result.lower - 1e-9) | (solutions.values > result.upper + 1e-9))
    assert np.array_equal(np.isfinite(result.lower + result.upper), np.isfinite(result.nominal))
    return result, solutions


@pytest.mark.parametrize("form", ["theorem", "relaxation"])
def test_both_forms_lie_between_the_true_ranges_and_the_papers_bounds(form):
    options = replace(LMI, lmi_form=form, current_limits_pu=papers.LMI_CURRENT_LIMITS)
    result = assess_network(*papers.lmi_example(), options)
    outward = np.c_[result.lower, result.upper][1:4] * [-1, 1]
    assert result.guarantee == "proven"
    assert np.all(outward >= papers.LMI_TRUE_RANGES * [-1, 1] - 5e-5)  # those are rounded to four places
    assert np.all(outward <= papers.LMI_PAPER_BOUNDS * [-1, 1])
    assert (
        "only solutions within the given limits on bus currents are bounded: "
        "0.66 pu at bus 4, 0.48 pu at bus 2, 0.23 pu at bus 3"
    ) in result.assumptions


@pytest.mark.parametrize("limits", [papers.LMI_CURRENT_LIMITS, {"3": 0.22}])
def test_every_kind_holds_the_solutions_within_given_limits_and_is_narrowed_by_them(limits):
    grid, injections = papers.lmi_example()
    problem = Problem(grid, injections, replace(LMI, current_limits_pu=limits))
    bounds, circuit, kept = lmi.bound(problem), problem.model.circuit, []
    nodes = circuit.node_of_bus[[grid.buses.position(name) for name in limits]]
    for direction in np.random.default_rng(0).normal(size=(1000, 6)):
        point = problem.solve(injections.region.extreme(direction))
        if np.all(np.abs(point.injection / point.vm)[nodes] <= list(limits.values())):
            kept.append(problem.measure(point))
    assert len(kept) > 50
    assert np.all((bounds.lower - 1e-9 <= kept) & (kept <= bounds.upper + 1e-9))
    assert bounds.lower[2] > assess_network(grid, injections, LMI).lower[2] + 1e-4


def test_the_links_hold_at_any_voltages():
    voltage = np.random.default_rng(0).normal(size=6).view(complex)
    x, links = np.r_[np.kron(voltage, voltage.conj()), voltage, 1], lmi_theorem.link_forms(3)
    assert len(links) == 3**4 + 3**3 + 3**2 + 2 * 3
    assert x.conj() @ links @ x == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_no_solution_leaves_the_relaxation(seed):
    rng = np.random.default_rng(seed)
    grid = network(random_case(rng, meshed=seed % 2, regulated=False))
    grid = replace(
        grid, branches=replace(grid.branches, rated_by_current=rng.random(len(grid.branches)) < 0.5)
    )
    assert_proven_and_holds(grid, random_injections(rng, grid, SHAPES[seed % 5]))


def test_the_theorem_takes_a_box_a_flat_set_and_an_off_centre_intersection():
    buses, lines = (
        [bus(1, 3), bus(2, p=0.2), bus(3, p=0.1)],
        [branch(1, 2, 0.02, 0.03), branch(2, 3, 0.02, 0.02)],
    )
    grid = network(tables(buses, [generator(1)], lines))
    box = plants((2, 0.3, 0.1, 0.5), (3, 0.3, 0.1, 0.5))
    cut = Intersection(box.region, Ellipsoid(np.array([0.55, 0.55]), 0.4 * np.eye(2)))
    for injections in (box, plants((3, 0.3, 0.1, 0.5)), Injections(box.inputs, cut.centre, cut)):
        assert_proven_and_holds(grid, injections, replace(LMI, lmi_form="theorem"))


def test_the_theorem_takes_a_bus_with_nothing_on_it_and_a_set_of_one_point():
    lines = [branch(1, 2, 0.02, 0.03), branch(2, 3, 0.02, 0.02)]
    grid = network(tables([bus(1, 3), bus(2), bus(3, p=0.1)], [generator(1)], lines))
    for plant in ((3, 0.3, 0.1, 0.5), (3, 0.3, 0.3, 0.3)):
        result, solutions = assert_proven_and_holds(grid, plants(plant), replace(LMI, lmi_form="theorem"))
        assert (result.upper - result.lower)[2] < 2 * np.ptp(solutions.values[:, 2]) + 1e-4


def test_it_is_tight_on_a_feeder_of_33_buses(monkeypatch):
    monkeypatch.setattr(lmi, "MOST_BUSES_FOR_ALL_PROGRAMS", 0)
    grid = papers.case("case33bw")
    result, solutions = assert_proven_and_holds(grid, papers.spread_plants(grid, 10, 1.0, 0.5))
    moving = slice(1, 33)
    assert np.all((result.upper - result.lower)[moving] < 1.05 * np.ptp(solutions.values, axis=0)[moving])
    assert any("derived limits" in each for each in result.assumptions)


def test_two_sources_a_dead_bus_and_an_input_at_a_source():
    buses = [bus(1, 3), bus(2, p=0.2), bus(3, 3), bus(4)]
    lines = [branch(1, 2, 0.02, 0.03), branch(2, 3, 0.02, 0.02, rating=1), branch(2, 4, 0.1, 0.1, closed=0)]
    grid = network(tables(buses, [generator(1), generator(3, vm=1.01)], lines))
    assert_proven_and_holds(grid, plants((2, 0.3, 0.1, 0.5), (1, 0, -1, 1), (3, 0, 0, 1)))
    assert_proven_and_holds(grid, Injections.none())


@pytest.mark.parametrize(("module", "form"), [(lmi_relaxation, "relaxation"), (lmi_theorem, "theorem")])
@pytest.mark.parametrize("fault", ["overconfident", "fails"])
def test_a_bad_solver_cannot_make_a_bound_wrong(monkeypatch, module, form, fault):
    real_solve = module.solve

    def solve(program, limits_given):
        if fault == "fails" or not real_solve(program, limits_given):
            return False
        for variable in program.variables():
            variable.value = 0.8 * variable.value - (variable.name() == "t") * 0.05
        return True

    monkeypatch.setattr(module, "solve", solve)
    grid = network(tables([bus(1, 3), bus(2, p=0.2)], [generator(1)], [branch(1, 2, 0.05, 0.05)]))
    assert_proven_and_holds(grid, plants((2, 0.3, 0.0, 0.9)), replace(LMI, lmi_form=form))


def test_a_set_that_reaches_past_collapse_is_never_proven():
    for limits in (None, {"2": 0.2, "3": 0.2, "4": 0.5}):
        result = assess_network(
            network(chain()), plants((4, 0, -6, 6)), replace(LMI, current_limits_pu=limits)
        )
        assert result.guarantee == "estimated"
        assert result.unsolvable.p_mw == {"plant_4": -6}


def test_given_limits_do_not_hide_a_point_of_the_set_that_breaks_a_voltage_limit():
    options = Options("lmi", current_limits_pu={"4": 0.6})
    assert assess_network(network(chain()), plants((4, 0.5, 0.2, 1.5)), options).verdict == "at_risk"


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("case300", {}, "at most 150 buses, and this case has 300"),
        ("case33bw", {"lmi_form": "theorem"}, "at most 5 buses, and this case has 33"),
        ("case14", {}, "only the sources hold a voltage"),
        ("case33bw", {"current_limits_pu": {"99": 1.0}}, "no bus '99'"),
        ("case33bw", {"current_limits_pu": {"1": 1.0}}, "is a source"),
        ("case33bw", {"current_limits_pu": {"4": float("nan")}}, "positive number"),
        ("case33bw", {"current_limits_pu": {"30": 1e-4}}, "no point of the set"),
    ],
)
def test_refusals(name, settings, cause):
    with pytest.raises(InputError, match=cause):
        assess_network(papers.case(name), PLANT, replace(LMI, **settings))

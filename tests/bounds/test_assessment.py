"""Verdicts, witnesses, splitting, and what is said when there is no proof."""

import csv
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import gridwatch
from gridwatch.bounds import provers
from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.methods import proven
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Bounds
from gridwatch.security.assess import assess_network
from gridwatch.sets.convex import Zonotope
from tests.support.data import matpower_case, reference_data
from tests.support.networks import branch, bus, chain, generator, network, plants, tables

GRID = network(chain())


def limited(grid, vm_min=-np.inf, vm_max=np.inf):
    ones = np.ones(len(grid.buses))
    return replace(grid, buses=replace(grid.buses, vm_min=vm_min * ones, vm_max=vm_max * ones))


def reached_at_bus_4(p_mw):
    return gridwatch.bound(GRID, plants((4, p_mw, p_mw, p_mw))).quantity("vm_pu", "4").nominal


@pytest.mark.parametrize(
    ("forecast", "highest", "verdict"), [(0.5, 0.8, "safe"), (0.8, 1.5, "at_risk"), (1.4, 1.5, "violated")]
)
@pytest.mark.parametrize("method", ["proven", "linear", "ellipsoid"])
def test_verdicts(method, forecast, highest, verdict):
    result = gridwatch.bound(GRID, plants((4, forecast, 0.2, highest)), method)
    voltage = result.quantity("vm_pu", "4")
    assert result.verdict == voltage.verdict == verdict
    assert result.guarantee == ("proven" if method == "proven" else "estimated")
    assert voltage.nominal == pytest.approx(reached_at_bus_4(forecast))
    assert (voltage.witness and voltage.witness.p_mw) == (None if verdict == "safe" else {"plant_4": highest})


def test_without_witnesses_a_crossing_is_undecided():
    result = gridwatch.bound(GRID, plants((4, 0.8, 0.2, 1.5)), witnesses=False)
    assert result.verdict == "undecided" and not result.witnesses


def test_drivers_are_ranked_by_their_effect():
    result = gridwatch.bound(GRID, plants((2, 0.4, 0, 0.9), (4, 0.4, 0, 0.9), (3, 0.4, 0, 0.9)))
    voltage = result.quantity("vm_pu", "4")
    assert [driver.name for driver in voltage.witness.drivers] == ["plant_4", "plant_3", "plant_2"]
    explained = sum(driver.effect for driver in voltage.witness.drivers)
    assert explained == pytest.approx(voltage.witness.value - voltage.nominal, rel=0.1)


def test_an_overload_by_reverse_flow_is_found():
    grid = limited(network(chain(rating=0.5)))
    far_end_only = replace(grid.branches, from_rating=np.full(3, np.inf), rated_by_current=np.ones(3, bool))
    for case in (grid, replace(grid, branches=far_end_only)):
        loading = gridwatch.bound(case, plants((4, 0.0, 0.0, 0.85))).quantity("loading_ratio", "1")
        assert loading.verdict == "at_risk" and loading.witness.drivers[0].name == "plant_4"


def test_a_held_voltage_gets_its_witness_where_the_generator_runs_out():
    unit = generator(2, q_min=-1, q_max=0.3)
    grid = network(tables([bus(1, 3), bus(2, 2)], [generator(1), unit], [branch(1, 2, 0.1, 0.1)]))
    voltage = gridwatch.bound(grid, plants((2, 0, -0.9, 0.9))).quantity("vm_pu", "2")
    assert voltage.nominal == 1 and voltage.witness.p_mw == {"plant_2": -0.9}


def test_linear_says_safe_where_proven_finds_the_violation():
    grid, injections = limited(GRID, vm_min=reached_at_bus_4(-1.0) + 0.001), plants((4, 0, -1.0, 1.0))
    assert gridwatch.bound(grid, injections, "linear").verdict == "safe"
    assert gridwatch.bound(grid, injections).verdict == "at_risk"


def test_a_limit_just_beyond_reach_is_settled_as_safe():
    grid, injections = limited(GRID, vm_max=reached_at_bus_4(1.0) + 1e-6), plants((4, 0, -1.0, 1.0))
    assert gridwatch.bound(grid, injections, witnesses=False).verdict == "undecided"
    result = gridwatch.bound(grid, injections)
    assert (result.verdict, result.guarantee) == ("safe", "proven")


def test_splitting_rescues_a_proof():
    grid, injections = limited(GRID, 0.01, 9), plants((4, 2.0, -2.6, 9.0))
    unproven = gridwatch.bound(grid, injections, witnesses=False)
    assert (unproven.reason, unproven.verdict) == ("the proof did not close", "undecided")
    assert gridwatch.bound(grid, injections).guarantee == "proven"


@pytest.mark.parametrize("witnesses", [True, False])
@pytest.mark.parametrize("vm_min", [0.01, 0.1])
def test_a_set_beyond_voltage_collapse_is_never_safe(witnesses, vm_min):
    result = gridwatch.bound(limited(GRID, vm_min, 9), plants((4, 0, -4.0, 4.0)), witnesses=witnesses)
    assert (result.verdict, result.guarantee) == ("unknown", "estimated")
    assert result.unsolvable.p_mw == {"plant_4": -4.0}


@pytest.mark.parametrize("witnesses", [True, False])
def test_collapse_by_a_transfer_between_areas_is_never_safe(witnesses):
    """The total stays put at the corner that has no solution."""
    buses = [bus(1, 3), bus(2, 2), bus(3, 2)]
    case = tables(
        buses, [generator(k, 1.0) for k in (1, 2, 3)], [branch(1, 2, 0.001, 0.01), branch(2, 3, 0.01, 1)]
    )
    injections = plants((2, 0, -1, 1), (3, 0, -1, 1))
    result = gridwatch.bound(network(case), injections, balance="generators", witnesses=witnesses)
    assert result.verdict != "safe" and result.guarantee == "estimated"


def test_a_solution_outside_the_proof_voids_it(monkeypatch):
    def too_narrow(problem):
        values = problem.nominal.readout.values
        problem.visit(problem.injections.region.limits()[1])
        return Bounds(values, values, proven=True)

    monkeypatch.setattr(proven, "bound", too_narrow)
    result = gridwatch.bound(GRID, plants((4, 0.5, 0.2, 0.8)))
    assert (result.verdict, result.guarantee) == ("undecided", "estimated")
    assert result.quantity("vm_pu", "4").upper > result.quantity("vm_pu", "4").nominal + 0.01


@pytest.mark.parametrize("arguments", [{"injections": "plants.csv"}, {"balance": None}, {"method": "provn"}])
def test_wrong_arguments_are_input_errors(arguments):
    with pytest.raises(gridwatch.InputError):
        gridwatch.bound(GRID, **arguments)


def test_a_forecast_without_a_solution_is_unknown_throughout():
    result = gridwatch.bound(GRID, plants((4, -9, -9, -9)))
    assert not result.solved and {quantity.verdict for quantity in result.quantities} == {"unknown"}
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["quantities"][0]["upper"] is None


def test_with_no_solution_the_bus_that_lacks_power_is_named():
    for injections in (plants((4, -9, -9, -9)), plants((4, 0, -4.0, 4.0))):
        lack = gridwatch.bound(GRID, injections).shortfalls[0]
        assert lack.bus == "4" and lack.p_mw > 0


def test_chords_close_a_proof_where_generators_reach_their_limits_together(monkeypatch):
    grid = gridwatch.load_network(matpower_case("case14"))
    demand = grid.loads.power * grid.base_mva
    inputs = tuple(Input(bus, (bus,), (power,)) for bus, power in zip(grid.loads.ids, demand, strict=True))
    injections = Injections(
        inputs, np.zeros(len(inputs)), Zonotope(*np.outer([0, 0.37], np.ones(len(inputs))))
    )
    assert gridwatch.bound(grid, injections, balance="generators", witnesses=False).guarantee == "proven"
    monkeypatch.setattr("gridwatch.bounds.proof.attempts.intersection_after", lambda *_: None)
    assert gridwatch.bound(grid, injections, balance="generators", witnesses=False).guarantee == "estimated"


def test_the_complementarity_power_flow_steps_in_for_newton(monkeypatch):
    expected = reached_at_bus_4(0.5)
    monkeypatch.setattr("gridwatch.bounds.problem.solve", lambda *arguments: None)
    result = gridwatch.bound(GRID, plants((4, 0.5, 0.2, 0.8)))
    assert (result.verdict, result.guarantee) == ("safe", "proven")
    assert result.quantity("vm_pu", "4").nominal == pytest.approx(expected)


def test_a_bus_without_supply_is_reported():
    result = gridwatch.bound(GRID.with_branch("3", closed=False), plants((4, 0.5, 0, 1)))
    assert result.verdict == result.quantity("vm_pu", "4").verdict == "unknown"
    assert result.unsupplied == ("4",) and result.quantity("vm_pu", "3").verdict == "safe"


def test_a_grid_without_a_source_has_no_answer():
    result = gridwatch.bound(GRID.with_generator("1", running=False))
    assert result.verdict == "unknown" and result.unsupplied == ("2", "3", "4")


def test_a_single_bus():
    grid = network(tables([bus(1, 3, p=1)], [generator(1)], []))
    source = gridwatch.bound(grid, plants((1, 0.5, 0, 2))).quantity("p_gen_mw", "1")
    assert (source.lower, source.upper) == pytest.approx((-1, 1))


def test_above_the_stated_size_the_estimate_holds_the_solutions_found(monkeypatch):
    monkeypatch.setattr(provers, "MOST_MESHED_NODES", 3)
    case = chain()
    case["branch"].append(branch(1, 4, 0.05, 0.05))
    injections = plants((4, 0, -1, 1))
    result, linear = (gridwatch.bound(network(case), injections, method) for method in ("proven", "linear"))
    assert result.guarantee == "estimated" and "up to 3 nodes" in result.reason
    lowest = gridwatch.bound(network(case), plants((4, -1, -1, -1))).quantity("vm_pu", "4").nominal
    assert result.quantity("vm_pu", "4").lower == pytest.approx(lowest)
    assert linear.quantity("vm_pu", "4").lower > lowest + 1e-4


def test_no_time_means_no_proof():
    result = assess_network(GRID, plants((4, 0.5, 0.2, 0.8)), Options(), out_of_time=lambda: True)
    assert result.out_of_time and result.guarantee == "estimated" and "no time" in result.reason


def test_a_warm_start_and_a_pickle_change_nothing():
    injections = plants((4, 0.8, 0.2, 1.5))
    cold = gridwatch.bound(GRID, injections)
    warm = assess_network(GRID, injections, start=gridwatch.bound(GRID, plants((4, -1, -1, -1))).start)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(warm)).upper, cold.upper, atol=1e-10)


@pytest.mark.parametrize(
    "name",
    ["case14_loads", "case33bw_ten_plants", "case57_loads", "case118_loads", "case136ma_seventy_plants",
     "case1354_plants", "four_bus_full_range", "ieee34_ten_plants", "ieee123_asymmetric",
     "ieee123_seventy_plants"],
)  # fmt: skip
def test_reference_extremes_are_enclosed_tightly(name):
    folder = reference_data(f"reference/{name}")
    case = json.loads((folder / "case.json").read_text())
    family, file = case["network"].split("/")
    path = matpower_case(file[:-2]) if family == "matpower" else reference_data(f"data/{case['network']}")
    injections = gridwatch.read_injections(folder / "injections.csv")
    result = gridwatch.bound(gridwatch.load_network(path), injections, balance=case["balance"])
    assert result.guarantee == "proven"
    ratios = {"vm_pu": [], "p_from_mw": []}
    for row in csv.DictReader((folder / "attained.csv").read_text().splitlines()):
        found, lowest, highest = (
            result.quantity(row["kind"], row["element"]),
            float(row["lowest"]),
            float(row["highest"]),
        )
        tolerance = 1e-6 if row["kind"] == "vm_pu" else 1e-4
        assert found.lower <= lowest + tolerance and found.upper >= highest - tolerance
        if row["scored"] == "1":
            ratios[row["kind"]].append((found.upper - found.lower) / (highest - lowest))
    assert all(np.median(ratios[kind]) <= target for kind, target in case["prototype_width_ratio"].items())

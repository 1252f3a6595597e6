"""The power flow, against MATPOWER's solutions, PYPOWER's solver and its own conditions."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import gridwatch
from gridwatch.network.circuit import circuit_of
from gridwatch.powerflow.model import model_of
from gridwatch.powerflow.newton import solve
from tests.support.data import matpower_case, reference_data
from tests.support.networks import branch, bus, chain, generator, network, random_case, tables
from tests.support.pypower import solve_with_pypower


def test_matpowers_own_solutions():
    with reference_data("reference/matpower_solutions.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["buses"]) < 2000]
    assert len(rows) > 50
    for row in rows:
        vm = solve(model_of(gridwatch.load_network(matpower_case(row["case"])), q_limits=False)).vm
        expected = [float(row[key]) for key in ("vm_min_pu", "vm_max_pu", "vm_mean_pu")]
        np.testing.assert_allclose([vm.min(), vm.max(), vm.mean()], expected, atol=1e-6, err_msg=row["case"])


@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_pypower(seed):
    case = random_case(np.random.default_rng(seed), meshed=seed % 2, regulated=True)
    result, theirs = gridwatch.bound(network(case), method="linear", q_limits=False), solve_with_pypower(case)
    for kind, expected in theirs.items():
        np.testing.assert_allclose(
            result.nominal[result.catalogue.spans[kind]], expected, atol=1e-7, err_msg=kind
        )


@pytest.mark.parametrize("case", ["case118", "case300", "case1354pegase"])
@pytest.mark.parametrize("balance", ["slack", "generators"])
def test_reactive_limits_are_complementary_from_any_start(case, balance):
    grid = gridwatch.load_network(matpower_case(case))
    model = model_of(grid, balance)
    point, nodes = solve(model), model.pv_nodes
    q, error, pinned = point.response.imag[nodes], (point.vm - model.vm_set)[nodes], point.at_limit[nodes]
    assert pinned.any() and np.abs(point.mismatch).max() < 1e-8
    assert np.all((q <= model.q_max[nodes] + 1e-8) & (q >= model.q_min[nodes] - 1e-8))
    assert np.all(error[pinned == 0] == 0) and np.all(pinned * error <= 1e-8)
    count = len(grid.buses)
    flat = replace(grid, buses=replace(grid.buses, vm=np.ones(count), va=np.zeros(count)))
    np.testing.assert_allclose(solve(model_of(flat, balance)).vm, point.vm, atol=1e-8)


def test_a_generator_leaves_its_limit_when_the_voltage_recovers():
    case = tables([bus(1, 3), bus(2, 2)], [generator(1), generator(2, q_max=0.1)], [branch(1, 2, 0.01, 0.1)])
    model = model_of(network(case))
    node = model.circuit.node_of_bus[1]
    stressed = solve(model, -0.5j * (np.arange(2) == node))
    assert stressed.at_limit[node] == 1 and stressed.vm[node] < 0.97
    recovered = solve(model, start=stressed.as_start())
    assert recovered.at_limit[node] == 0 and recovered.vm[node] == 1


def test_a_generator_crosses_to_its_other_limit_when_its_set_point_is_out_of_reach():
    unit = generator(2, vm=1.0, q_min=-0.1, q_max=0.1)
    model = model_of(network(tables([bus(1, 3), bus(2, 2)], [generator(1), unit], [branch(1, 2, 0.2, 0.02)])))
    far = 1.0 * (np.arange(2) == model.circuit.node_of_bus[1])
    exporting = solve(model, 0.03 * far + 0j)
    importing = solve(model, -0.7 * far + 0j, start=exporting)
    assert (exporting.at_limit @ far, importing.at_limit @ far) == (-1, 1)


@pytest.mark.parametrize(("balance", "shares"), [("generators", [0.25, 0.75]), ({"2": 1.0}, [0, 1])])
def test_the_imbalance_and_the_losses_are_shared(balance, shares):
    case = tables(
        [bus(1, 3), bus(2, 2, p=1)], [generator(1, 0.1), generator(2, 0.3)], [branch(1, 2, 0.05, 0.1)]
    )
    result = gridwatch.bound(network(case), balance=balance)
    extra = result.nominal[result.catalogue.spans["p_gen_mw"]] - [0.1, 0.3]
    assert extra.sum() > 0.6
    np.testing.assert_allclose(extra / extra.sum(), shares, atol=1e-9)


@pytest.mark.parametrize("transformer", [{"ratio": 0.9}, {"shift": 150}])
def test_a_cold_start_copes_with_regulators_and_vector_groups(transformer):
    case = chain()
    case["branch"][1] = branch(2, 3, 1e-7, 1e-6, **transformer)
    case["bus"][0][8] = 50  # the reference's angle
    result = gridwatch.bound(network(case))
    assert result.guarantee == "proven" and abs(result.quantity("p_from_mw", "1").nominal - 0.3) < 0.01


def test_a_solution_with_the_angle_turned_round_is_not_taken():
    case = tables([bus(1, 3), bus(2, 2, p=0.5)], [generator(1), generator(2)], [branch(1, 2, 0.001, 0.1)])
    model = model_of(network(case))
    normal = solve(model)
    turned = replace(normal, va=np.where(normal.va == 0, 0, -3.0))
    np.testing.assert_allclose(solve(model, start=turned).va, normal.va, atol=1e-9)


def test_branches_that_cancel_give_no_answer_rather_than_a_crash():
    case = chain()
    case["branch"].append(branch(3, 4, -0.02, -0.02))
    assert gridwatch.bound(network(case)).verdict == "unknown"


def test_islands_have_their_own_sources_and_may_be_joined():
    case = chain()
    case["bus"][3][1] = 3
    case["gen"].append(generator(4, vm=1.02))
    joined = network(case)
    for grid, islands in ((joined, 1), (joined.with_branch("2", closed=False), 2)):
        result = gridwatch.bound(grid)
        assert len(circuit_of(grid).leaders) == islands and result.guarantee == "proven"
        assert result.quantity("vm_pu", "4").nominal == 1.02
        assert result.nominal[result.catalogue.spans["p_gen_mw"]].sum() == pytest.approx(0.3, abs=0.01)


def test_another_generator_stands_in_for_a_stopped_reference():
    case = chain()
    case["bus"][2][1] = 2
    case["gen"] = [generator(1, running=0), generator(3)]
    result = gridwatch.bound(network(case))
    assert result.quantity("p_gen_mw", "3").nominal > 0.3 and "bus 3 balances" in result.assumptions[0]


def test_the_circuit_is_shared_until_the_topology_changes():
    grid = network(chain())
    assert circuit_of(grid.with_generator("1", vm_set=1.02)) is circuit_of(grid)
    assert circuit_of(grid.with_branch("1", ratio=1.02)) is not circuit_of(grid)

"""The power flow, against MATPOWER's solutions, PYPOWER's solver and its own conditions."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import gridwatch
from gridwatch.powerflow.model import model_of
from gridwatch.powerflow.newton import solve
from tests.support.data import matpower_case, reference_data
from tests.support.networks import branch, bus, chain, generator, network, plants, random_case, tables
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


def test_a_bound_does_not_depend_on_earlier_ones():
    """Small injections start from the network's own solution, which is kept."""
    small, other = plants((44, 1, 0, 2)), plants((75, -5, -30, 2))
    fresh, used = (gridwatch.load_network(matpower_case("case118")) for _ in range(2))
    gridwatch.bound(used, other)
    first, later = gridwatch.bound(fresh, small), gridwatch.bound(used, small)
    assert first.guarantee == "proven"
    assert first.to_dict() == later.to_dict()

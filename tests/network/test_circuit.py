"""Islands, slack buses, and what a change of the network leaves cached."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gridwatch
from gridwatch.network.circuit import circuit_of, connected
from tests.support.networks import chain, generator, network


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


def test_components_are_numbered_as_scipy_does():
    rng = np.random.default_rng(0)
    for size in rng.integers(1, 40, 200).tolist():
        first, second = rng.integers(size, size=(2, rng.integers(2 * size)))
        graph = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
        assert connected(size, first, second).tolist() == connected_components(graph, False)[1].tolist()

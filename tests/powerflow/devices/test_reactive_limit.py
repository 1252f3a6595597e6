"""A PV bus holds its voltage within its reactive limits, and leaves it only to the proper side."""

from dataclasses import replace

import numpy as np
import pytest

import gridwatch
from gridwatch.powerflow.model import model_of
from gridwatch.powerflow.newton import solve
from tests.support.data import matpower_case
from tests.support.networks import branch, bus, generator, network, tables


@pytest.mark.parametrize("case", ["case118", "case300", "case1354pegase"])
@pytest.mark.parametrize("balance", ["slack", "generators"])
def test_reactive_limits_are_complementary_from_any_start(case, balance):
    grid = gridwatch.load_network(matpower_case(case))
    model = model_of(grid, balance)
    point, nodes, limit = solve(model), model.pv_nodes, model.devices.reactive_limit
    q, error, pinned = (
        point.response.imag[nodes],
        (point.vm - model.vm_set)[nodes],
        point.by_device[limit].regime,
    )
    assert pinned.any() and np.abs(point.mismatch).max() < 1e-8
    assert np.all((q <= limit.q_max + 1e-8) & (q >= limit.q_min - 1e-8))
    assert np.all(error[pinned == 0] == 0) and np.all(pinned * error <= 1e-8)
    count = len(grid.buses)
    flat = replace(grid, buses=replace(grid.buses, vm=np.ones(count), va=np.zeros(count)))
    np.testing.assert_allclose(solve(model_of(flat, balance)).vm, point.vm, atol=1e-8)


def test_a_generator_leaves_its_limit_when_the_voltage_recovers():
    case = tables([bus(1, 3), bus(2, 2)], [generator(1), generator(2, q_max=0.1)], [branch(1, 2, 0.01, 0.1)])
    model = model_of(network(case))
    node = model.circuit.node_of_bus[1]
    stressed = solve(model, -0.5j * (np.arange(2) == node))
    assert stressed.regime[0] == 1 and stressed.vm[node] < 0.97
    recovered = solve(model, start=stressed.as_start())
    assert recovered.regime[0] == 0 and recovered.vm[node] == 1


def test_a_generator_crosses_to_its_other_limit_when_its_set_point_is_out_of_reach():
    unit = generator(2, vm=1.0, q_min=-0.1, q_max=0.1)
    model = model_of(network(tables([bus(1, 3), bus(2, 2)], [generator(1), unit], [branch(1, 2, 0.2, 0.02)])))
    far = 1.0 * (np.arange(2) == model.circuit.node_of_bus[1])
    exporting = solve(model, 0.03 * far + 0j)
    importing = solve(model, -0.7 * far + 0j, start=exporting)
    assert (exporting.regime[0], importing.regime[0]) == (-1, 1)

"""The least-mismatch power flow, against Newton's method, a general optimiser and the thesis."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from gridwatch.powerflow import complementarity, newton
from gridwatch.powerflow.complementarity_equations import Equations
from gridwatch.powerflow.model import model_of
from tests.support import papers
from tests.support.networks import branch, bus, chain, generator, network, random_case, tables


@pytest.mark.parametrize("name", ["case14", "case57", "case118", "case300", "case1354pegase", "case3012wp"])
def test_it_reaches_the_operating_point_without_the_files_voltages(name):
    grid = papers.case(name)
    blank = replace(grid.buses, vm=np.ones(len(grid.buses)), va=grid.buses.va * grid.buses.slack)
    point = complementarity.solve(model_of(replace(grid, buses=blank))).point
    assert papers.worst_condition(point) < 1e-6
    assert point.vm == pytest.approx(newton.solve(model_of(grid)).vm, abs=1e-7)


def test_the_conditions_notice_an_ignored_reactive_limit():
    grid = papers.case("case118")
    unlimited = newton.solve(model_of(grid, q_limits=False))
    assert papers.worst_condition(replace(unlimited, model=model_of(grid))) > 1e-3


def test_it_names_the_bus_and_the_mismatch_of_the_thesis():
    grid = papers.reactive_overload()
    model = model_of(grid)
    found = complementarity.solve(model)
    lacking = found.shortfall[model.circuit.node_of_bus]
    assert found.point is None
    assert grid.buses.ids[np.abs(lacking).argmax()] == "21"
    assert lacking.imag.max() == pytest.approx(0.059, abs=5e-4)
    assert papers.worst_condition(found.nearest) < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_on_random_grids_it_agrees_with_newton_and_its_shortfall_is_enough(seed):
    grid = network(random_case(np.random.default_rng(seed), meshed=seed % 2, regulated=True))
    model = model_of(grid, "generators" if seed % 3 else "slack")
    assert complementarity.solve(model).point.vm == pytest.approx(newton.solve(model).vm, abs=1e-7)

    overload = np.full(model.circuit.size, -200 - 100j) / model.circuit.size
    found = complementarity.solve(model, overload)
    assert not found.solved
    assert newton.solve(model, overload + 0.98 * found.shortfall) is None
    assert papers.worst_condition(found.nearest) < 1e-8


def test_a_general_optimiser_finds_no_smaller_mismatch():
    model = model_of(network(chain()))
    overload, free = np.full(4, -3 - 1j), np.arange(4) != model.circuit.slack_nodes[0]

    def mismatch(unknowns):
        voltage = np.ones(4, complex)
        voltage[free] = unknowns.view(complex)
        taken = voltage * (model.circuit.admittance @ voltage).conj()
        return (taken - model.injection - overload)[free].view(float)

    best = least_squares(mismatch, np.ones(3, complex).view(float), xtol=1e-14, ftol=1e-14)
    assert complementarity.solve(model, overload).shortfall[free].view(float) == pytest.approx(
        best.fun, abs=1e-5
    )


def test_the_derivatives_agree_with_finite_differences():
    rng = np.random.default_rng(1)
    model = model_of(network(random_case(rng, meshed=True, regulated=True)), "generators")
    equations = Equations(model, model.injection, (0.0, 2.0))
    x, step = rng.uniform(0.9, 1.1, equations.count), 1e-6 * rng.normal(size=equations.count)
    change = equations.mismatch(x + step) - equations.mismatch(x - step)
    assert equations.jacobian(x) @ step == pytest.approx(change / 2, abs=1e-11)
    weights = rng.normal(size=len(change))
    turning = (equations.jacobian(x + step) - equations.jacobian(x - step)).T @ weights
    assert equations.curvature(x, weights) @ step == pytest.approx(turning / 2, abs=1e-11)


def test_voltage_limits_turn_a_sag_into_a_shortfall():
    model = model_of(network(chain()))
    end = model.circuit.node_of_bus[3]
    load = -1.0 * (np.arange(4) == end) + 0j
    assert complementarity.solve(model, load).point.vm[end] < 0.93
    found = complementarity.solve(model, load, voltage_limits=True)
    assert np.abs(found.shortfall).argmax() == end
    assert newton.solve(model, load + found.shortfall).vm[end] == pytest.approx(0.95)


def test_only_the_island_in_trouble_lacks_power_and_a_surplus_is_negative():
    buses = [bus(1, 3), bus(2, p=-40), bus(3, 3), bus(4, p=0.5), bus(5, 3)]
    lines = [branch(1, 2, 0.01, 0.1), branch(3, 4, 0.01, 0.1, shift=150), branch(5, 4, 0.01, 0.1, shift=150)]
    model = model_of(network(tables(buses, [generator(1), generator(3), generator(5, vm=1.01)], lines)))
    lacking = complementarity.solve(model).shortfall[model.circuit.node_of_bus]
    assert lacking[1].real < -1
    assert lacking[2:] == pytest.approx(0, abs=1e-6)


def test_it_stops_when_time_is_up():
    found = complementarity.solve(model_of(network(chain())), out_of_time=lambda: True)
    assert (found.point, found.iterations) == (None, 0)

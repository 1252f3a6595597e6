"""A source's voltage as an input, and inputs that reach a device."""

from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest

import gridwatch
from gridwatch.bounds.case import bound_case
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.bounds.replay import frozen
from gridwatch.network.controls import Controls, SourceError
from gridwatch.powerflow.devices.interface import Device, device_for
from gridwatch.powerflow.model import model_of
from gridwatch.powerflow.newton import solve
from tests.support.networks import chain, network, plants, random_case


def uncertain(case, error=0.02):
    return network(case).with_controls(Controls(sources=(SourceError("1", error),)))


@pytest.mark.parametrize("meshed", [False, True])
def test_the_bounds_hold_every_voltage_of_the_source(meshed):
    ratios = []
    for seed in range(10):
        case = random_case(np.random.default_rng(seed), meshed, regulated=meshed)
        injections = plants((2, 0.1, -0.1, 0.3), (3, 0.0, -0.1, 0.1))
        options = Options(balance="generators" if seed % 2 else "slack", witnesses=False)
        found, truth = bound_case(uncertain(case, 0.01), injections, options), []
        for shift, *values in product((-0.01, 0, 0.01), *np.transpose(injections.region.limits())):
            moved = deepcopy(case)
            moved["gen"][0][5] += shift
            problem = Problem(network(moved), injections, options)
            truth.append(problem.measure(problem.solve(np.array(values))))
        assert found.proven and np.all((truth > found.lower - 1e-8) & (truth < found.upper + 1e-8)), seed
        moving = np.ptp(truth, axis=0) > 1e-4
        ratios.append(np.median((found.upper - found.lower)[moving] / np.ptp(truth, axis=0)[moving]))
    assert np.median(ratios) < (1.3 if meshed else 1.1)


def test_a_witness_names_the_source_and_replays():
    grid, injections = uncertain(chain()), plants((4, 0.5, 0.0, 0.9))
    assert gridwatch.bound(network(chain()), injections).verdict == "safe"
    witness = gridwatch.bound(grid, injections).quantity("vm_pu", "4").witness
    assert witness.to_dict()["source_vm_pu"] == {"1": pytest.approx(1.02)}
    assert witness.p_mw == {"plant_4": pytest.approx(0.9)}
    assert "source voltage at bus 1" in [driver.name for driver in witness.drivers]
    replayed = frozen(Problem(grid, injections, Options()), witness.scenario)
    assert solve(model_of(replayed)).vm.max() == pytest.approx(witness.value)


def test_a_source_needs_no_other_input():
    voltage = gridwatch.bound(uncertain(chain())).quantity("vm_pu", "1")
    assert (voltage.lower, voltage.nominal, voltage.upper) == pytest.approx((0.98, 1, 1.02))


@dataclass(frozen=True)
class Follower:
    bus: int


class FollowerDevice(Device):
    """Absorbs 0.3·z² of reactive power."""

    signals = (("generator_p", "g"),)

    def __init__(self, settings, circuit):
        self.nodes, self.direction = circuit.node_of_bus[[settings.bus]], np.array([-0.3j])

    def impose(self, point):
        point.output[:] = point.signal**2

    def tangent(self, point):
        return np.zeros(1)

    def gain(self, point):
        return 2 * point.signal

    def remainder(self, box):
        return np.stack([np.zeros(1), (box.signal**2).max(axis=0)])


device_for.register(Follower, FollowerDevice)


def test_an_input_reaches_a_device():
    injections, truth = plants((4, 0.7, 0.6, 0.8)), []
    injections = replace(injections, inputs=(replace(injections.inputs[0], generators=("g",)),))
    for p in (0.6, 0.7, 0.8):
        case = chain()
        case["bus"][3][2:4] = 0.1 - p, 0.03 + 0.3 * p**2
        truth.append(gridwatch.bound(network(case)).quantity("vm_pu", "4").nominal)
    found = gridwatch.bound(replace(network(chain()), device_settings=(Follower(3),)), injections)
    voltage = found.quantity("vm_pu", "4")
    assert found.proven and voltage.nominal == pytest.approx(truth[1])
    assert truth[0] - 3e-4 < voltage.lower <= truth[0] and truth[2] <= voltage.upper < truth[2] + 3e-4

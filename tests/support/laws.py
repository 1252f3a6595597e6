"""A second opinion on devices: SciPy's root finder on PYPOWER's admittance matrix, each law written out."""

from itertools import product

import numpy as np
from pypower.makeYbus import makeYbus
from scipy.optimize import root

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.options import Options
from gridwatch.network.controls import (
    Controls,
    PowerFactorCurve,
    RemoteRegulation,
    VoltageDependence,
    VoltVar,
)
from gridwatch.sets.convex import Zonotope
from tests.support.networks import branch, bus, generator, network, random_case

PLAIN = Options(witnesses=False)
NO_CONTROLS = Controls()


def true_state(case, controls, inputs, values, shares=None):
    """All quantities but the loadings, or None. Buses count from 1, the slack, and the base is 1 MVA.

    With `shares`, by generator, each one follows a common signal until it reaches its active limit.
    """
    buses, units, branches = (np.array(case[name], float) for name in ("bus", "gen", "branch"))
    buses[:, 0], branches[:, :2] = buses[:, 0] - 1, branches[:, :2] - 1
    admittance, from_end, _ = makeYbus(1.0, buses, branches)
    at, size, count = units[:, 0].astype(int) - 1, len(buses), len(units)
    demand, fed, other = buses[:, 2] + 1j * buses[:, 3], np.zeros(count, complex), np.zeros(size, complex)
    for item, value in zip(inputs, values, strict=True):
        for k, (name, weight) in enumerate(zip(item.buses, item.weights, strict=True)):
            if item.loads:
                demand[int(name) - 1] -= weight * value
            elif item.generators:
                fed[int(item.generators[k]) - 1] += weight * value
            else:
                other[int(name) - 1] += weight * value
    watched, holds = at.copy(), buses[at, 1] > 1
    for control in controls.remote:
        watched[int(control.generator) - 1] = int(control.bus) - 1

    def powers(vm, q, signal):
        p, q, taken = units[:, 1].copy(), np.where(holds, q, units[:, 2]), demand.copy()
        if shares is None:
            p[0] += signal
        else:
            p = np.clip(p + signal * shares, np.minimum(p, units[:, 9]), np.maximum(p, units[:, 8]))
        for curve in controls.volt_var:
            unit = int(curve.generator) - 1
            q[unit] = curve.rated * np.interp(vm[at[unit]], curve.vm, curve.q_ratio)
        for curve in controls.power_factor:  # every cos φ of one curve has one sign here
            unit = int(curve.generator) - 1
            output = p[unit] + fed[unit].real
            cos_phi = np.interp(output / curve.rated, curve.p_ratio, np.abs(curve.cos_phi))
            q[unit] = np.sign(min(curve.cos_phi)) * abs(output) * np.tan(np.arccos(cos_phi))
        for load in controls.loads:
            row = int(load.load) - 1
            linear, square = vm[row] - 1, vm[row] ** 2 - 1
            taken[row] += demand[row].real * (load.current_p * linear + load.impedance_p * square)
            taken[row] += demand[row].imag * (load.current_q * linear + load.impedance_q * square) * 1j
        return p + 1j * q, taken

    def equations(unknowns, gain):
        vm, va, q = np.split(unknowns[:-1], [size, 2 * size])
        given, taken = powers(vm, q, unknowns[-1])
        voltage = vm * np.exp(1j * va)
        lacking = voltage * (admittance @ voltage).conj() + taken - other
        np.subtract.at(lacking, at, given + fed)
        laws = q - holds * np.clip(q - gain * (vm[watched] - units[:, 5]), units[:, 4], units[:, 3])
        fraction = (q - units[:, 4]) / (units[:, 3] - units[:, 4])
        for unit in np.flatnonzero(holds):
            first = np.flatnonzero(holds & (watched == watched[unit]))[0]
            laws[unit] = laws[unit] if first == unit else fraction[unit] - fraction[first]
        return np.r_[lacking.real, lacking.imag, laws, va[0]]

    for gain, method in product((10, 1), ("hybr", "lm")):  # each can stall at a kink
        found = root(equations, np.r_[np.ones(size), np.zeros(size + count + 1)], gain, method, tol=1e-14)
        if np.abs(found.fun).max() < 1e-10:
            break
    else:
        return None
    vm, va, q = np.split(found.x[:-1], [size, 2 * size])
    voltage, given = vm * np.exp(1j * va), powers(vm, q, found.x[-1])[0]
    flow = voltage[branches[:, 0].astype(int)] * (from_end @ voltage).conj()
    by_bus = np.array([given[at == row].sum() for row in np.unique(at)])
    return np.r_[vm, np.degrees(va), flow.real, flow.imag, by_bus.real, by_bus.imag]


def grid_points(injections, count=3):
    return [injections.forecast, *product(*np.linspace(*injections.region.limits(), count).T)]


def bounds_and_truth(case, controls, injections, options=PLAIN, shares=None, count=3):
    """Proven bounds, and a row of true values for each point of a grid over the set."""
    found = bound_case(network(case).with_controls(controls), injections, options)
    assert found.proven, found.reason
    kept = np.array(found.catalogue.kinds) != "loading_ratio"
    states = [
        true_state(case, controls, injections.inputs, at, shares) for at in grid_points(injections, count)
    ]
    truth = np.array(states, float)
    np.testing.assert_allclose(found.nominal[kept], truth[0], atol=1e-7)
    return found.lower[kept], found.upper[kept], truth


def escapes(lower, upper, truth):
    return np.any((truth < lower - 1e-8) | (truth > upper + 1e-8))


def width_ratio(lower, upper, truth):
    moving = np.ptp(truth, axis=0) > 1e-4
    return np.median((upper - lower)[moving] / np.ptp(truth, axis=0)[moving])


def random_laws(seed, meshed):
    """The arguments of `bounds_and_truth`: every kind of law at once, with inputs that reach them."""
    rng = np.random.default_rng(seed)
    case = random_case(rng, meshed, regulated=meshed)
    size, units = len(case["bus"]), case["gen"]
    plain = [row[0] for row in case["bus"] if row[1] == 1] or [size + 1]
    if plain == [size + 1]:
        case["bus"].append(bus(size + 1, p=0.1))
        case["branch"].append(branch(size, size + 1, 0.02, 0.03))
    volt_var, remote = [], []
    for at in rng.choice(plain, 3).tolist():
        units.append(generator(at, rng.uniform(0, 0.1)))
        vm = 0.95 + np.cumsum(rng.uniform(0.005, 0.04, rng.integers(2, 6)))
        ratios = np.sort(rng.uniform(-0.5, 0.5, len(vm)).round(1))[::-1]
        volt_var.append(VoltVar(str(len(units)), rng.uniform(0.05, 0.3), tuple(vm), tuple(ratios)))
    units.append(generator(plain[-1], 0.05))
    sign, plant = rng.choice([-1, 1]), str(len(units))
    curve = PowerFactorCurve(
        plant, 0.3, (rng.uniform(0.1, 0.6), 1.0), (sign * rng.choice([1, 0.98]), sign * 0.9)
    )
    for _ in range(seed % 3):
        case["bus"].append(bus(at := len(case["bus"]) + 1, 2))
        case["branch"].append(branch(plain[0], at, 0.003, rng.uniform(0.02, 0.1)))
        units.append(generator(at, 0.02, 1.01, *rng.uniform(0.03, 0.2, 2) * [-1, 1]))
        remote.append(RemoteRegulation(str(len(units)), str(plain[0])))
    loads = [VoltageDependence(str(at), *rng.uniform(-0.3, 1, 4)) for at in range(2, size + 1)]
    inputs = (
        Input("plant", (str(plain[-1]),), (1,), generators=(plant,)),
        Input("load", (str(size),), (-1 - 0.3j,), loads=(str(size),)),
    )
    region = Zonotope.box(np.array([-0.1, -0.1]), rng.uniform(0.1, 0.3, 2))
    controls = Controls(
        loads=tuple(loads), volt_var=tuple(volt_var), power_factor=(curve,), remote=tuple(remote)
    )
    shares, options = None, PLAIN
    if meshed and seed % 2:
        shares = np.array([row[1] * (str(k + 1) != plant) for k, row in enumerate(units)])
        options = Options(balance="generators", witnesses=False)
    return case, controls, Injections(inputs, np.array([0.05, 0]), region), options, shares

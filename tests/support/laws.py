"""A second opinion on devices: SciPy's root finder on PYPOWER's admittance matrix, each law written out."""

from itertools import product

import numpy as np
from pypower.makeYbus import makeYbus
from scipy.optimize import root

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.options import Options
from gridwatch.network.controls import Controls
from tests.support.networks import network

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
        for k, (bus, weight) in enumerate(zip(item.buses, item.weights, strict=True)):
            if item.loads:
                demand[int(bus) - 1] -= weight * value
            elif item.generators:
                fed[int(item.generators[k]) - 1] += weight * value
            else:
                other[int(bus) - 1] += weight * value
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
            bus = int(load.load) - 1
            linear, square = vm[bus] - 1, vm[bus] ** 2 - 1
            taken[bus] += demand[bus].real * (load.current_p * linear + load.impedance_p * square)
            taken[bus] += demand[bus].imag * (load.current_q * linear + load.impedance_q * square) * 1j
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
    by_bus = np.array([given[at == bus].sum() for bus in np.unique(at)])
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

"""`affine`: affine arithmetic in rectangular coordinates, after Chapter 4 of the thesis on the subject.

Each voltage is a form V₀ + Σ Vⱼ·εⱼ, with a noise symbol εⱼ for each independent injection, and partial
deviations Vⱼ from power flows with that injection perturbed. The currents are then forms too, and the
powers are forms with an error term B, the product of the radii.

A symbol may exceed its injection's own range by a margin δ, to make up for those errors. The margins start
as wide as the ranges themselves. The contraction then finds, by a linear program for each symbol, the most
that it can exceed while the power forms still meet the injections; narrower margins make smaller errors,
so this is repeated.

A true solution can bend in a direction that no symbol spans, so the result is an estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.bounds.methods.rectangular import Range, Rows, enclose
from gridwatch.bounds.problem import Anchor, Bounds, Problem
from gridwatch.network.circuit import Circuit
from gridwatch.powerflow.point import OperatingPoint
from gridwatch.sets.convex import InputSet

MOST_BUSES = 5000
MOST_INPUTS = 500
_CONTRACTIONS = 5
_WORTH_REPEATING = 0.01  # a margin's shrinkage, as a share of its injection's range
_STEPS = (1.0, 0.5, 0.1, 0.01)  # shares of the range to perturb by, until both sides have a solution


@dataclass(frozen=True, eq=False)
class Forms:
    """Partial deviations, a column for each symbol, and the range of ε = mixing·Δw ± margin."""

    voltage: Complexes
    response: Complexes  # the generators', by node
    imbalance: Floats
    output: Floats  # the devices'
    region: InputSet
    mixing: Floats
    margin: Floats

    def range(self, deviations: Floats) -> Range:
        below, above = self.region.spread(deviations @ self.mixing)
        extra = np.abs(deviations) @ self.margin
        return below - extra, above + extra

    def radius(self, deviations: Floats) -> Floats:
        return np.asarray(np.abs(self.range(deviations)).max(axis=0))

    def span(self, rows: Rows) -> Range:
        return self.range(np.asarray(rows @ self.voltage).real)

    magnitude_span = span

    def modulus(self, rows: Rows) -> Floats:
        deviations = np.asarray(rows @ self.voltage)
        return np.hypot(self.radius(deviations.real), self.radius(deviations.imag))


def bound(problem: Problem) -> Bounds:
    region = problem.injections.region
    problem.require_at_most(MOST_BUSES, problem.model.circuit.size, "buses")
    lowest, highest = region.limits()
    moving = np.flatnonzero(highest > lowest)
    problem.require_at_most(MOST_INPUTS, len(moving), "uncertain inputs")

    centre = problem.visit(region.centre)
    symbols, mixing = _symbols(problem, moving)
    forms = None if centre is None else _forms(problem, centre, symbols, mixing)
    if centre is None or forms is None:
        return Bounds.none(problem.catalogue, "the power flows around the centre of the set were not solved")
    entry = problem.placement.matrix[:, symbols].toarray()
    forms = _contracted(problem, centre.point, forms, entry)
    reason = "affine forms follow the AC equations only along the inputs' own directions"
    return Bounds(*_quantities(centre, forms), reason=reason)


def _symbols(problem: Problem, moving: Ints) -> tuple[Ints, Floats]:
    """Inputs whose injections are independent, and every input's injection in terms of theirs."""
    entry = problem.placement.matrix.toarray()
    entry = entry[entry[:, moving].any(axis=1)]
    if not entry.size:
        return moving[:0], np.zeros((0, entry.shape[1]))
    triangle, order = linalg.qr(entry[:, moving], mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    symbols = np.sort(moving[order[: np.count_nonzero(pivots > 1e-9 * pivots[0])]])
    return symbols, np.asarray(np.linalg.lstsq(entry[:, symbols], entry)[0], dtype=np.float64)


def _forms(problem: Problem, centre: Anchor, symbols: Ints, mixing: Floats) -> Forms | None:
    region, point = problem.injections.region, centre.point
    ranges = region.radius(mixing)
    slopes = np.zeros((len(_state(point)), len(symbols)), complex)
    for column, (symbol, reach) in enumerate(zip(symbols, ranges, strict=True)):
        slope = None if problem.out_of_time() else _secant(problem, centre.values, symbol, reach or 1e-6)
        if slope is None:
            return None
        slopes[:, column] = slope
    sizes = [len(point.vm), len(point.vm), len(point.imbalance)]
    voltage, response, imbalance, output = np.split(slopes, np.cumsum(sizes))
    return Forms(voltage, response, imbalance.real, output.real, region, mixing, margin=ranges)


def _state(point: OperatingPoint) -> Complexes:
    return np.concatenate([point.vm * np.exp(1j * point.va), point.response, point.imbalance, point.output])


def _secant(problem: Problem, centre: Floats, symbol: int, reach: float) -> Complexes | None:
    """Across the whole range, so that it feels a reactive limit that a derivative would not."""
    for share in _STEPS:
        step = share * reach * (np.arange(len(centre)) == symbol)
        below, above = problem.solve(centre - step), problem.solve(centre + step)
        if below is not None and above is not None:
            return (_state(above) - _state(below)) / (2 * share * reach)
        problem.visit(centre - step if below is None else centre + step)  # reported, if it is in the set
    return None


def power_errors(circuit: Circuit, voltage: Complexes, radius: Callable[[Floats], Floats]) -> Floats:
    """B for P and for Q, by node, from the voltages' partial deviations. The two products' errors add."""
    current = np.asarray(circuit.admittance @ voltage)
    e, f, real, imaginary = map(radius, (voltage.real, voltage.imag, current.real, current.imag))
    return np.array([e * real + f * imaginary, f * real + e * imaginary])


def _contracted(problem: Problem, point: OperatingPoint, forms: Forms, entry: Floats) -> Forms:
    """`entry` is what each symbol injects: P and Q by node, interleaved."""
    admittance, voltage = point.model.circuit.admittance, point.vm * np.exp(1j * point.va)
    power = forms.voltage * (admittance @ voltage).conj()[:, None]
    power += voltage[:, None] * (admittance @ forms.voltage).conj() - forms.response
    # The secants make the power forms differ a little from the injections; that counts as error too.
    misfit = np.stack([power.real, power.imag], axis=1).reshape(entry.shape) - entry
    devices = point.model.devices
    misfit -= devices.injecting[:, devices.others] @ forms.output[devices.others]
    rows, ranges = np.flatnonzero(entry.any(axis=1)), forms.margin
    base = problem.network.base_mva  # in MW, as the solver's tolerances are absolute
    both_ways: Any = sparse.csr_array(np.vstack([entry[rows], -entry[rows]]) * base)
    for _ in range(_CONTRACTIONS):
        products = power_errors(point.model.circuit, forms.voltage, forms.radius).T.ravel()
        errors = (products[rows] + forms.radius(misfit[rows])) * base
        margin, box = forms.margin.copy(), [(-reach, reach) for reach in forms.margin]
        for symbol, objective in enumerate(-np.eye(len(margin))):
            if problem.out_of_time():
                break
            furthest = linprog(objective, A_ub=both_ways, b_ub=np.tile(errors, 2), bounds=box)
            if furthest.fun is not None and furthest.success:
                margin[symbol] = abs(furthest.fun)
        settled = np.all(forms.margin - margin <= _WORTH_REPEATING * ranges)
        forms = replace(forms, margin=margin)
        if settled:
            break
    return forms


def _quantities(centre: Anchor, forms: Forms) -> Range:
    point, places = centre.point, centre.readout.places
    model, nodes = point.model, point.model.controlled
    error = power_errors(point.model.circuit, forms.voltage, forms.radius)[1, nodes]
    active = forms.range(forms.response[nodes].real)
    reactive = forms.range(forms.response[nodes].imag) + np.array([-error, error])
    room, limit = np.full((2, len(nodes)), np.inf) * [[-1], [1]], model.devices.reactive_limit
    room[:, model.slot[limit.nodes]] = limit.limits - point.response[limit.nodes].imag
    below, above = np.stack([active, np.clip(reactive, room[0], room[1])], axis=1)
    imbalance, output = forms.range(forms.imbalance), forms.range(forms.output)
    lower, upper = enclose(centre.readout, forms, (below, above), imbalance, output)

    # A generator that never reaches a limit holds its voltage exactly, whatever the forms' errors.
    holding = np.isin(places.bus_nodes, nodes[(reactive[0] > room[0]) & (reactive[1] < room[1])])
    held = places.catalogue.spans["vm_pu"].start + np.flatnonzero(holding)
    lower[held] = upper[held] = centre.readout.values[held]
    return lower, upper

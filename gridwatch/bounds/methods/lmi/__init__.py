"""`lmi`: bounds without linearisation, from linear matrix inequalities, on feeders with fixed sources.

They hold for every solution whose bus currents are within limits, given or derived. `theorem` is the
paper's form, for a few buses, and `relaxation` the one for real feeders. The paper does not show that
every point of the set has a solution; the result is called proven only where `feeder` shows that too.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.methods.lmi import theorem as lmi_theorem
from gridwatch.bounds.methods.lmi.feeder import Discs, Feeder
from gridwatch.bounds.methods.lmi.relaxation import Relaxation
from gridwatch.bounds.methods.lmi.solver import NoSolutionWithinLimits
from gridwatch.bounds.methods.rectangular import Range, Rows, enclose, largest_modulus, scaled
from gridwatch.bounds.problem import Anchor, Bounds, Problem
from gridwatch.bounds.witnesses import probe_corners
from gridwatch.errors import InputError

MOST_BUSES = 150
MOST_BUSES_FOR_THEOREM = 5
MOST_BUSES_FOR_ALL_PROGRAMS = 40  # beyond, only the voltage magnitudes get a program each
_SAGGED = 0.8  # where nothing closes, limits are the largest powers' currents at this share of the voltage
_LIMITS_NAMED = 5
_ROUNDING = 1e-9


def bound(problem: Problem) -> Bounds:
    _require_feeder(problem)
    circuit, centre = problem.model.circuit, problem.anchor_for(problem.injections.region)
    nodes = np.setdiff1d(np.arange(circuit.size), circuit.slack_nodes)
    feeder = _feeder(problem, centre, nodes)
    given = np.isfinite(feeder.current_limits)
    closed = feeder.closed_discs()
    if closed is None or given.all():
        voltage = np.abs(feeder.voltage)
        derived = (voltage * np.abs(feeder.current) + feeder.power_reach) / (_SAGGED * voltage)
        discs = feeder.discs_within(np.where(given, feeder.current_limits, derived))
    else:
        discs = closed
    try:
        lower, upper = _ranges(problem, centre, nodes, Relaxation(feeder, discs))
    except NoSolutionWithinLimits:
        raise InputError("no point of the set keeps the bus currents within the given limits") from None

    assumptions = _assumptions(problem, nodes, feeder, discs)
    if closed is None or (given.any() and problem.options.witnesses):
        probe_corners(problem)  # the limits must not hide a point that collapses, or breaks a limit
    if closed is not None:
        return Bounds(lower, upper, proven=True, assumptions=assumptions)
    reason = "it could not be shown that every point of the set has a solution within the current limits"
    return Bounds(lower, upper, reason=reason, assumptions=assumptions)


def _require_feeder(problem: Problem) -> None:
    model, size = problem.model, problem.model.circuit.size
    if problem.options.lmi_form == "theorem":
        problem.require_at_most(MOST_BUSES_FOR_THEOREM, size, "buses", "the theorem form of ")
    problem.require_at_most(MOST_BUSES, size, "buses")
    if len(model.pv_nodes):
        cause = f"only the sources hold a voltage, but so does bus {model.bus_at(model.pv_nodes[0])}"
    elif any(device is not model.devices.active_limit for device in model.devices.runs):
        cause = "no power depends on the voltage, but here some does"
    elif model.shared:
        cause = "the sources take the whole imbalance, but here other generators share it"
    elif size == len(model.circuit.slack_nodes):
        cause = "some bus is not a source, but here every bus is one"
    else:
        return
    raise InputError(f"lmi is for feeders in which {cause}; use the method proven", problem.network.source)


def _feeder(problem: Problem, centre: Anchor, nodes: Ints) -> Feeder:
    model, region = problem.model, problem.injections.region
    voltage = centre.point.vm * np.exp(1j * centre.point.va)
    current = model.circuit.admittance @ voltage
    mismatch = model.injection + problem.placement.injection(region.centre) - voltage * current.conj()
    limits = _given_limits(problem, problem.options.current_limits_pu or {})
    admittance = model.circuit.admittance[nodes][:, nodes]
    entry = problem.placement.entry()[nodes]
    return Feeder(admittance, voltage[nodes], current[nodes], entry, mismatch[nodes], region, limits[nodes])


def _given_limits(problem: Problem, by_bus: Mapping[str, float]) -> Floats:
    circuit = problem.model.circuit
    limits = np.full(circuit.size, np.inf)
    for bus, limit in by_bus.items():
        node = circuit.node_of_bus[problem.network.buses.position(bus)]
        if not 0 < limit < np.inf:
            raise InputError(f"the current limit of bus {bus!r} must be a positive number, not {limit}")
        if node < 0 or node in circuit.slack_nodes:
            raise InputError(f"bus {bus!r} is a source or has no supply, so it takes no current limit")
        if np.isfinite(limits[node]):
            raise InputError(
                f"a closed switch joins bus {bus!r} to another with a current limit; give one for both"
            )
        limits[node] = limit
    return limits


@dataclass(frozen=True, eq=False)
class _Changes:
    """The relaxation as `enclose` asks for it: over all nodes, of which the sources do not move."""

    problem: Problem
    nodes: Ints
    relaxation: Relaxation
    theorem_only: bool

    def span(self, rows: Rows, direct: Floats | None = None) -> Range:
        return self._span(rows, direct, self.problem.model.circuit.size <= MOST_BUSES_FOR_ALL_PROGRAMS)

    def magnitude_span(self, rows: Rows) -> Range:
        return self._span(rows, None, not self.theorem_only)

    def modulus(self, rows: Rows) -> Floats:
        return largest_modulus(lambda turn: self._span(turn * rows, None, programs=False))

    def _span(self, rows: Rows, direct: Floats | None, programs: bool) -> Range:
        own = rows[:, self.nodes].toarray()
        if direct is None:
            direct = np.zeros((len(own), len(self.problem.injections.inputs)))
        own, direct = np.vstack([-own, own]), np.vstack([-direct, direct])
        maxima = self.relaxation.plain_maxima(own, direct)
        for row in range(len(own) if programs else 0):
            if self.problem.out_of_time():  # the plain bounds stand, and are as sure
                break
            maxima[row] = min(maxima[row], self.relaxation.maximum(own[row], direct[row]))
        below, above = np.split(maxima + _ROUNDING * own.any(axis=1), 2)
        if np.any(-below > above + _ROUNDING):
            raise NoSolutionWithinLimits
        return -below, above


def _ranges(problem: Problem, centre: Anchor, nodes: Ints, relaxation: Relaxation) -> Range:
    feeder, discs, point = relaxation.feeder, relaxation.discs, centre.point
    if np.any(feeder.current_limits < np.abs(feeder.current) - discs.current):
        raise NoSolutionWithinLimits
    theorem = problem.options.lmi_form == "theorem"
    changes = _Changes(problem, nodes, relaxation, theorem)

    # A source's voltage is fixed, so its power is linear in the other voltages, less any input at its bus.
    circuit, sources = problem.model.circuit, problem.model.controlled
    rows = scaled((point.vm * np.exp(-1j * point.va))[sources], circuit.admittance[sources])
    entry = problem.placement.entry()[sources]
    parts = sparse.csr_array(sparse.vstack([rows, 1j * rows]))
    offset = entry @ (centre.values - feeder.region.centre)
    below, above = np.reshape(changes.span(parts, -np.vstack([entry.real, entry.imag])), (2, 2, -1))
    below, above = below + np.array([offset.real, offset.imag]), above + np.array([offset.real, offset.imag])
    leaders = np.searchsorted(sources, circuit.leaders)
    lower, upper = enclose(centre.readout, changes, (below, above), (below[0, leaders], above[0, leaders]))

    if theorem:
        bus_nodes = problem.places.bus_nodes
        buses = np.flatnonzero(np.isin(bus_nodes, nodes))
        by_node = np.array(lmi_theorem.voltage_bounds(feeder, discs))
        found = by_node[:, np.searchsorted(nodes, bus_nodes[buses])]
        positions = problem.catalogue.spans["vm_pu"].start + buses
        lower[positions] = np.where(found[0] > 0, found[0], lower[positions])
        upper[positions] = np.where(np.isfinite(found[1]), found[1], upper[positions])
    return lower, upper


def _assumptions(problem: Problem, nodes: Ints, feeder: Feeder, discs: Discs) -> tuple[str, ...]:
    def largest(values: Floats) -> str:
        order = np.argsort(-values, kind="stable")[: np.count_nonzero(values >= 0)]
        named = ", ".join(
            f"{values[k]:.3g} pu at bus {problem.model.bus_at(nodes[k])}" for k in order[:_LIMITS_NAMED]
        )
        return named + (", and less elsewhere" if len(order) > _LIMITS_NAMED else "")

    given, found = np.isfinite(feeder.current_limits), []
    if given.any():
        limits = largest(np.where(given, feeder.current_limits, -1))
        found.append(f"only solutions within the given limits on bus currents are bounded: {limits}")
    if not given.all():
        limits = largest(np.where(given, -1, discs.current))
        found.append(
            f"bus currents stay within derived limits of their values at the centre of the set: {limits}"
        )
    return tuple(found)

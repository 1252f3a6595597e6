"""Newton's method for the power flow, with reactive limits in a loop around it."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.network.circuit import Circuit
from gridwatch.network.derived import derived
from gridwatch.powerflow.compiled import kernel
from gridwatch.powerflow.jacobian import PQ, SLACK, Jacobian, powers
from gridwatch.powerflow.model import Model
from gridwatch.powerflow.point import OperatingPoint, roles, scheduled_response
from gridwatch.powerflow.start import Start

_ITERATIONS = 30
_LAST_STEP = 1e-6  # convergence is quadratic, so the error after such a step is near rounding
_SWITCHING_ROUNDS = 80
_SWITCHING_TOLERANCE = 1e-9
_SUSPECT_VM = 0.7  # below this, another start may find a higher solution: the one that a grid runs at

_Guess = tuple[Floats, Floats, Ints]  # vm, va and at_limit, by node


def solve(
    model: Model, extra_injection: Complexes | None = None, start: Start | OperatingPoint | None = None
) -> OperatingPoint | None:
    """The solution with this injection added by node, or None if no start leads to one."""
    injection = model.injection if extra_injection is None else model.injection + extra_injection
    best = None
    with np.errstate(all="ignore"):  # a diverging run is reported by its result
        for guess in _guesses(model, start):
            point = _within_reactive_limits(model, injection, guess)
            if point is None or not is_plausible(model.circuit, point.va):
                continue
            if point.vm.min(initial=1.0) >= _SUSPECT_VM:
                return point
            if best is None or point.vm.min() > best.vm.min() + 1e-6:
                best = point
    return best


def is_plausible(circuit: Circuit, va: Floats) -> bool:
    """No branch has more than 90° across it. The equations have such solutions; no grid runs at them."""
    if not circuit.size:
        return True
    across = va[circuit.from_node] - va[circuit.to_node] - np.angle(circuit.turns)
    return bool(np.all((np.cos(across) > 0) | (circuit.from_node < 0)))


def no_load_voltages(model: Model) -> Complexes:
    """The voltages that the transformers' ratios alone would give. Flat ones fail behind regulators."""
    circuit = model.circuit
    key = ("no load", model.vm_set[circuit.slack_nodes].tobytes())
    return derived(circuit, key, lambda: _no_load(circuit, model.vm_set * np.exp(1j * _held_angles(model))))


def _held_angles(model: Model) -> Floats:
    angles = np.zeros(model.circuit.size)
    sources = model.circuit.slack_buses
    angles[model.circuit.node_of_bus[sources]] = model.buses.va[sources]
    return angles


def _no_load(circuit: Circuit, held: Complexes) -> Complexes:
    live = circuit.from_node >= 0
    first, second, turns = circuit.from_node[live], circuit.to_node[live], circuit.turns[live]
    weight = np.abs(circuit.y_ft[live] * turns)
    rows, columns = np.r_[first, first, second, second], np.r_[first, second, first, second]
    values = np.r_[weight / np.abs(turns) ** 2, -weight / turns.conj(), -weight / turns, weight]
    free, references = ~np.isin(rows, circuit.slack_nodes), circuit.slack_nodes
    entries = np.r_[values[free], np.ones(len(references))]
    places = np.r_[rows[free], references], np.r_[columns[free], references]
    right = np.zeros(circuit.size, np.complex128)
    right[references] = held[references]
    matrix = csc_array((entries, places), shape=(circuit.size, circuit.size))
    try:
        return np.asarray(splu(matrix).solve(right), complex)
    except RuntimeError:  # singular, from absurd impedances or ratios
        return np.ones(circuit.size, complex)


def _guesses(model: Model, start: Start | OperatingPoint | None) -> Iterator[_Guess]:
    size, buses = model.circuit.size, model.buses
    if not size:
        yield np.zeros(0), np.zeros(0), np.zeros(0, np.int64)
        return
    if isinstance(start, OperatingPoint):
        yield start.vm, start.va, start.at_limit
    elif start is not None and len(start.vm) == len(buses):
        yield from _if_plausible(model.circuit, _by_node(model, start))
    stored_angles = buses.va[~buses.slack & buses.in_service]
    if len(stored_angles) and np.ptp(stored_angles) > 0:  # the file holds a solution
        stored = Start(buses.vm, buses.va, np.zeros(len(buses), np.int64))
        yield from _if_plausible(model.circuit, _by_node(model, stored))
    no_load = no_load_voltages(model)
    if len(model.pv_nodes):  # generators, more than ratios, set the level of a transmission grid
        yield np.ones(size), np.angle(no_load), np.zeros(size, np.int64)
    yield np.abs(no_load), np.angle(no_load), np.zeros(size, np.int64)
    # Set-points that conflict across a short line may have no solution until a generator gives way.
    nearer = np.where(np.abs(model.q_max) <= np.abs(model.q_min), 1, -1)
    pinned = nearer * (np.isfinite(model.q_min) | np.isfinite(model.q_max)) * np.isfinite(model.vm_set)
    if pinned.any():
        yield np.abs(no_load), np.angle(no_load), pinned


def _if_plausible(circuit: Circuit, guess: _Guess) -> Iterator[_Guess]:
    """Angles that contradict a phase shift lead to solutions with huge circulating currents."""
    if is_plausible(circuit, guess[1]):
        yield guess


def _by_node(model: Model, start: Start) -> _Guess:
    nodes, size = model.circuit.node_of_bus, model.circuit.size
    known = (nodes >= 0) & (start.vm > 0)
    vm, va, at_limit = np.full(size, np.nan), np.zeros(size), np.zeros(size, np.int64)
    vm[nodes[known]], va[nodes[known]] = start.vm[known], start.va[known]
    at_limit[nodes[known]] = start.at_limit[known]
    new = np.isnan(vm)
    if new.any():
        no_load = no_load_voltages(model)[new]
        vm[new], va[new] = np.abs(no_load), np.angle(no_load)
    references = model.circuit.slack_nodes
    va[references] = _held_angles(model)[references]
    possible = np.isfinite(np.where(at_limit > 0, model.q_max, model.q_min)) & np.isfinite(model.vm_set)
    return vm, va, at_limit * possible


def _within_reactive_limits(model: Model, injection: Complexes, guess: _Guess) -> OperatingPoint | None:
    """Pin generators that pass a limit, and free those whose voltage has recovered, until none is left."""
    point = _newton(model, injection, guess)
    nodes = model.pv_nodes
    if point is None or not len(nodes):
        return point
    tried = {point.at_limit.tobytes()}
    while point is not None and len(tried) < _SWITCHING_ROUNDS:
        q, pinned = point.response.imag[nodes], point.at_limit[nodes]
        over, under = q - model.q_max[nodes], model.q_min[nodes] - q
        recovered = pinned * (point.vm[nodes] - model.vm_set[nodes])
        urgency = np.where(pinned == 0, np.maximum(over, under), recovered)
        wrong = np.flatnonzero(urgency > _SWITCHING_TOLERANCE)
        if not len(wrong):
            return point
        wrong = wrong[np.argsort(-urgency[wrong], kind="stable")]
        last, point = point, None
        for at_limit in _switchings(last, nodes[wrong], np.where(over > under, 1, -1)[wrong]):
            if at_limit.tobytes() not in tried:
                tried.add(at_limit.tobytes())
                if point := _newton(model, injection, (last.vm, last.va, at_limit)):
                    break
    return None


def _switchings(point: OperatingPoint, nodes: Ints, nearer_limit: Ints) -> Iterator[Ints]:
    """Switch all these nodes, the most urgent first. That can cycle or overshoot, so then try fewer."""
    model, pinned, count = point.model, point.at_limit[nodes], len(nodes)
    while count:
        at_limit = point.at_limit.copy()
        at_limit[nodes[:count]] = np.where(pinned == 0, nearer_limit, 0)[:count]
        yield at_limit
        count //= 2
    # The set-point may be out of reach altogether, while the opposite limit has a solution.
    opposite = np.where(pinned > 0, model.q_min[nodes], model.q_max[nodes])
    at_limit = point.at_limit.copy()
    at_limit[nodes] = np.where(pinned == 0, nearer_limit, -pinned * np.isfinite(opposite))
    yield at_limit


def _newton(model: Model, injection: Complexes, guess: _Guess) -> OperatingPoint | None:
    circuit, at_limit = model.circuit, guess[2]
    role = roles(model, at_limit)
    vm, va = np.where(role == PQ, guess[0], model.vm_set), guess[1].copy()
    imbalance = np.zeros(len(circuit.leaders))
    wanted = injection + scheduled_response(model, at_limit, imbalance)
    step, imbalance_step = np.empty((2 * circuit.size, 1)), np.empty((len(imbalance), 1))
    for _ in range(_ITERATIONS):
        at = powers(circuit, vm, va)
        _mismatch(
            wanted,
            at.node,
            model.participation,
            imbalance,
            circuit.island,
            circuit.leaders,
            role,
            step,
            imbalance_step,
        )
        Jacobian(model, at, role).solve(step, imbalance_step)
        length = _advance(circuit.near, circuit.far, step, imbalance_step, vm, va, imbalance)
        if length < _LAST_STEP:
            point = OperatingPoint(model, injection, vm, va, at_limit, imbalance)
            balanced = np.all(np.abs(point.mismatch) <= 1e-7 + 1e-11 * np.abs(circuit.y_self))
            return point if balanced else None
        if not length < 1e6:
            break
    return None


@kernel
def _mismatch(
    wanted: Complexes, taken: Complexes, share: Floats, imbalance: Floats, island: Ints, leaders: Ints,
    role: Ints, step: Floats, imbalance_step: Floats,
) -> None:  # fmt: skip
    """The right side for `Jacobian.solve`."""
    for i in range(len(wanted)):
        gap = wanted[i] + share[i] * imbalance[island[i]] - taken[i]
        step[2 * i, 0] = 0.0 if role[i] == SLACK else gap.real
        step[2 * i + 1, 0] = gap.imag if role[i] == PQ else 0.0
        if leaders[island[i]] == i:
            imbalance_step[island[i], 0] = -gap.real


@kernel
def _advance(
    near: Ints, far: Ints, step: Floats, imbalance_step: Floats, vm: Floats, va: Floats, imbalance: Floats
) -> float:
    """Take the step, shortened if it would leave the region where it means anything. Returns its length."""
    length, total = 0.0, 0.0
    for i in range(len(vm)):
        length = max(length, abs(step[2 * i + 1, 0]))
        total += step[2 * i, 0] + step[2 * i + 1, 0]
    for e in range(len(near)):
        length = max(length, abs(step[2 * far[e], 0] - step[2 * near[e], 0]))
    scale = min(1.0, 0.8 / length)
    for i in range(len(vm)):
        va[i] += scale * step[2 * i, 0]
        vm[i] *= 1 + scale * step[2 * i + 1, 0] / 2
    for own in range(len(imbalance)):
        imbalance[own] += scale * imbalance_step[own, 0]
    return length if np.isfinite(total) else np.inf

"""Newton's method for the power flow, with the devices' regimes in a loop around it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.compiled import kernel
from gridwatch.network.circuit import Circuit
from gridwatch.network.derived import derived
from gridwatch.powerflow.devices import joined
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.model import Model
from gridwatch.powerflow.point import OperatingPoint, Start

_ITERATIONS = 30
_PATIENCE = 5  # iterations without a shorter step than any before: such a run has lost its way
_LAST_STEP = 1e-6  # convergence is quadratic, so the error after such a step is near rounding
_SWITCHING_ROUNDS = 80
_MOST_STEPS = 400
_LITTLE = 0.02  # of all that the nodes inject and draw
_SUSPECT_VM = 0.7  # below this, another start may find a higher solution: the one that a grid runs at

_Guess = tuple[Floats, Floats, Ints]  # vm and va by node, and the regime of each output


def solve(
    model: Model, extra_injection: Complexes | None = None, start: Start | OperatingPoint | None = None,
    most_starts: int | None = None,
) -> OperatingPoint | None:  # fmt: skip
    """The solution with this injection added by node, or None if no start leads to one."""
    point = solve_overdrawn(model, extra_injection, start, most_starts)
    return None if point is None or point.overdraft.any() else point


def solve_overdrawn(
    model: Model, extra_injection: Complexes | None = None, start: Start | OperatingPoint | None = None,
    most_starts: int | None = None,
) -> OperatingPoint | None:  # fmt: skip
    """The same, but generators that have all reached their active limits pass them."""
    injection = model.injection if extra_injection is None else model.injection + extra_injection
    best = None
    with np.errstate(all="ignore"):  # a diverging run is reported by its result
        for guess in islice(_guesses(model, start), most_starts):
            point = _regulated(model, injection, guess)
            if point is None or not is_plausible(model.circuit, point.va):
                continue
            if point.vm.min(initial=1.0) >= _SUSPECT_VM:
                return point
            if best is None or point.vm.min() > best.vm.min() + 1e-6:
                best = point
    return best


def nearby_start(model: Model, extra_injection: Complexes) -> Start | None:
    """If little is injected, the solution with nothing. It knows which generators are at a reactive limit."""
    if (
        not len(model.pv_nodes)
        or not 0 < np.abs(extra_injection).sum() < _LITTLE * np.abs(model.injection).sum()
    ):
        return None
    return derived(model, "own solution", lambda: _own_solution(model))


def _own_solution(model: Model) -> Start | None:
    point = solve(model, most_starts=1)
    return None if point is None else point.as_start()


def is_plausible(circuit: Circuit, va: Floats) -> bool:
    """No branch has more than 90° across it. The equations have such solutions; no grid runs at them."""
    return _within_right_angles(circuit.from_node, circuit.to_node, circuit.turns, va)


@kernel
def _within_right_angles(from_node: Ints, to_node: Ints, turns: Complexes, va: Floats) -> bool:
    for branch, first in enumerate(from_node):
        if first >= 0:
            across, turn = va[first] - va[to_node[branch]], turns[branch]
            plainly = turn.imag == 0 and turn.real > 0 and abs(across) < 1.5  # saves most of the cosines
            if not (plainly or np.cos(across) * turn.real + np.sin(across) * turn.imag > 0):
                return False
    return True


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
    free, slack = ~np.isin(rows, circuit.slack_nodes), circuit.slack_nodes
    entries = np.r_[values[free], np.ones(len(slack))]
    places = np.r_[rows[free], slack], np.r_[columns[free], slack]
    right = np.zeros(circuit.size, np.complex128)
    right[slack] = held[slack]
    matrix = csc_array((entries, places), shape=(circuit.size, circuit.size))
    try:
        return np.asarray(splu(matrix).solve(right), complex)
    except RuntimeError:  # singular, from absurd impedances or ratios
        return np.ones(circuit.size, complex)


def _guesses(model: Model, start: Start | OperatingPoint | None) -> Iterator[_Guess]:
    size, buses, plain = model.circuit.size, model.buses, np.zeros_like(model.devices.nodes)
    if not size:
        yield np.zeros(0), np.zeros(0), plain
        return
    if isinstance(start, OperatingPoint):
        yield start.vm, start.va, start.regime
    elif start is not None and len(start.vm) == len(buses):
        yield from _by_node(model, start)
    yield from derived(model, "stored guess", lambda: tuple(_as_stored(model)))
    vm, va = np.abs(no_load := no_load_voltages(model)), np.angle(no_load)
    if len(model.pv_nodes):  # generators, more than ratios, set the level of a transmission grid
        yield np.ones(size), va, plain
    yield vm, va, plain
    last_resort = np.concatenate([plain[:0], *(device.last_resort() for device in model.devices.runs)])
    if last_resort.any():
        yield vm, va, last_resort


def _as_stored(model: Model) -> Iterator[_Guess]:
    """The solution that the file holds, if any."""
    buses = model.buses
    angles = buses.va[~buses.slack & buses.in_service]
    if len(angles) and np.ptp(angles) > 0:
        yield from _by_node(model, Start(buses.vm, buses.va, {}))


def _by_node(model: Model, start: Start) -> Iterator[_Guess]:
    """The start, unless its angles contradict a phase shift: they would lead to huge circulating currents."""
    circuit, regime = model.circuit, np.zeros_like(model.devices.nodes)
    known = np.flatnonzero((circuit.node_of_bus >= 0) & (start.vm > 0))
    bus = np.full(circuit.size, -1)
    bus[circuit.node_of_bus[known]] = known
    vm, va, new = start.vm[bus], start.va[bus], bus < 0
    if new.any():
        no_load = no_load_voltages(model)[new]
        vm[new], va[new] = np.abs(no_load), np.angle(no_load)
    va[circuit.slack_nodes] = _held_angles(model)[circuit.slack_nodes]
    for device, run in model.devices.runs.items():
        if type(device) in start.regimes:
            regime[run] = device.first_regimes((start.regimes[type(device)][bus] * ~new)[device.nodes])
    if is_plausible(circuit, va):
        yield vm, va, regime


def solve_on_rungs(
    model: Model, extra_injection: Complexes, start: OperatingPoint, rungs: Ints
) -> OperatingPoint | None:
    """With the tap changers and switched shunts held there."""
    with np.errstate(all="ignore"):
        guess = _on_rungs(model, (start.vm, start.va, start.regime), rungs)
        return _at_rest(model, model.injection + extra_injection, guess)


def _on_rungs(model: Model, guess: _Guess, rungs: Ints) -> _Guess:
    regime, devices = guess[2].copy(), model.devices
    if devices.stepped:
        regime[devices.stepping] = devices.stepped.regime(rungs)
    return guess[0], guess[1], regime


def _regulated(model: Model, injection: Complexes, guess: _Guess) -> OperatingPoint | None:
    """Step taps and shunts as their controllers do. If they hunt, the result is one state of the hunt.

    Where they start is a signal and never part of the guess, so that a warm start changes no result.
    """
    stepped = model.devices.stepped
    if stepped is None:
        return _at_rest(model, injection, guess)
    first = stepped.first_rungs(model.signal[model.devices.signal_runs[stepped]])
    point, seen = _at_rest(model, injection, _on_rungs(model, guess, first)), set()
    while point is not None:
        seen.add(point.rungs.tobytes())
        moves = (rungs for rungs in stepped.moves(point.by_device[stepped]) if rungs.tobytes() not in seen)
        if (rungs := next(moves, None)) is None:
            break
        if len(seen) > _MOST_STEPS:
            return None
        point = _at_rest(model, injection, _on_rungs(model, (point.vm, point.va, point.regime), rungs))
    return point


def _at_rest(model: Model, injection: Complexes, guess: _Guess) -> OperatingPoint | None:
    """Switch regimes until no device wants to. None if they hunt, or lead to no solution."""
    point, tried = _newton(model, injection, guess), {guess[2].tobytes()}
    while point is not None and len(tried) < _SWITCHING_ROUNDS:
        last = point
        for regime in _switchings(last):
            point = None
            if regime.tobytes() not in tried:
                tried.add(regime.tobytes())
                if point := _newton(model, injection, (last.vm, last.va, regime)):
                    break
        if point is last:
            return point
    return None


def _switchings(point: OperatingPoint) -> Iterator[Ints]:
    for device, own in point.by_device.items():
        for proposed in device.switchings(own):
            regime = point.regime.copy()
            regime[point.model.devices.runs[device]] = proposed
            yield regime


def _newton(model: Model, injection: Complexes, guess: _Guess) -> OperatingPoint | None:
    circuit, at = model.circuit, model.layout
    vm, va, regime = guess[0].copy(), guess[1].copy(), guess[2]
    vm[circuit.slack_nodes] = model.vm_set[circuit.slack_nodes]
    unknowns = vm, va, np.zeros(len(circuit.leaders)), np.zeros(len(regime))
    devices, length = OperatingPoint(model, injection, *unknowns, regime).by_device.items(), np.inf
    state = np.empty((at.size, 1))
    step = state[:, 0]
    steps = step[at.s], step[at.nu], step[at.theta], step[at.imbalance], step[at.output]
    shortest = (np.inf, 0)
    for iteration in range(_ITERATIONS + 1):
        for device, own in devices:
            device.impose(own)
        point = OperatingPoint(model, injection, *unknowns, regime)
        if length < _LAST_STEP and _is_solved(point.mismatch, circuit.y_self):
            return point
        state.fill(0)
        state[at.nodes, 0] = point.surplus.view(np.float64)
        Linearisation(point, joined([device.tangent(own) for device, own in devices])).respond(state)
        length = _advance(*steps, *unknowns)
        shortest = min(shortest, (length, iteration))
        if not length < 1e6 or iteration - shortest[1] > _PATIENCE:
            break
    return None


@kernel
def _is_solved(mismatch: Complexes, y_self: Complexes) -> bool:
    for i, left in enumerate(mismatch):
        if not (abs(left.real) + abs(left.imag) <= 1e-7 or abs(left) <= 1e-7 + 1e-11 * abs(y_self[i])):
            return False
    return True


@kernel
def _advance(
    s: Floats, nu: Floats, theta: Floats, imbalance_step: Floats, output_step: Floats,
    vm: Floats, va: Floats, imbalance: Floats, output: Floats,
) -> float:  # fmt: skip
    """Take the step, shortened if it would leave the region where it means anything. Returns its length."""
    length = 0.0
    for change in nu:
        length = np.maximum(length, abs(change))
    for change in s:
        length = np.maximum(length, abs(change))
    scale = min(1.0, 0.8 / length)
    for i in range(len(vm)):
        vm[i] *= 1 + scale * nu[i] / 2
        va[i] += scale * theta[i]
    for k in range(len(imbalance)):
        imbalance[k] += scale * imbalance_step[k]
    for k in range(len(output)):
        output[k] += scale * output_step[k]
    return float(length)

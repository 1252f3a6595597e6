"""Check a network against itself: our solution of it, beside the one that its file holds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.network.model import Network
from gridwatch.network.stored import StoredState
from gridwatch.powerflow.model import model_of
from gridwatch.powerflow.newton import solve
from gridwatch.powerflow.point import OperatingPoint
from gridwatch.wording import listed

# Files round their voltages, and solvers stop early.
_VM_TOLERANCE, _DEGREES_TOLERANCE = 1e-3, 0.2
_NAMED = 5


@dataclass(frozen=True, eq=False)
class _Comparison:
    """By bus: ours less the file's, and NaN where either has no voltage."""

    point: OperatingPoint
    vm: Floats
    degrees: Floats

    @property
    def compared(self) -> int:
        return int(np.isfinite(self.vm).sum())

    @property
    def agrees(self) -> bool:
        return not np.any((np.abs(self.vm) > _VM_TOLERANCE) | (np.abs(self.degrees) > _DEGREES_TOLERANCE))

    @property
    def within(self) -> str:
        vm, degrees = (np.abs(np.nan_to_num(gaps)).max() for gaps in (self.vm, self.degrees))
        return f"within {vm:.5f} pu and {degrees:.3f}° at {self.compared} buses"


def stored_state_in_words(network: Network) -> Iterator[str]:
    """For the network as it was read, before a configuration changed it."""
    if network.wiring:  # the reader refuses a script on which they differ
        yield "Our power flow of the script agrees with that of OpenDSS."
        return
    stored = network.stored
    if stored is None:
        yield "The file holds no solved state to check its reading against."
        return
    for branch, position in stored.taps.items():
        network = network.with_tap_position(branch, position)
    for shunt, step in stored.steps.items():
        network = network.with_shunt_step(shunt, step)
    found = _compare(network, stored, q_limits=True)
    if found and found.agrees:
        yield f"The file's solved state agrees with ours, {found.within}."
    elif (unlimited := _compare(network, stored, q_limits=False)) and unlimited.agrees:
        yield f"The file's solved state ignores reactive limits. Without them we agree, {unlimited.within}."
        for line in _differences(network, stored, found) if found else ():
            yield f"With them, {line[0].lower()}{line[1:]}"
        found = unlimited
    elif found := found or unlimited:
        yield (
            "Warning: the file's solved state differs from ours, with taps and shunts as stored. "
            "Either it was changed after it was solved, or the model misses something."
        )
        yield from _differences(network, stored, found)
    else:
        yield "Warning: the file holds a solved state, but we find none with taps and shunts as stored."
        return
    buses = network.buses
    dead = (found.point.model.circuit.node_of_bus < 0) & buses.in_service & ~buses.internal
    loaded = np.isin(np.arange(len(buses)), network.loads.bus[network.loads.in_service])
    if names := [buses.ids[row] for row in np.flatnonzero(dead & loaded & np.isfinite(stored.vm))]:
        yield f"Warning: a voltage in the file, but no supply in ours, at bus {listed(names, _NAMED)}."
    yield from _restless(network, found.point)


def _compare(network: Network, stored: StoredState, q_limits: bool) -> _Comparison | None:
    point = solve(model_of(network.held, "slack", q_limits, p_limits=False))
    if point is None:
        return None
    circuit = point.model.circuit
    vm = np.where(network.buses.internal, np.nan, circuit.by_bus(point.vm, np.nan) - stored.vm)
    turns = np.exp(1j * (circuit.by_bus(point.va, np.nan) - stored.va))
    # Each island's angles count from a reference of its own, which the file need not share.
    island, known = circuit.by_bus(circuit.island, -1), np.isfinite(vm)
    degrees = np.full(len(vm), np.nan)
    for number in np.unique(island[known]):
        own = known & (island == number)
        gaps = np.degrees(np.angle(turns[own] * turns[own][0].conjugate()))
        degrees[own] = gaps - np.median(gaps)
    return _Comparison(point, vm, degrees)


def _differences(network: Network, stored: StoredState, found: _Comparison) -> Iterator[str]:
    ids = network.buses.ids
    if rows := _largest(found.vm, _VM_TOLERANCE):
        names = (
            f"bus {ids[x]} ({stored.vm[x] + found.vm[x]:.4f} pu, stored {stored.vm[x]:.4f})" for x in rows
        )
        where = f"{len(rows)} of {found.compared} buses, most at {listed(names, _NAMED)}"
        yield f"Voltages differ by over {_VM_TOLERANCE} pu at {where}."
    if rows := _largest(found.degrees, _DEGREES_TOLERANCE):
        names = (f"bus {ids[x]} ({found.degrees[x]:+.2f}°)" for x in rows)
        where = f"{len(rows)} of {found.compared} buses, most at {listed(names, _NAMED)}"
        yield f"Angles differ by over {_DEGREES_TOLERANCE}° at {where}."


def _largest(gaps: Floats, tolerance: float) -> list[int]:
    sizes = np.abs(np.nan_to_num(gaps))
    return [int(row) for row in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > tolerance)]]


def _restless(network: Network, held: OperatingPoint) -> Iterator[str]:
    """The tap changers and switched shunts that would take a step from where the file has them."""
    model = model_of(network, "slack", p_limits=False)
    if not (stepped := model.devices.stepped):
        return
    outputs = len(model.devices.nodes)
    point = replace(held, model=model, output=np.zeros(outputs), regime=np.zeros(outputs, np.int64))
    vm, (low, high) = stepped.voltages(point.by_device[stepped]), stepped.band
    outside = np.maximum(low - vm, vm - high) * point.hunting
    names = [
        f"{stepped.regulators[x].name} ({vm[x]:.4f} pu, for a band of {low[x]:.5g} to {high[x]:.5g})"
        for x in _largest(outside, 0)
    ]
    yield (
        f"Not at rest there: {listed(names, _NAMED)}."
        if names
        else "Every tap changer and switched shunt is at rest there."
    )

"""Where the inputs enter: at the solver's nodes, and as the signals that sources and devices follow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array, vstack

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.bounds.injections import Input
from gridwatch.compiled import kernel
from gridwatch.errors import InputError
from gridwatch.network.circuit import Circuit
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.powerflow.devices import Devices
from gridwatch.powerflow.layout import Layout


@dataclass(frozen=True, eq=False)
class Placement:
    inputs: tuple[Input, ...]
    buses: Ints  # every bus that has an input
    matrix: csc_array[np.float64]  # the nodes' rows of a cause, for one MW of each input
    signals: csc_array[np.float64]  # likewise its last rows
    cause: csc_array[np.float64]  # all of its rows

    def injection(self, values: Floats) -> Complexes:
        return np.asarray(self.matrix @ values, float).view(np.complex128)

    def entry(self) -> Complexes:
        """What one MW of each input injects at each node, in a column."""
        return np.ascontiguousarray(self.matrix.toarray().T).view(np.complex128).T

    def add(self, state: Floats, values: Floats) -> Floats:
        """Add to a cause what these inputs do: one vector of them, or one for each column."""
        state += np.asarray(self.cause @ values)
        return state

    def put(self, state: Floats, inputs: Ints, amounts: Floats) -> Floats:
        """Write into a blank state, a column each, the causes of these amounts of these inputs."""
        _put(self.cause.indptr, self.cause.indices, self.cause.data, inputs, amounts, state)
        return state


@kernel
def _put(starts: Any, rows: Any, values: Floats, inputs: Ints, amounts: Floats, state: Floats) -> None:
    for column, item in enumerate(inputs):
        for entry in range(starts[item], starts[item + 1]):
            state[rows[entry], column] += values[entry] * amounts[column]


def placement_of(
    network: Network, circuit: Circuit, inputs: tuple[Input, ...], devices: Devices | None = None
) -> Placement:
    """Without `devices`, it serves only for the nodes' injections."""
    # The placement keeps `inputs` alive, so their id cannot be reused while it is cached.
    key = ("placement", id(inputs), network.tripped, devices and (devices.signals, devices.layout.size))
    return derived(circuit, key, lambda: _place(network, circuit, inputs, devices))


def _place(
    network: Network, circuit: Circuit, inputs: tuple[Input, ...], devices: Devices | None
) -> Placement:
    buses = np.array([_position(network, item, bus) for item in inputs for bus in item.buses], np.int64)
    weights = np.array([w for item in inputs for w in item.weights_without(network.tripped)], complex)
    weights /= network.base_mva
    columns = np.repeat(np.arange(len(inputs)), np.array([len(item.buses) for item in inputs], np.int64))
    nodes = circuit.node_of_bus[buses]
    live = nodes >= 0
    matrix = Layout(circuit).injecting(nodes[live], weights[live], columns[live], len(inputs))
    if devices is None:
        return Placement(inputs, buses, matrix, matrix[:0], matrix)
    signals = _signals(inputs, devices, network.base_mva)
    between = csc_array((devices.layout.signal.start - matrix.shape[0], len(inputs)))
    return Placement(inputs, buses, matrix, signals, csc_array(vstack([matrix, between, signals])))


def _signals(inputs: tuple[Input, ...], devices: Devices, base_mva: float) -> csc_array[np.float64]:
    rows: dict[object, list[int]] = {}
    for row, signal in enumerate(devices.signals):
        rows.setdefault(signal, []).append(row)
    entries = [
        (weight, row, column)
        for column, item in enumerate(inputs)
        for signal, weight in item.signals(base_mva)
        for row in rows.get(signal, ())
    ]
    weights, *places = np.reshape(entries, (-1, 3)).T
    return csc_array((weights, tuple(np.array(places, np.int64))), (len(devices.signals), len(inputs)))


def _position(network: Network, item: Input, bus: str) -> int:
    try:
        position = network.buses.position(bus)
        if not network.buses.in_service[position]:
            raise InputError(f"bus {bus!r} is out of service")
    except InputError as error:
        raise InputError(f"{item.name!r}: {error.cause}", *(item.origin or ())) from None
    return position

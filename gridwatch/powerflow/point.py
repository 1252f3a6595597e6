"""A solution of the power flow."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.compiled import kernel
from gridwatch.network.circuit import Circuit
from gridwatch.powerflow.devices.interface import Device, DevicePoint
from gridwatch.powerflow.jacobian import Powers, powers
from gridwatch.powerflow.model import Model


@dataclass(frozen=True, eq=False)
class Start:
    """Where to start Newton's method. By bus rather than by node, so it outlives a change of topology."""

    vm: Floats  # NaN at a bus that had no supply
    va: Floats
    regimes: Mapping[type, Ints]  # by kind of device


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    model: Model
    injection: Complexes  # the model's own, plus the inputs'
    vm: Floats
    va: Floats
    imbalance: Floats  # λ, by island
    output: Floats  # of all the devices
    regime: Ints  # by output

    @cached_property
    def by_device(self) -> Mapping[Device, DevicePoint]:
        devices, signal, state = self.model.devices, self.model.signal, (self.vm, self.va, self.imbalance)
        return {
            device: DevicePoint(
                *state, self.output[run], self.regime[run], signal[devices.signal_runs[device]]
            )
            for device, run in devices.runs.items()
        }

    @property
    def circuit(self) -> Circuit:
        """With the admittances of the present tap positions and shunt steps."""
        devices = self.model.devices
        return (
            devices.stepped.circuit_at(self.regime[devices.stepping])
            if devices.stepped
            else self.model.circuit
        )

    @property
    def rungs(self) -> Ints:
        devices = self.model.devices
        return devices.stepped.rungs(self.regime[devices.stepping]) if devices.stepped else self.regime[:0]

    @property
    def hunting(self) -> Bools:
        """By regulator, whether it would take yet another step."""
        stepped = self.model.devices.stepped
        return stepped.restless(self.by_device[stepped]) if stepped else np.zeros(0, bool)

    @cached_property
    def powers(self) -> Powers:
        return powers(self.circuit, self.vm, self.va)

    @cached_property
    def surplus(self) -> Complexes:
        """By node, what is injected and the network does not take. A slack's generators make up for it."""
        model, devices = self.model, self.model.devices
        given = model.participation, self.imbalance, model.circuit.island, devices.nodes, devices.direction
        return _surplus(self.injection, self.powers.node, *given, self.output)

    @property
    def mismatch(self) -> Complexes:
        circuit, mismatch = self.model.circuit, self.surplus.copy()
        mismatch[circuit.slack_nodes] = 0
        mismatch[circuit.leaders] = self.surplus.real[circuit.leaders]
        return mismatch

    @cached_property
    def response(self) -> Complexes:
        """By node, what the generators add to their schedule to balance and to hold voltages."""
        model, slack = self.model, self.model.circuit.slack_nodes
        response = (model.participation * self.imbalance[model.circuit.island]).astype(complex)
        response.imag[model.pv_nodes] = self.output[model.devices.pv]
        response[slack] -= self.surplus[slack]
        return response

    @property
    def overdraft(self) -> Floats:
        """By island, what is asked of its generators beyond their active limits."""
        limit = self.model.devices.active_limit
        return limit.overdraft(self.imbalance) if limit else np.zeros_like(self.imbalance)

    def as_start(self) -> Start:
        circuit, regimes = self.model.circuit, {}
        for device, own in self.by_device.items():
            by_node = np.zeros(circuit.size, np.int64)
            by_node[device.nodes] = own.regime
            regimes[type(device)] = circuit.by_bus(by_node, 0)
        return Start(circuit.by_bus(self.vm, np.nan), circuit.by_bus(self.va, np.nan), regimes)


@kernel
def _surplus(
    injection: Complexes, taken: Complexes, participation: Floats, imbalance: Floats, island: Ints,
    nodes: Ints, direction: Complexes, output: Floats,
) -> Complexes:  # fmt: skip
    surplus = np.empty_like(taken)
    for i in range(len(taken)):
        surplus[i] = injection[i] - taken[i] + participation[i] * imbalance[island[i]]
    for k, i in enumerate(nodes):
        surplus[i] += direction[k] * output[k]
    return surplus

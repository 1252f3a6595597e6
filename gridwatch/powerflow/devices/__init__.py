"""Equipment whose power depends on the state: one file for each kind, behind `interface.Device`."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy.sparse import csc_array

from gridwatch.arrays import Complexes, Floats
from gridwatch.network.circuit import Circuit, sum_by
from gridwatch.powerflow.devices.active_limit import ActiveLimit
from gridwatch.powerflow.devices.interface import Device, Signal
from gridwatch.powerflow.devices.reactive_limit import ReactiveLimit
from gridwatch.powerflow.devices.stepped import Stepped
from gridwatch.powerflow.layout import Layout


class Devices:
    """A model's devices, with their outputs end to end. They come to rest in this order."""

    def __init__(self, circuit: Circuit, reactive_limit: ReactiveLimit, others: Sequence[Device]) -> None:
        every, self._size = [reactive_limit, *others], circuit.size
        runs = pairwise(accumulate([0, *(len(device.nodes) for device in every)]))
        self.runs = {device: slice(*run) for device, run in zip(every, runs, strict=True) if run[0] < run[1]}
        self.reactive_limit, self.pv = reactive_limit, slice(len(reactive_limit.nodes))
        self.nodes = np.concatenate([device.nodes for device in every])
        self.others = np.arange(self.pv.stop, len(self.nodes))
        self.direction = np.concatenate([device.direction for device in every])
        self.stiff = np.concatenate([device.stiff() for device in every])
        self.signals: tuple[Signal, ...] = tuple(("source", node) for node in circuit.slack_nodes.tolist())
        self.signal_runs = {}
        for device in self.runs:
            self.signal_runs[device] = slice(len(self.signals), len(self.signals) + len(device.signals))
            self.signals += tuple(device.signals)
        self.stepped = stepped = next((device for device in others if isinstance(device, Stepped)), None)
        tapped = (stepped.windings, len(stepped.compensated)) if stepped else ((), 0)
        self.layout = Layout(circuit, self.pv.stop, len(self.nodes), len(self.signals), *tapped)
        self.stepping = self.runs[stepped] if stepped else slice(0, 0)
        if stepped:
            stepped.layout = self.layout
        self.active_limit = next((device for device in others if isinstance(device, ActiveLimit)), None)
        self.sharing = self.runs[self.active_limit] if self.active_limit else slice(0)
        at = self.layout
        for device, run in self.runs.items():
            at.outputs_of[device] = at.rows(at.output)[run]
            at.signals_of[device] = at.rows(at.signal)[self.signal_runs[device]]
        self.sensed = np.concatenate([self.nodes[:0], *(device.sensed(at) for device in self.runs)])
        self.driven = np.flatnonzero(self.sensed >= at.signal.start)  # the outputs that sense a signal
        self.local = self.sensed == at.nu_rows(self.nodes)  # by output: it senses its own node's ν

    def injected(self, output: Floats) -> Complexes:
        return sum_by(self.nodes, self.direction * output, self._size)

    @cached_property
    def injecting(self) -> "csc_array[np.float64]":
        """`injected` as a matrix, from the outputs to the nodes' rows of a cause."""
        return self.layout.injecting(self.nodes, self.direction, np.arange(len(self.nodes)), len(self.nodes))


def joined(parts: Sequence[Floats]) -> Floats:
    """From an array for each device, one over all the outputs."""
    return np.concatenate(parts) if len(parts) > 1 else parts[0] if parts else np.zeros(0)

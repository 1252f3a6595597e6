"""The network as it stands now, or is planned to stand: switches, taps and generators."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridwatch.forecasts.timeline import P_MW, RUNNING, VM_SET
from gridwatch.grid.model import Dispatch, GridModel
from gridwatch.monitor.state import SETTINGS, Inputs, Signal
from gridwatch.network.model import Network

_Settings = list[tuple[Signal, float]]
_Dispatches = frozenset[tuple[str, Dispatch]]


class LiveNetwork:
    """Gives the same object while nothing has changed, since the solver's caches hang on it."""

    def __init__(self, model: GridModel) -> None:
        self._model = model
        self._settings: _Settings = []
        self._switched = model.network
        self._dispatched: dict[_Dispatches, Network] = {}

    def networks(self, inputs: Inputs, times: list[float]) -> list[Network]:
        """The network at each time. At `inputs.now`, fresh telemetry outranks a schedule."""
        self._switch(inputs)
        measured = {
            signal: sample.value
            for signal, sample in inputs.samples.items()
            if signal[0] == "generator" and not self._is_a_result(signal)
        }
        fresh = {signal: value for signal, value in measured.items() if signal not in inputs.unusable}
        keys = [
            _dispatches(measured | planned | (fresh if time == inputs.now else {}))
            for time, planned in zip(times, _planned(inputs, times), strict=True)
        ]
        self._dispatched = {
            key: self._dispatched.get(key) or self._model.dispatched(self._switched, dict(key))
            for key in set(keys)
        }
        return [self._dispatched[key] for key in keys]

    def _switch(self, inputs: Inputs) -> None:
        settings = sorted(
            (signal, sample.value)
            for signal, sample in inputs.samples.items()
            if signal[2] in SETTINGS and signal[0] != "generator" and not _outdated_tap(signal, inputs)
        )
        if settings != self._settings:
            self._switched = _switched(self._model.network, settings)
            self._settings, self._dispatched = settings, {}

    def _is_a_result(self, signal: Signal) -> bool:
        """What the slack gives is worked out, so its ever-changing measurement need not renew the model."""
        network = self._model.network
        row = network.generators.positions[signal[1]]
        is_slack = network.buses.slack[network.generators.bus[row]] and network.generators.regulates[row]
        return bool(is_slack) and self._model.options.balance == "slack" and signal[2] not in SETTINGS


def _outdated_tap(signal: Signal, inputs: Inputs) -> bool:
    """A position is applied before a ratio, so a ratio older than the position has to go."""
    position = inputs.samples.get(("branch", signal[1], "tap_position"))
    return signal[2] == "tap_ratio" and position is not None and position.time > inputs.samples[signal].time


def _switched(network: Network, settings: _Settings) -> Network:
    for (kind, element, key), value in settings:
        if kind == "switch":
            network = network.with_switch(element, bool(value))
        elif kind == "shunt":
            network = network.with_shunt(element, in_service=bool(value))
        elif key == "closed":
            network = network.with_branch(element, closed=bool(value))
        elif key == "tap_position":
            network = network.with_tap_position(element, int(value))
        else:
            network = network.with_branch(element, ratio=value)
    return network


def _planned(inputs: Inputs, times: list[float]) -> list[dict[Signal, float]]:
    plans: list[dict[Signal, float]] = [{} for _ in times]
    for generator, timeline in inputs.schedules.items():
        for plan, row in zip(plans, timeline.at(np.array(times)).tolist(), strict=True):
            for key, column in (("p_mw", P_MW), ("running", RUNNING), ("vm_set_pu", VM_SET)):
                if row >= 0 and not np.isnan(value := timeline.rows[row, column]):
                    plan["generator", generator, key] = float(value)
    return plans


def _dispatches(values: Mapping[Signal, float]) -> _Dispatches:
    by_generator: dict[str, dict[str, Any]] = {}
    for (_, generator, key), value in values.items():
        by_generator.setdefault(generator, {})[key] = value
    return frozenset((generator, Dispatch(**settings)) for generator, settings in by_generator.items())

"""What telemetry says of tap changers and switched shunts: their bands, their modes and their positions."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gridwatch.grid.model import GridModel
from gridwatch.monitor.inputs import Inputs, Signal
from gridwatch.network.circuit import circuit_of
from gridwatch.network.controls import SwitchedShunt, TapChanger
from gridwatch.network.model import Network
from gridwatch.powerflow.regulators import regulators_of

MODE = "automatic"
_BAND = ("band_low_pu", "band_high_pu")
_POSITIONS = {"branch": ("tap_position", "tap_ratio"), "shunt": ("step",)}
_MEASURED = "measured"  # no source sends this one


@dataclass
class ControlSettings:
    """Of the network. Those of a control stand under its first element, whichever of them reported."""

    values: dict[Signal, float]
    unsure: dict[Signal, str]  # withdrawn, and why
    doubts: list[str]
    at_present: dict[Signal, float]  # what holds for the present only


def settings_of(
    model: GridModel, inputs: Inputs, values: Mapping[Signal, float], unsure: Mapping[Signal, str]
) -> ControlSettings:
    found = ControlSettings(
        {signal: value for signal, value in values.items() if signal[2] not in (MODE, *_BAND)},
        {signal: why for signal, why in unsure.items() if signal[2] not in (MODE, *_BAND)},
        doubts=[],
        at_present={},
    )
    controls, held = model.network.controls, model.config.fixed_controls
    stepped: list[TapChanger | SwitchedShunt] = [*controls.tap_changers, *controls.switched_shunts]
    heard = {signal[:2] for signal in (*values, *unsure)}
    for control in stepped:
        if any((control.table, element) in heard for element in control.elements):
            _share_position(model.network, control, found)
            if not held:
                _take(control, inputs, found)
    known = {(control.table, element) for control in stepped for element in control.elements}
    for (kind, element, key), value in values.items():
        if key == MODE and value and not held and (kind, element) not in known:
            found.doubts.append(f"{kind} {element} reports that it moves by itself, and has no control")
    return found


def _share_position(network: Network, control: TapChanger | SwitchedShunt, found: ControlSettings) -> None:
    """Branches that move together need only one to report. The others keep their distance from it."""
    reported = [name for name in control.elements if ("branch", name, "tap_position") in found.values]
    if not (isinstance(control, TapChanger) and reported):
        return
    leader = ("branch", reported[0], "tap_position")
    moved = int(found.values[leader]) - network.tap_position(reported[0])
    for branch in control.branches:
        if not any(("branch", branch, key) in found.values for key in _POSITIONS["branch"]):
            found.values["branch", branch, "tap_position"] = _moved(network, branch, moved)


def _take(control: TapChanger | SwitchedShunt, inputs: Inputs, found: ControlSettings) -> None:
    kind, first = control.table, control.elements[0]
    name = f"the {control.noun} {first}"
    (mode, mode_unsure), *ends = (_latest(control, key, inputs) for key in (MODE, *_BAND))
    automatic = control.automatic if mode is None else bool(mode)
    if mode is not None:
        found.values[kind, first, MODE] = mode
    if mode_unsure:
        found.unsure[kind, first, MODE] = mode_unsure

    if automatic or mode_unsure:
        low, high = (old if new is None else new for old, (new, _) in zip(control.band, ends, strict=True))
        if why := ends[0][1] or ends[1][1]:
            found.doubts.append(f"the band of {name} is not known, since {why}")
        if low >= high:
            found.doubts.append(f"the band reported for {name} is upside down: {low:g} to {high:g} pu")
        elif (low, high) != control.band:
            found.values |= {(kind, first, _BAND[0]): low, (kind, first, _BAND[1]): high}

    withdrawn = [signal for signal in _signals(control, _POSITIONS[kind]) if signal in found.unsure]
    placed = {signal[1] for signal in _signals(control, _POSITIONS[kind]) if signal in found.values}
    if placed == set(control.elements) and not withdrawn:
        found.at_present[kind, first, _MEASURED] = True
    if automatic and not mode_unsure:
        for signal in withdrawn:  # the bounds hold wherever it rests
            del found.unsure[signal]
        gone = {signal[1] for signal in withdrawn}
        for signal in _signals(control, _POSITIONS[kind]):
            if gone and (signal[1] in gone or signal not in inputs.samples):  # `in_step` places these
                found.values.pop(signal, None)
    elif control.automatic and placed != set(control.elements) and not withdrawn:
        found.doubts.append(f"{name} {'may be' if mode_unsure else 'is'} in manual, at an unknown position")


def _signals(control: TapChanger | SwitchedShunt, keys: tuple[str, ...]) -> Iterator[Signal]:
    return ((control.table, element, key) for element in control.elements for key in keys)


def _latest(control: TapChanger | SwitchedShunt, key: str, inputs: Inputs) -> tuple[float | None, str | None]:
    """The newest value from any of its elements, and why it is withdrawn, if it is."""
    signals = list(_signals(control, (key,)))
    sample = max(
        (inputs.samples[s] for s in signals if s in inputs.samples), key=lambda x: x.time, default=None
    )
    withdrawals = (inputs.withdrawn[signal] for signal in signals if signal in inputs.withdrawn)
    cause = next((one.cause for one in withdrawals if sample is None or one.time >= sample.time), None)
    return sample and sample.value, cause


def in_step(network: Network, as_filed: Network, signals: Iterable[Signal]) -> Network:
    """With each tap that is silent moved as far as one that has reported, and that it moves together with.

    Left where the file has it, it would be taken to keep that distance for good.
    """
    reported = {element for _, element, key in signals if key in _POSITIONS["branch"]}
    acting = (branch for each in network.controls.tap_changers if each.automatic for branch in each.branches)
    silent = set(acting) - reported
    if network.wiring or not (reported and silent):  # on three phases each tap moves by itself
        return network
    for regulator in regulators_of(network, circuit_of(network))[1]:
        heard = [row for row, name in enumerate(regulator.elements) if name in reported]
        if regulator.is_shunt or not heard:
            continue
        leader, ways = regulator.elements[heard[0]], np.sign(np.diff(regulator.positions).sum(axis=1))
        raised = ways[heard[0]] * (network.tap_position(leader) - as_filed.tap_position(leader))
        measured = network.controls.stepped("branch", leader).measured
        for name, way in zip(regulator.elements, ways, strict=True):
            if name in silent:
                network = network.with_tap_position(name, _moved(as_filed, name, int(way * raised)))
                network = with_setting(network, ("branch", name, _MEASURED), measured)
    return network


def _moved(network: Network, branch: str, steps: int) -> int:
    positions = network.taps[branch]
    return min(max(network.tap_position(branch) + steps, min(positions)), max(positions))


def is_of_a_control(signal: Signal) -> bool:
    return signal[2] in (MODE, _MEASURED, *_BAND)


def with_setting(network: Network, signal: Signal, value: float) -> Network:
    kind, element, key = signal
    controls = network.controls
    if key in _BAND:
        low, high = controls.stepped(kind, element).band
        band = (value, high) if key == _BAND[0] else (low, value)
        return network.with_controls(controls.with_stepped(kind, element, band=band))
    return network.with_controls(controls.with_stepped(kind, element, **{key: bool(value)}))

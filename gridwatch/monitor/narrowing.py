"""The telemetry that narrows a step's set: meters with a stated error, and members of groups."""

from collections.abc import Collection

from gridwatch.bounds.meters import Measurement
from gridwatch.grid.groups import Known, Output
from gridwatch.grid.model import GridModel
from gridwatch.monitor.inputs import Inputs


def measurements_now(model: GridModel, inputs: Inputs) -> tuple[Measurement, ...]:
    """Only those that are fresh, good and not frozen."""
    found = []
    for meter in model.config.meters:
        max_age = (meter.max_age or model.config.telemetry_max_age).total_seconds()
        for kind, error in meter.errors.items():
            signal = (*meter.element, kind)
            value = None if signal in inputs.frozen else inputs.usable(signal)
            if value is not None and inputs.now - inputs.samples[signal].time <= max_age:
                found.append(Measurement(kind, signal[1], value, error))
    return tuple(found)


def known_members(model: GridModel, inputs: Inputs, stopped: Collection[str], present: bool) -> Known:
    """A member that is stopped may run later, and one whose meter is withdrawn may give anything."""
    known = {}
    for name, (group, low, high) in model.members.items() if present or stopped else ():
        signal = ("generator", name, "p_mw")
        if name in stopped:
            counted = not (present and inputs.usable(("asset", group, "p_mw")) is not None)
            known[name] = Output(0.0, 0.0, counted) if present else Output(low, high, counted)
        elif present and (p_mw := inputs.usable(signal)) is not None:
            reach = model.config.telemetry_error * high
            known[name] = Output(max(p_mw - reach, min(low, p_mw)), min(p_mw + reach, max(high, p_mw)))
        elif present and signal in inputs.withdrawn:
            known[name] = Output(low, high)
    return known

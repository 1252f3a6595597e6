"""The telemetry that narrows a step's set: meters with a stated error, and members of groups."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from gridwatch.bounds.meters import Measurement
from gridwatch.grid.groups import Known, Output
from gridwatch.grid.model import GridModel
from gridwatch.monitor.inputs import Inputs
from gridwatch.times import instant

_OUT_OF_STEP = 0.05  # of a group's capacity: its meters are not all read at one instant


def measurements_now(model: GridModel, inputs: Inputs) -> tuple[Measurement, ...]:
    """A reading from before the network last changed tells of another state."""
    if not inputs.current:
        return ()
    planned = [time for issues in inputs.schedules.values() for time in issues.held.changes().tolist()]
    since = max([*inputs.changed.values(), *(time for time in planned if time <= inputs.now)], default=0.0)
    found = []
    for meter in model.config.meters:
        for kind, error in meter.errors.items():
            time = inputs.current.get(signal := (*meter.element, kind), -math.inf)
            if time >= since and not model.timetable.switches(instant(time), instant(inputs.now)):
                found.append(Measurement(kind, signal[1], inputs.samples[signal].value, error))
    return tuple(found)


def known_members(model: GridModel, inputs: Inputs, stopped: Collection[str], present: bool) -> Known:
    """A member that is stopped may run later, and one whose meter is withdrawn may give anything."""
    known = {}
    for name, (group, low, high) in model.members.items() if present or stopped else ():
        signal = ("generator", name, "p_mw")
        if name in stopped:
            total, stop = ("asset", group, "p_mw"), inputs.changed.get(("generator", name, "running"), 0.0)
            counted = not (
                present and inputs.usable(total) is not None and inputs.samples[total].time >= stop
            )
            known[name] = Output(0.0, 0.0, counted) if present else Output(low, high, counted)
        elif present and (p_mw := inputs.usable(signal)) is not None:
            reach = model.config.telemetry_error * high
            known[name] = Output(max(p_mw - reach, min(low, p_mw)), min(p_mw + reach, max(high, p_mw)))
        elif present and signal in inputs.withdrawn:
            known[name] = Output(low, high)
    return known


def contradicted_groups(model: GridModel, inputs: Inputs, stopped: Collection[str]) -> Iterator[str]:
    """In words, each measured total that its members cannot make up, by what they report of themselves."""
    known = known_members(model, inputs, stopped, present=True)
    for column, table in model.groups.items():
        asset = model.assets[column]
        total = inputs.usable(("asset", asset.name, "p_mw"))
        if total is not None and table.is_known(known):
            nearest = float(table.totals(np.array([total, total]), known)[1])
            if abs(nearest - total) > (_OUT_OF_STEP + model.config.telemetry_error) * asset.high:
                yield (
                    f"{asset.name} is measured at {total:.4g} MW, "
                    f"and by their own telemetry its members come no nearer than {nearest:.4g} MW"
                )

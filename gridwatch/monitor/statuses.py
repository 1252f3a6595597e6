"""When each source was last heard, and whether what it said can be used."""

from gridwatch.alarms.health import InputStatus
from gridwatch.grid.model import GridModel
from gridwatch.monitor.inputs import Inputs
from gridwatch.monitor.issues import NO_ISSUES
from gridwatch.times import instant


def input_statuses(model: GridModel, inputs: Inputs) -> tuple[InputStatus, ...]:
    """Each asset's forecast, and every other source that has been heard from."""
    statuses = []
    for kind, by_element in (("forecast", inputs.forecasts), ("schedule", inputs.schedules)):
        for name in model.positions if kind == "forecast" else by_element:
            issues = by_element.get(name, NO_ISSUES)
            issued = instant(issues.held.last_issued) if len(issues.held) else None
            if kind == "forecast" or issued or issues.withdrawal:
                statuses.append(InputStatus(kind, name, issued, issued is not None and not issues.withdrawal))
    newest: dict[tuple[str, str], float] = {}
    for signal, sample in inputs.samples.items():
        newest[signal[:2]] = max(newest.get(signal[:2], sample.time), sample.time)
    spoilt = {signal[:2] for signal in inputs.unusable}
    statuses += [InputStatus(*source, instant(time), source not in spoilt) for source, time in newest.items()]
    return (*statuses, *(InputStatus(*source, None, False) for source in sorted(spoilt - newest.keys())))

"""The alarms as Alertmanager should see them."""

from collections.abc import Iterator

from gridwatch.service.alertmanager import Notice
from gridwatch.service.parts import Parts


def notices(parts: Parts) -> Iterator[Notice]:
    """No label names the daemon, so a redundant pair gives one alert."""
    for watch in parts.fleet:
        summaries = {group.id: group.message for group in watch.monitor.groups()}
        for alarm in watch.monitor.alarms():
            if not alarm.active or alarm.shelved_until or alarm.quiet_until:
                continue
            name = "Gridwatch" + "".join(filter(str.isalnum, alarm.condition.title()))
            labels = {"alertname": name, "grid": watch.name, "alarm": alarm.id, "group": alarm.group}
            labels |= {"severity": alarm.severity, "kind": alarm.kind, "element": alarm.element or ""}
            annotations = {
                "summary": summaries.get(alarm.group, alarm.message),  # the same throughout a group
                "description": alarm.message,
                "verdict": alarm.verdict,
            }
            annotations |= {} if alarm.likelihood is None else {"likelihood": f"{alarm.likelihood:g}"}
            annotations |= {"contingency": alarm.contingencies[0]} if alarm.contingencies else {}
            yield Notice(labels, annotations, alarm.raised_at or alarm.first_at)
    if parts.store.problem:
        labels = {"alertname": "GridwatchStoreFailing", "instance": parts.instance, "severity": "warning"}
        yield Notice(labels, {"summary": parts.store.problem}, parts.clock.now())

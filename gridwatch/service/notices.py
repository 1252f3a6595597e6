"""The alarms as Alertmanager should see them."""

from collections.abc import Iterator, Sequence

from gridwatch.alarms.alarm import Alarm
from gridwatch.alarms.groups import groups_of
from gridwatch.service.alertmanager import Notice
from gridwatch.service.parts import Parts


def notices(parts: Parts) -> Iterator[Notice]:
    """No label names the daemon, so a redundant pair gives one alert."""
    each = _of_groups if parts.settings.config.alertmanager.alerts == "groups" else _of_alarms
    for watch in parts.fleet:
        yield from each(watch.name, [alarm for alarm in watch.monitor.alarms() if not alarm.quiet_until])
    if parts.store.problem:
        labels = {"alertname": "GridwatchStoreFailing", "instance": parts.instance, "severity": "warning"}
        yield Notice(labels, {"summary": parts.store.problem}, parts.clock.now())


def _of_alarms(grid: str, alarms: Sequence[Alarm]) -> Iterator[Notice]:
    by_id = {alarm.id: alarm for alarm in alarms}
    for group in groups_of(alarms):
        summary = group.message
        for alarm in map(by_id.__getitem__, group.members):
            name = "Gridwatch" + "".join(filter(str.isalnum, alarm.condition.title()))
            own = {"alertname": name, "alarm": alarm.id, "kind": alarm.kind, "element": alarm.element or ""}
            yield _notice(grid, alarm, own, summary)


def _of_groups(grid: str, alarms: Sequence[Alarm]) -> Iterator[Notice]:
    """No label follows the members, since Alertmanager would notify of each change."""
    for group in groups_of(alarms):
        own = {"alertname": "GridwatchAlarm", "alarm": group.id.removeprefix("group-")}
        yield _notice(grid, group.worst, own, group.message)


def _notice(grid: str, alarm: Alarm, own: dict[str, str], summary: str) -> Notice:
    labels = {"grid": grid, "group": alarm.group, "severity": alarm.severity}
    labels |= {"renewal": str(alarm.renewals)} if alarm.renewals else {}
    annotations = {"summary": summary, "description": alarm.message, "verdict": alarm.verdict}
    annotations |= {"feeder": alarm.feeder_name} if alarm.feeder else {}
    annotations |= {} if alarm.likelihood is None else {"likelihood": f"{alarm.likelihood:g}"}
    annotations |= {"contingency": alarm.contingencies[0]} if alarm.contingencies else {}
    return Notice(own | labels, annotations, alarm.raised_at or alarm.first_at)

"""Which alarms share a cause."""

from collections.abc import Iterable, Mapping

from gridwatch.alarms.alarm import Alarm, Group
from gridwatch.alarms.findings import Finding
from gridwatch.security.result import Verdict

# The cosine between two witnesses' causes.
_ALIKE = 0.7  # from here up they are one cause, wherever they are
_UNLIKE = 0.1  # below this they are two, even side by side


def one_cause(first: Finding, second: Finding) -> bool:
    if first.alarm.contingencies or second.alarm.contingencies:  # the cause is the worst outage
        return first.alarm.contingencies[:1] == second.alarm.contingencies[:1]
    neighbours = first.zone == second.zone and first.alarm.condition == second.alarm.condition
    if first.cause is None or second.cause is None:
        return neighbours
    violated = Verdict.VIOLATED in (first.alarm.verdict, second.alarm.verdict)
    if neighbours and violated and first.nearly_violated and second.nearly_violated:
        return True  # the forecast itself is behind both, whatever the witnesses add
    shared = min(len(first.cause), len(second.cause))  # the present may have measured reactive inputs too
    return float(first.cause[:shared] @ second.cause[:shared]) >= (_UNLIKE if neighbours else _ALIKE)


def assign_groups(findings: Iterable[Finding], existing: Mapping[str, str]) -> dict[str, str]:
    """A group for each finding. An alarm stays in the one it has, so that no group is announced twice."""
    assigned: dict[str, str] = {}
    leaders: dict[tuple[str, str, int | None], Finding] = {}  # a group's worst, by condition and zone
    of_phases: dict[tuple[str, str], str] = {}  # by whole element and condition
    worst_first = sorted(
        findings, key=lambda item: (item.alarm.id in existing, item.alarm.urgency), reverse=True
    )
    for finding in worst_first:
        alarm = finding.alarm
        if finding.zone is None:
            assigned[alarm.id] = alarm.id
            continue
        joined = (group for (group, _, _), leader in leaders.items() if one_cause(leader, finding))
        beside = of_phases.get((finding.whole or "", alarm.condition))
        assigned[alarm.id] = existing.get(alarm.id) or beside or next(joined, f"group-{alarm.id}")
        if finding.whole:
            of_phases.setdefault((finding.whole, alarm.condition), assigned[alarm.id])
        leaders.setdefault((assigned[alarm.id], alarm.condition, finding.zone), finding)
    return assigned


def groups_of(alarms: Iterable[Alarm]) -> tuple[Group, ...]:
    """Of those that are active and not shelved, worst first."""
    members: dict[str, list[Alarm]] = {}
    for alarm in sorted(alarms, key=lambda alarm: alarm.urgency, reverse=True):
        if alarm.active and not alarm.shelved_until:
            members.setdefault(alarm.group, []).append(alarm)
    return tuple(Group(name, group[0], tuple(alarm.id for alarm in group)) for name, group in members.items())

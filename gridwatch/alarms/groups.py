"""Which alarms share a feeder and a cause."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain, count

from gridwatch.alarms.alarm import Alarm, Group
from gridwatch.alarms.findings import Finding
from gridwatch.network.feeders import Feeder
from gridwatch.security.result import Verdict

# The cosine between two witnesses' causes.
_ALIKE = 0.7  # from here up they are one cause, whatever their conditions
_UNLIKE = 0.1  # below this they are two, even with one condition


def one_cause(first: Finding, second: Finding) -> bool:
    """Wherever the two are."""
    if first.alarm.contingencies or second.alarm.contingencies:  # the cause is the worst outage
        return first.alarm.contingencies[:1] == second.alarm.contingencies[:1]
    alike = first.alarm.condition == second.alarm.condition
    if first.cause is None or second.cause is None:
        return alike
    violated = Verdict.VIOLATED in (first.alarm.verdict, second.alarm.verdict)
    if alike and violated and first.nearly_violated and second.nearly_violated:
        return True  # the forecast itself is behind both, whatever the witnesses add
    shared = min(len(first.cause), len(second.cause))  # the present may have measured reactive inputs too
    return float(first.cause[:shared] @ second.cause[:shared]) >= (_UNLIKE if alike else _ALIKE)


def assign_groups(findings: Mapping[str, Finding], active: Mapping[str, Alarm]) -> dict[str, str]:
    """A group for each finding. An alarm keeps its own while it is on the same feeder."""
    assigned = {name: name for name, finding in findings.items() if finding.feeder is None}
    for name, alarm in active.items():
        if name not in findings or findings[name].alarm.feeder == alarm.feeder:
            assigned[name] = alarm.group
    if findings.keys() <= assigned.keys():
        return assigned
    groups = _Groups(active[name] for name in assigned.keys() & active.keys())

    def turn(finding: Finding) -> tuple[bool, bool, tuple[int, int, float]]:
        in_substation = finding.feeder is not None and finding.feeder.kind == "substation"
        return finding.alarm.id in assigned, not in_substation, finding.alarm.urgency

    for finding in sorted(findings.values(), key=turn, reverse=True):
        name = finding.alarm.id
        if finding.feeder:
            before = active[name].group if name in active else None
            assigned[name] = assigned.get(name) or groups.sought(finding) or groups.founded(finding, before)
            groups.add(finding, finding.feeder, assigned[name])
    return assigned


class _Groups:
    """As they take shape. Members come worst first."""

    def __init__(self, staying: Iterable[Alarm]) -> None:
        self._taken = {(alarm.group, alarm.feeder) for alarm in staying}
        # The worst of each group and condition, by feeder, and again by the feeder's substation.
        self._leaders: dict[str | None, dict[tuple[str, str], Finding]] = defaultdict(dict)
        self._supplied: dict[str | None, dict[tuple[str, str], Finding]] = defaultdict(dict)
        self._of_phases: dict[tuple[str | None, str], str] = {}  # by whole element and condition

    def add(self, finding: Finding, feeder: Feeder, group: str) -> None:
        key = group, finding.alarm.condition
        self._taken.add((group, feeder.id))
        self._leaders[feeder.id].setdefault(key, finding)
        self._supplied[feeder.substation].setdefault(key, finding)
        if finding.whole:
            self._of_phases.setdefault((finding.whole, finding.alarm.condition), group)

    def sought(self, finding: Finding) -> str | None:
        """Trouble in a substation belongs to a feeder if no other feeder there has the same."""
        alarm = finding.alarm
        if beside := self._of_phases.get((finding.whole, alarm.condition)):
            return beside
        for (group, _), leader in self._leaders[alarm.feeder].items():
            if one_cause(leader, finding):
                return group
        below = {key[0] for key, leader in self._supplied[alarm.feeder].items() if one_cause(leader, finding)}
        return below.pop() if len(below) == 1 else None

    def founded(self, finding: Finding, before: str | None) -> str:
        """An id that no other feeder's group has."""
        elsewhere = {group for group, feeder in self._taken if feeder != finding.alarm.feeder}
        if before and all(group != before for group, _ in self._taken):
            return before
        own = f"group-{finding.alarm.id}"
        return next(name for name in chain([own], (f"{own}-{n}" for n in count(2))) if name not in elsewhere)


def groups_of(alarms: Iterable[Alarm]) -> tuple[Group, ...]:
    """Of those that are active and not shelved, worst first."""
    members: dict[str, list[Alarm]] = {}
    for alarm in sorted(alarms, key=lambda alarm: alarm.urgency, reverse=True):
        if alarm.active and not alarm.shelved_until:
            members.setdefault(alarm.group, []).append(alarm)
    return tuple(Group(name, group[0], tuple(alarm.id for alarm in group)) for name, group in members.items())

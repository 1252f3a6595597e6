"""An acknowledgement accepts a group as it stood. The group alarms again when it outgrows that."""

from collections.abc import Iterable, Sequence

from gridwatch.alarms.alarm import SEVERITIES
from gridwatch.alarms.life import Life
from gridwatch.security.result import Verdict

# By kind of limit, how much further beyond it a member must be than all that was accepted.
_IF_NEW = {"vm_pu": 0.001, "loading_ratio": 0.01, "unbalance_ratio": 0.0005}
_IF_KNOWN = {"vm_pu": 0.02, "loading_ratio": 0.2, "unbalance_ratio": 0.01}


def accept(entries: Iterable[Life], members: Sequence[Life], renewed: bool = False) -> None:
    """`members` are their group's active ones. Once `renewed`, only a large step is news again."""
    extent: dict[str, float] = {}
    for alarm in (member.alarm for member in members if member.alarm.kind in _IF_NEW):
        room = _IF_KNOWN[alarm.kind] if renewed else 0.0
        extent[alarm.condition] = max(extent.get(alarm.condition, 0.0), alarm.excess + room)
    for entry in entries:
        entry.accepted = extent


def outgrown(members: Sequence[Life]) -> list[Life]:
    """Those that are worse than what was accepted. A mere bound or a withdrawn input does not show that."""
    known = [member for member in members if member.accepted]
    if not known:
        return []
    level = max(SEVERITIES.index(member.alarm.severity) for member in known)
    extent: dict[str, float] = {}
    for member in known:
        for condition, excess in member.accepted.items():
            extent[condition] = max(extent.get(condition, 0.0), excess)

    def is_worse(member: Life) -> bool:
        alarm = member.alarm
        if alarm.kind not in _IF_NEW or alarm.verdict.rank < Verdict.AT_RISK.rank or member.unsure_since:
            return False
        step = (_IF_KNOWN if alarm.acknowledged else _IF_NEW)[alarm.kind]
        further = alarm.condition not in extent or alarm.excess > extent[alarm.condition] + step
        return further and SEVERITIES.index(alarm.severity) >= level

    return [member for member in members if is_worse(member)]

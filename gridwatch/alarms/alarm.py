"""Alarms as others see them: immutable values, each with its JSON form."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Literal, Self, TypeVar, get_args
from urllib.parse import quote

from gridwatch.encoding import Codec, Json
from gridwatch.security.result import Guarantee, Verdict

Severity = Literal["info", "warning", "critical"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
Event = Literal["raised", "escalated", "eased", "ended", "acknowledged", "shelved", "unshelved"]
_Value = TypeVar("_Value")


def but(value: _Value, **changes: Any) -> _Value:
    """`dataclasses.replace` in a tenth of the time, for each alarm in each cycle. Nothing is checked."""
    changed = object.__new__(type(value))
    vars(changed).update(vars(value), **changes)
    return changed


@dataclass(frozen=True, kw_only=True)
class Alarm:
    id: str
    active: bool = True
    verdict: Verdict
    severity: Severity
    kind: str  # the quantity, as in a result, or for an alarm about no one limit its own name
    condition: str  # "overvoltage", "undervoltage", "overload", "unbalance", or the same as `kind`
    element: str | None = None
    name: str = ""
    elements: tuple[str, ...] = ()  # all that it is about, where that is more than one limit
    contingencies: tuple[str, ...] = ()  # the outages that it follows, the worst first; none in the base case
    limit: float | None = None
    worst: float | None = None  # the witness's value, or without one the bound
    bound: float | None = None
    first_at: datetime
    worst_at: datetime | None = None
    message: str
    guarantee: Guarantee | None = None
    likelihood: float | None = None  # that the limit really breaks
    witness: Json | None = None
    members: Json | None = None  # the witness's, which are too many to publish or store
    remedy: Json | None = None
    group: str = ""
    raised_at: datetime | None = None
    ended_at: datetime | None = None
    valid_until: datetime | None = None
    acknowledged: bool = False
    shelved_until: datetime | None = None
    held: str | None = None  # why it stays active though the last cycle did not find it
    quiet_until: datetime | None = None  # it rests on a withdrawn input alone, so nobody is notified before

    @property
    def urgency(self) -> tuple[int, int, float]:
        """Sorts the worst last."""
        beyond = abs(self.worst / self.limit - 1) if self.worst is not None and self.limit else 0.0
        return SEVERITIES.index(self.severity), self.verdict.rank, beyond

    def ended(self, now: datetime) -> Self:
        """Its figures stay as the record of what it was."""
        message = f"No longer found. The last report was: {self.message}"
        return replace(
            self,
            active=False,
            verdict=Verdict.SAFE,
            message=message,
            ended_at=now,
            held=None,
            quiet_until=None,
        )

    def carried(self, then: datetime, now: datetime) -> Self:
        """From one cycle to the next: what was the present still is."""
        times = {key: now for key in ("first_at", "worst_at") if getattr(self, key) == then}
        return but(self, **times) if times else self

    def linked(self, grid: str) -> Self:
        """With a link in place of its witness's members."""
        if not self.witness or not self.witness.get("members"):
            return self
        members = (witness := dict(self.witness)).pop("members")
        url = f"/api/v1/grids/{quote(grid, safe='')}/alarms/{quote(self.id, safe='')}/members"
        return replace(self, witness=witness | {"members_url": url}, members=members)

    def to_dict(self) -> Json:
        drivers = self.witness["drivers"] if self.witness else []
        return self.to_record() | {"drivers": drivers}

    def to_record(self) -> Json:
        record = ALARM.encode(self) | {"elements": list(self.elements)}
        outages = record.pop("contingencies")
        return record | ({"contingencies": list(outages)} if outages else {})


ALARM = Codec(
    Alarm,
    "id active verdict severity kind condition element name elements limit worst bound first_at worst_at "
    "message guarantee witness remedy group raised_at ended_at valid_until acknowledged shelved_until held"
    " quiet_until likelihood contingencies",
)


@dataclass(frozen=True)
class Transition:
    """A line of the journal. `alarm` is as it stood afterwards."""

    time: datetime
    event: Event
    alarm: Alarm
    by: str = ""
    comment: str = ""

    def to_dict(self) -> Json:
        return _TRANSITION.encode(self) | {"id": self.alarm.id, "alarm": self.alarm.to_dict()}


_TRANSITION = Codec(Transition, "time event by comment")


@dataclass(frozen=True)
class Group:
    """Active alarms with one cause: what an operator is notified of."""

    id: str
    worst: Alarm
    members: tuple[str, ...]  # worst first

    @property
    def severity(self) -> Severity:
        return self.worst.severity

    @property
    def message(self) -> str:
        if len(self.members) == 1:
            return self.worst.message
        return f"{len(self.members)} limits are at stake for one cause. The worst: {self.worst.message}"

    def to_dict(self) -> Json:
        return {
            "id": self.id,
            "condition": self.worst.condition,
            "severity": self.severity,
            "message": self.message,
            "members": list(self.members),
            "worst": self.worst.to_dict(),
        }

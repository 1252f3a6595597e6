"""What one cycle found. Immutable, so any thread may read it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from gridwatch.alarms.alarm import Alarm, Group, Transition
from gridwatch.alarms.health import InputStatus
from gridwatch.encoding import Json, json_fields
from gridwatch.forecasts.online.learning import LearningStatus
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.security.bands import Bands
from gridwatch.security.outages import OutageTable
from gridwatch.security.result import Guarantee, Verdict, weakest, worst
from gridwatch.security.step_result import StepResult, assumptions_of, likelihood_over

_OUTAGES_PUBLISHED = 10


@dataclass(frozen=True, eq=False)
class Snapshot:
    grid: str
    time: datetime
    valid_until: datetime
    follow_up: datetime | None  # when to cycle again at the latest, since an alarm is being kept back
    method: str
    network: Network  # as configured; the steps have it as it stands
    steps: tuple[StepResult, ...]  # the present first
    bands: Mapping[str, Bands]  # of the base case, by kind of quantity
    outages: OutageTable | None  # None if no contingency is configured
    alarms: tuple[Alarm, ...]
    transitions: tuple[Transition, ...]
    notifications: tuple[Group, ...]  # new or worse in this cycle
    inputs: tuple[InputStatus, ...]
    recomputed: int
    cache_hits: int  # of ellipsoids, since the start
    cache_misses: int
    learning: LearningStatus

    @property
    def verdict(self) -> Verdict:
        return worst(step.verdict for step in self.steps)

    @property
    def base_verdict(self) -> Verdict:
        return worst(step.base.verdict for step in self.steps)

    @property
    def guarantee(self) -> Guarantee:
        return weakest(step.guarantee for step in self.steps)

    @property
    def reason(self) -> str | None:
        """That of the first step with the worst verdict."""
        return max(self.steps, key=lambda step: (step.verdict.rank, bool(step.reason))).reason

    @property
    def likelihood(self) -> float | None:
        return likelihood_over(self.steps)

    @property
    def late(self) -> int:
        """Steps that the deadline left unfinished."""
        return sum(step.out_of_time for step in self.steps)

    def rules_out(self, first_at: object, contingencies: object = ()) -> bool:
        """Whether an alert that this cycle did not raise is over, knowing only these two of its keys."""
        if self.follow_up:
            return False
        try:
            since = max(datetime.fromisoformat(str(first_at)), self.time)
        except (ValueError, TypeError):
            since = self.time
        names = list(map(str, contingencies)) if isinstance(contingencies, list) else []
        return not any(
            case.verdicts.min(initial=Verdict.UNKNOWN.rank) >= Verdict.UNKNOWN.rank
            or case.doubtful
            or case.unsolvable
            or case.unsupplied
            or case.out_of_time
            for result in self.steps
            if not result.evidence.beyond_data or result.start == since or result.start < since < result.end
            for whole in result.cases
            for case in (whole, *(whole.by_name[name].case for name in names if name in whole.by_name))
        )

    @property
    def missing(self) -> list[str]:
        return sorted({name for result in self.steps for name in result.evidence.missing})

    def to_dict(self) -> Json:
        """The payload of the `assessment` topic."""
        margins = {kind: bands.least_margins(kind) for kind, bands in self.bands.items()}
        return json_fields({"grid": self.grid, "time": self.time, "valid_until": self.valid_until}) | {
            "verdict": self.verdict,
            "guarantee": self.guarantee,
            "reason": self.reason,
            "likelihood": self.likelihood,
            "method": self.method,
            "missing": self.missing,
            "assumptions": assumptions_of(self.steps),
            "learning": self.learning.to_dict(),
            "steps": [
                derived(result, "published", partial(_step_dict, result))
                | {"margins": {kind: own[row] for kind, own in margins.items()}}
                for row, result in enumerate(self.steps)
            ],
            **self._contingency_keys(),
        }

    def _contingency_keys(self) -> Json:
        if self.outages is None:
            return {}
        base = {"verdict": self.base_verdict, "guarantee": weakest(s.base.guarantee for s in self.steps)}
        return {"base": base, "contingencies": self.outages.to_dict(_OUTAGES_PUBLISHED)}


def _step_dict(result: StepResult) -> Json:
    step = result.step
    return {
        **json_fields({"start": step.start, "end": step.end}),
        "present": step.present,
        **result.to_dict(),
        "out_of_time": result.out_of_time,
        "notes": list(step.evidence.notes),
    }

"""What one cycle found. Immutable, so any thread may read it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, Self

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.injections import Injections
from gridwatch.monitor.alarms.alarm import Alarm, Group, Transition, json_fields
from gridwatch.monitor.learning.live import LearningStatus
from gridwatch.network.model import Network
from gridwatch.security.result import CaseResult, Guarantee, Verdict, worst

LIMITED_KINDS = ("vm_pu", "loading_ratio")


@dataclass(frozen=True, eq=False)
class Step:
    start: datetime
    end: datetime
    present: bool
    network: Network
    injections: Injections
    assessment: CaseResult
    missing: tuple[str, ...]  # assets with no usable data
    unbounded: tuple[str, ...]  # those of them with no physical range either
    blind: bool  # no asset has data
    beyond_data: bool  # blind, while other steps are not
    notes: tuple[str, ...]

    @property
    def verdict(self) -> Verdict:
        """The assessment's, unless that rests on no input at all."""
        found = self.assessment.verdict
        if self.beyond_data and found != Verdict.SAFE:
            return Verdict.UNKNOWN
        return worst([found, Verdict.UNKNOWN]) if self.unbounded else found

    @property
    def guarantee(self) -> Guarantee:
        return "estimated" if self.unbounded else self.assessment.guarantee

    @property
    def proof_failed(self) -> bool:
        """It was tried and did not hold, so a bound inside its limit is no all-clear."""
        return self.assessment.doubtful

    def to_dict(self) -> dict[str, Any]:
        found = self.assessment
        return json_fields({"start": self.start, "end": self.end}) | {
            "present": self.present,
            "verdict": self.verdict,
            "guarantee": self.guarantee,
            "reason": found.reason,
            "out_of_time": found.out_of_time,
            "missing": list(self.missing),
            "unsupplied": list(found.unsupplied),
            "notes": list(self.notes),
            "margins": {kind: _worst_margin(found, kind) for kind in LIMITED_KINDS},
        }


def _worst_margin(assessment: CaseResult, kind: str) -> dict[str, Any] | None:
    catalogue = assessment.catalogue
    span = catalogue.spans[kind]
    margins = assessment.margins[span]
    # A source held at its own two limits always has a margin of zero, which tells nobody anything.
    pinned = (catalogue.limit_low[span] == catalogue.limit_high[span]) & (np.abs(margins) < 1e-6)
    margins = np.where(pinned | np.isnan(margins), np.inf, margins)
    if not np.isfinite(margins).any():
        return None
    quantity = assessment.quantity_at(span.start + int(margins.argmin()))
    shown = {key: value for key, value in vars(quantity).items() if key not in ("kind", "witness")}
    return shown | {"margin": float(margins.min())}


@dataclass(frozen=True, eq=False)
class Extremes:
    """For each element, over the whole look-ahead. NaN where there is no value."""

    elements: tuple[str, ...]
    names: tuple[str, ...]
    lower: Floats
    nominal: Floats  # at the present
    upper: Floats
    limit_low: Floats
    limit_high: Floats
    margin: Floats


@dataclass(frozen=True, eq=False)
class Bands:
    """One kind of quantity, with a row for each step and a column for each element."""

    kind: str
    elements: tuple[str, ...]
    names: tuple[str, ...]
    rows: Ints  # of the elements, among the buses or the branches
    nominal: Floats
    bounds: Floats  # this and the next two begin with an axis for the side: low, then high
    limits: Floats
    ranks: Ints

    @classmethod
    def of(cls, steps: Sequence[Step], kind: str) -> Self:
        """A rating that holds only for a time gives the steps different elements, hence the union."""
        rows = np.unique(np.concatenate([step.assessment.catalogue.rows[kind] for step in steps]))
        values = np.full((5, len(steps), len(rows)), np.nan)
        values[3], values[4] = -np.inf, np.inf
        ranks = np.full((2, len(steps), len(rows)), Verdict.SAFE.rank)
        for row, step in enumerate(steps):
            found, listed = step.assessment, step.assessment.catalogue
            span, columns = listed.spans[kind], np.searchsorted(rows, listed.rows[kind])
            arrays = found.nominal, found.lower, found.upper, listed.limit_low, listed.limit_high
            values[:, row, columns] = [array[span] for array in arrays]
            ranks[:, row, columns] = found.ranks[:, span]
        table = steps[0].network.buses if kind == "vm_pu" else steps[0].network.branches
        elements, names = (tuple(column[row] for row in rows.tolist()) for column in (table.ids, table.names))
        return cls(kind, elements, names, rows, values[0], values[1:3], values[3:], ranks)

    @cached_property
    def margins(self) -> Floats:
        """By side, step and element: negative beyond the limit."""
        with np.errstate(invalid="ignore"):
            return np.stack([self.bounds[0] - self.limits[0], self.limits[1] - self.bounds[1]])

    @cached_property
    def extremes(self) -> Extremes:
        lower, upper = np.fmin.reduce(self.bounds[0]), np.fmax.reduce(self.bounds[1])
        limit_low, limit_high = self.limits[0].max(axis=0), self.limits[1].min(axis=0)
        margin = np.fmin.reduce(self.margins, axis=(0, 1))
        return Extremes(
            self.elements, self.names, lower, self.nominal[0], upper, limit_low, limit_high, margin
        )


@dataclass(frozen=True)
class InputStatus:
    kind: str  # "forecast", "schedule", or for telemetry the kind of element
    element: str
    time: datetime | None  # of the newest issue or good reading
    usable: bool

    def to_dict(self) -> dict[str, Any]:
        return json_fields(vars(self))


@dataclass(frozen=True, eq=False)
class Snapshot:
    grid: str
    time: datetime
    valid_until: datetime
    follow_up: datetime | None  # when to cycle again at the latest, since an alarm is being kept back
    method: str
    steps: tuple[Step, ...]  # the present first
    bands: Mapping[str, Bands]
    alarms: tuple[Alarm, ...]
    transitions: tuple[Transition, ...]
    notifications: tuple[Group, ...]  # new or worse in this cycle
    inputs: tuple[InputStatus, ...]
    recomputed: int
    cache_hits: int  # of ellipsoids, since the start
    cache_misses: int
    learning: LearningStatus

    @property
    def coverage(self) -> float | None:
        return self.learning.coverage

    @property
    def verdict(self) -> Verdict:
        return worst(step.verdict for step in self.steps)

    @property
    def guarantee(self) -> Guarantee:
        return "proven" if all(step.guarantee == "proven" for step in self.steps) else "estimated"

    @property
    def reused(self) -> int:
        return len(self.steps) - self.recomputed

    @property
    def late(self) -> int:
        """Steps that the deadline left unfinished."""
        return sum(step.assessment.out_of_time for step in self.steps)

    def rules_out(self, first_at: object) -> bool:
        """Whether an alert that this cycle did not raise is over, knowing only the `first_at` it gave."""
        if self.follow_up:
            return False
        try:
            since = max(datetime.fromisoformat(str(first_at)), self.time)
        except (ValueError, TypeError):
            since = self.time
        concerned = (
            step
            for step in self.steps
            if not step.beyond_data or step.start == since or step.start < since < step.end
        )
        return not any(
            step.verdict is Verdict.UNKNOWN
            or step.proof_failed
            or step.assessment.unsolvable
            or step.assessment.out_of_time
            for step in concerned
        )

    def extremes(self, kind: str) -> Extremes:
        return self.bands[kind].extremes

    def to_dict(self) -> dict[str, Any]:
        """The payload of the `assessment` topic."""
        return json_fields({"grid": self.grid, "time": self.time, "valid_until": self.valid_until}) | {
            "verdict": self.verdict,
            "guarantee": self.guarantee,
            "method": self.method,
            "missing": sorted({name for step in self.steps for name in step.missing}),
            "assumptions": list(dict.fromkeys(a for step in self.steps for a in step.assessment.assumptions)),
            "learning": self.learning.to_dict(),
            "steps": [step.to_dict() for step in self.steps],
        }

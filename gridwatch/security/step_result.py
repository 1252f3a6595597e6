"""The result of a step: those of its cases, and the worst of them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import numpy as np

from gridwatch.bounds.injections import Scenario
from gridwatch.bounds.limits import crossing
from gridwatch.encoding import Json
from gridwatch.security.likelihood import Likelihood, likeliest
from gridwatch.security.result import VERDICTS, CaseResult, Guarantee, OutageResult, Verdict, weakest, worst
from gridwatch.security.step import Evidence, Step


@dataclass(frozen=True, eq=False)
class StepResult:
    step: Step
    cases: tuple[CaseResult, ...]  # in the order of the step's
    verdict: Verdict
    guarantee: Guarantee
    likelihood: Likelihood | None = None  # always of the base case

    @cached_property
    def base(self) -> "StepResult":
        """Without its contingencies."""
        cases = tuple(case.base for case in self.cases)
        verdict, guarantee = worst(c.verdict for c in cases), weakest([c.guarantee for c in cases])
        return replace(self, cases=cases, verdict=verdict, guarantee=guarantee)

    @property
    def has_contingencies(self) -> bool:
        return self.cases[0].outages is not None

    @cached_property
    def contingencies(self) -> tuple[OutageResult, ...]:
        """Each in its worst case."""
        if len(self.cases) == 1:
            return self.cases[0].contingencies
        every = [each for case in self.cases for each in case.contingencies]
        found = {each.contingency: each for each in every}
        for each in sorted(every, key=lambda each: (each.case.verdict.rank, -each.closeness)):
            found[each.contingency] = each
        return tuple(found.values())

    @property
    def start(self) -> datetime:
        return self.step.start

    @property
    def end(self) -> datetime:
        return self.step.end

    @property
    def evidence(self) -> Evidence:
        return self.step.evidence

    @property
    def reason(self) -> str | None:
        """That of its worst case."""
        return max(self.cases, key=lambda case: (case.verdict.rank, bool(case.reason))).reason

    @property
    def caveat(self) -> str | None:
        return next((case.caveat for case in self.cases if case.caveat), None)

    @property
    def known(self) -> tuple[CaseResult, ...]:
        """The cases that do not rest on a withdrawn input."""
        return tuple(case for case in self.cases if not case.supposed)

    @property
    def advisable(self) -> bool:
        """A remedy is found in the model: none while that is in doubt, or misses a measured breach."""
        for case in self.known if self.evidence.measured else ():
            outside = np.stack([case.measured < case.lower, case.measured > case.upper])
            if (outside & crossing(case.catalogue, case.measured, case.measured)).any():
                return False
        return not self.evidence.lacking

    @property
    def solved(self) -> bool:
        return all(case.solved for case in self.cases)

    @cached_property
    def out_of_time(self) -> bool:
        outages = (each.case for case in self.cases for each in case.contingencies)
        return any(case.out_of_time for case in (*self.cases, *outages))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(warning for case in self.cases for warning in case.warnings))

    @property
    def proof_failed(self) -> bool:
        """It was tried and did not hold, so a bound inside its limit is no all-clear."""
        return any(case.doubtful for case in self.cases)

    @property
    def unsolvable(self) -> Scenario | None:
        return next((case.unsolvable for case in self.cases if case.unsolvable), None)

    @property
    def unsupplied(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(bus for case in self.known for bus in case.unsupplied))

    def to_dict(self) -> Json:
        """The keys that a step has wherever it is published."""
        return {
            "verdict": self.verdict,
            "guarantee": self.guarantee,
            "likelihood": self.likelihood and self.likelihood.of_any,
            "reason": self.reason,
            "missing": list(self.evidence.missing),
            "withdrawn": list(self.evidence.withdrawn_inputs),
            "measurements": max(
                (case.meters for case in self.cases), key=lambda one: len(one.used)
            ).to_dict(),
            "warnings": list(self.warnings),
            "unsupplied": list(self.unsupplied),
            **(self._contingency_keys() if self.has_contingencies else {}),
        }

    def _contingency_keys(self) -> Json:
        counts = Counter(each.case.verdict for each in self.contingencies)
        assessed = (each for each in self.contingencies if each.assessed and not self.evidence.beyond_data)
        first = min(assessed, key=lambda each: each.closeness, default=None)
        return {
            "base": {"verdict": self.base.verdict, "guarantee": self.base.guarantee},
            "contingencies": {
                "counts": {verdict: counts[verdict] for verdict in VERDICTS},
                "worst": first and first.contingency.name,
                "tightest": first and first.tightest_to_dict(),
            },
        }


def likelihood_over(results: Iterable[StepResult]) -> float | None:
    """That of the likeliest step. It is not known if a step has none, unless that is safe or has no data."""
    return likeliest(
        result.likelihood.of_any if result.likelihood else None
        for result in results
        if result.likelihood or not (result.base.verdict is Verdict.SAFE or result.evidence.beyond_data)
    )


def assumptions_of(results: Iterable[StepResult]) -> list[str]:
    cases = (case for result in results for case in result.cases)
    return list(dict.fromkeys(text for case in cases for text in case.assumptions))

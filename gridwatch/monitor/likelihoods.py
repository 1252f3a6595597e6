"""Give each step of a cycle its likelihood: after the proofs, and only where its bounds are new."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from gridwatch.bounds.result import CaseBounds
from gridwatch.grid.model import GridModel
from gridwatch.monitor.inputs import Inputs
from gridwatch.security.likelihood import Likelihood, as_measured, combined, has_likelihood, likelihood_of
from gridwatch.security.result import Verdict
from gridwatch.security.step import Case, Step
from gridwatch.security.step_result import StepResult


class Likelihoods:
    def __init__(self, model: GridModel) -> None:
        self._model = model
        self._known: dict[Hashable, Likelihood | None] = {}

    def added_to(
        self, results: Sequence[StepResult], bounds: Sequence[Sequence[CaseBounds]], inputs: Inputs,
        out_of_time: Callable[[], bool],
    ) -> list[StepResult]:  # fmt: skip
        """The present comes first. A step that there is no time for has none."""
        steps = [result.step for result in results]
        steps[0] = self._present(steps, inputs)
        earlier, self._known = self._known, {}

        def of(case: Case, found: CaseBounds) -> Likelihood | None:
            key = found, case.outcomes and case.outcomes.fingerprint
            if key in earlier:
                self._known[key] = earlier[key]
            elif key not in self._known and not out_of_time():
                self._known[key] = likelihood_of(case, found, self._model.options)
            return self._known.get(key)

        added = list(results)
        for row in sorted(range(len(steps)), key=lambda row: results[row].verdict is Verdict.SAFE):
            if has_likelihood(steps[row]) and (found := combined(map(of, steps[row].cases, bounds[row]))):
                case = results[row].cases[0]
                added[row] = replace(
                    results[row], likelihood=as_measured(found, case.catalogue, case.measured)
                )
        return added

    def _present(self, steps: Sequence[Step], inputs: Inputs) -> Step:
        """An asset with no telemetry may be anywhere that it may be during the step in progress."""
        present, outcomes = steps[0], steps[1].cases[-1].outcomes if len(steps) > 1 else None
        if outcomes is None:
            return present
        unmeasured = np.array(
            [inputs.usable(("asset", name, "p_mw")) is None for name in self._model.positions]
        )
        cases = []
        for case in present.cases:
            lower, upper = case.injections.region.limits()
            cases.append(
                replace(case, outcomes=outcomes.only(unmeasured & (upper > lower)[: len(unmeasured)]))
            )
        return replace(present, cases=tuple(cases))

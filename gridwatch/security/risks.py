"""The limits that are or may be broken, each across all the steps."""

from dataclasses import dataclass

import numpy as np

from gridwatch.bounds.limits import NEAR, TOLERANCE
from gridwatch.bounds.result import SIDES, Side, Witness
from gridwatch.security.bands import Bands
from gridwatch.security.likelihood import likeliest
from gridwatch.security.result import VERDICTS, CaseResult, Verdict
from gridwatch.security.step import Case, Key

_CONDITIONS = {
    ("vm_pu", "low"): "undervoltage",
    ("vm_pu", "high"): "overvoltage",
    ("unbalance_ratio", "high"): "unbalance",
}


@dataclass(frozen=True, eq=False)
class Risk:
    """Its figures are those of its worst case, in its worst step."""

    key: Key
    name: str
    side: Side
    verdict: Verdict
    steps: tuple[int, ...]
    worst_step: int
    case: Case
    measured: float | None  # where a meter shows the limit broken
    nominal: float
    bound: float
    limit: float
    witness: Witness | None
    likelihood: float | None  # in its likeliest step

    @property
    def condition(self) -> str:
        return _CONDITIONS.get((self.key[0], self.side), "overload")

    @property
    def margin(self) -> float:
        return -abs(self.bound - self.limit)


def risks_of(bands: Bands) -> list[Risk]:
    """The worst first."""
    risks = [
        _risk(bands, side, column, np.flatnonzero(bands.stakes[side, :, column]).tolist())
        for side, column in np.argwhere(bands.stakes.any(axis=1)).tolist()
    ]
    return sorted(risks, key=lambda risk: (-risk.verdict.rank, risk.margin / NEAR[risk.key[0]]))


def _by_meter(found: CaseResult, key: Key, side: int) -> float | None:
    catalogue, at = found.catalogue, found.catalogue.positions.get(key)
    if at is None:
        return None
    value = float(found.measured[at])
    beyond = value - catalogue.limit_high[at] if side else catalogue.limit_low[at] - value
    return value if beyond > TOLERANCE else None


def _risk(bands: Bands, side: int, column: int, steps: list[int]) -> Risk:
    key, ranks = bands.keys[column], bands.stakes[side, steps, column]
    step = steps[np.lexsort((bands.side_margins[side, steps, column], -ranks))[0]]
    if _by_meter(bands.results[steps[0]].cases[0], key, side) is not None:  # its word outranks the model's
        step = steps[0]
    by_step = (bands.results[row].likelihood for row in steps)
    likelihood = likeliest(found.of(*key, SIDES[side]) if found else None for found in by_step)
    result, risks = bands.results[step], []
    for case, found in zip(result.step.cases, result.cases, strict=True):
        catalogue = found.catalogue
        if (at := catalogue.positions.get(key)) is not None:
            bound, limit = (found.upper, catalogue.limit_high) if side else (found.lower, catalogue.limit_low)
            risk = Risk(
                key, bands.names[column], SIDES[side], VERDICTS[found.ranks[side, at]], tuple(steps), step,
                case, _by_meter(found, key, side), float(found.nominal[at]), float(bound[at]),
                float(limit[at]), found.witnesses.get((at, SIDES[side])), likelihood,
            )  # fmt: skip
            risks.append(risk)
    return max(risks, key=lambda risk: (risk.verdict.at_stake, risk.verdict.rank, -risk.margin))

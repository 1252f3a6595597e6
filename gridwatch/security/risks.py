"""The limits that are or may be broken, each across all the steps."""

import math
from dataclasses import dataclass

import numpy as np

from gridwatch.bounds.limits import NEAR, TOLERANCE
from gridwatch.bounds.result import SIDES, Side, Witness
from gridwatch.security.bands import Bands
from gridwatch.security.likelihood import likeliest
from gridwatch.security.result import VERDICTS, CaseResult, Verdict
from gridwatch.security.step import Case, Key

_A_TIE = 1e-7  # margins this close differ by the solver's start alone, so the earliest step is named
_LARGEST = float(np.finfo(float).max)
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
    sides, columns = np.nonzero(bands.stakes.any(axis=1))
    ranks, margins = bands.stakes[sides, :, columns], bands.side_margins[sides, :, columns]
    margins = np.nan_to_num(margins, nan=_LARGEST, posinf=_LARGEST / 2)
    margins[ranks < ranks.max(axis=1, keepdims=True, initial=0)] = np.inf
    worst = (margins <= margins.min(axis=1, keepdims=True, initial=np.inf) + _A_TIE).argmax(axis=1)
    risks = [
        _risk(bands, side, column, own.nonzero()[0].tolist(), step)
        for side, column, own, step in zip(
            sides.tolist(), columns.tolist(), ranks, worst.tolist(), strict=True
        )
    ]
    return sorted(risks, key=lambda risk: (-risk.verdict.rank, risk.margin / NEAR[risk.key[0]]))


def _by_meter(found: CaseResult, key: Key, side: int) -> float | None:
    catalogue, at = found.catalogue, found.catalogue.positions.get(key)
    if at is None:
        return None
    if math.isnan(value := found.measured.item(at)):
        return None
    beyond = value - catalogue.limit_high[at] if side else catalogue.limit_low[at] - value
    return value if beyond > TOLERANCE else None


def _risk(bands: Bands, side: int, column: int, steps: list[int], step: int) -> Risk:
    """Of the `steps` in which it is at stake, `step` has the worst verdict, and then the least margin."""
    key = bands.keys[column]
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
    if len(risks) == 1:
        return risks[0]
    return max(risks, key=lambda risk: (risk.verdict.at_stake, risk.verdict.rank, -risk.margin))

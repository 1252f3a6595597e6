"""One setting of the levers, with the bounds that it gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.injections import Injections
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.result import CaseBounds, OutageBounds
from gridwatch.network.contingency import Contingency
from gridwatch.network.model import Network

_ADDED_AT_ONCE = 4


class Binding(NamedTuple):
    """An outage that the search takes as a case of its own."""

    case: int
    contingency: Contingency


@dataclass(frozen=True, eq=False)
class Trial:
    """Its sequences have the step's cases, and then one for each of `outages`."""

    x: Floats  # the levers', then the bands'
    networks: Sequence[Network]
    injections: Sequence[Injections]
    bounds: Sequence[CaseBounds]
    outages: Sequence[Binding] = ()
    fine: bool = False  # its bands have one more decimal than usual

    @property
    def holds(self) -> bool:
        return all(map(holds, self.bounds))

    @property
    def worst_excess(self) -> float:
        return max(map(_excess, self.bounds))

    @property
    def proven(self) -> bool:
        return all(found.proven for found in self.bounds)

    @property
    def bounded(self) -> bool:
        return all(map(_is_bounded, self.bounds))

    @property
    def labelled(self) -> list[tuple[str, CaseBounds]]:
        """Each with the words that begin a clause about it."""
        outages = [after(each.contingency) for each in self.outages]
        return list(zip([""] * (len(self.bounds) - len(outages)) + outages, self.bounds, strict=True))

    @property
    def reason(self) -> str | None:
        return next((f"{words}{found.reason}" for words, found in self.labelled if found.reason), None)


def after(contingency: Contingency) -> str:
    return f"after the outage {contingency.name}, "


def holds(found: CaseBounds) -> bool:
    """Every bound is inside its limits, be it proven or only estimated."""
    return _is_bounded(found) and not (
        crossing(found.catalogue, found.lower, found.upper).any()
        or crossing(found.catalogue, *found.reached).any()
        or np.isnan(found.upper - found.lower)[~np.isnan(found.nominal)].any()
    )


def most_binding(outages: Iterable[tuple[int, OutageBounds]]) -> list[Binding]:
    """Of these, each with its case, the worst few that do not hold. One stands for all that share a limit."""
    failing = [(case, each) for case, each in outages if not holds(each.bounds)]
    chosen: dict[object, Binding] = {}
    for case, each in sorted(failing, key=lambda pair: -_excess(pair[1].bounds)):
        found, limit = each.bounds, None
        if _is_bounded(found):
            at = int(np.nan_to_num(found.closeness).argmin())
            limit = found.catalogue.kinds[at], found.catalogue.elements[at]
        chosen.setdefault(limit, Binding(case, each.contingency))
    return list(chosen.values())[:_ADDED_AT_ONCE]


def _is_bounded(found: CaseBounds) -> bool:
    return found.solved and not (found.unsolvable or found.doubtful)


def _excess(found: CaseBounds) -> float:
    """In units of NEAR."""
    return float(np.fmax.reduce(-found.closeness, initial=-np.inf))

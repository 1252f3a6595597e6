"""Bound the steps of one cycle: only the cases that changed, and the most pressing first."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.options import Options
from gridwatch.bounds.result import CaseBounds
from gridwatch.network.model import Network
from gridwatch.powerflow.catalogue import catalogue_of
from gridwatch.powerflow.point import Start
from gridwatch.security.step import Case, Step
from gridwatch.sets.covers import CoverCache

_Key = tuple[Network, Hashable]  # equal for cases that must have the same bounds


class Assessor:
    """Remembers one cycle's bounds for the next, by what went into them."""

    def __init__(self, options: Options, covers: CoverCache) -> None:
        self._options, self._covers = options, covers
        self._quick = replace(options, method="linear", witnesses=False)
        self._known: dict[_Key, CaseBounds] = {}
        self._start: Start | None = None

    def bound(
        self, steps: Sequence[Step], out_of_time: Callable[[], bool], at_ease: Callable[[], bool]
    ) -> tuple[list[list[CaseBounds]], int]:
        """The bounds of each case of each step, the first being the present, and how many steps were redone.

        The present is bounded in full, and so are the other changed cases, in order, while `at_ease`. Any
        that are left get a quick estimate, and then, nearest to its limits first, the full method for as long
        as there is time. A cycle that follows an unfinished one is never at ease.
        """
        keys = [[(case.network, case.fingerprint) for case in step.cases] for step in steps]
        distinct = {(case.network, case.fingerprint): case for step in steps for case in step.cases}
        behind = any(found.out_of_time for found in self._known.values())
        known = self._known = {key: self._known[key] for key in distinct.keys() & self._known.keys()}
        pending = {key: case for key, case in distinct.items() if key not in known or known[key].out_of_time}
        redone = sum(not pending.keys().isdisjoint(own) for own in keys)
        for key in keys[0]:
            if present := pending.pop(key, None):
                self._in_full(key, present, out_of_time)
        while pending and not behind and at_ease():
            key = next(iter(pending))
            self._in_full(key, pending.pop(key), out_of_time)
        for key, case in pending.items():
            if key not in known and not out_of_time():
                self._estimate(key, case)
        for key in sorted((key for key in pending if key in known), key=lambda key: _closeness(known[key])):
            if not out_of_time():
                self._in_full(key, pending[key], out_of_time)
        return [[known.get(key) or self._not_reached(key[0]) for key in own] for own in keys], redone

    def _in_full(self, key: _Key, case: Case, out_of_time: Callable[[], bool]) -> None:
        start = (key in self._known and self._known[key].start) or self._start
        found = bound_case(
            case.network,
            case.injections,
            self._options,
            start=start,
            covers=self._covers,
            out_of_time=out_of_time,
        )
        self._keep(key, found)

    def _estimate(self, key: _Key, case: Case) -> None:
        found = bound_case(case.network, case.injections, self._quick, start=self._start)
        reason = "the cycle ran out of time before a proof" if found.solved else found.reason
        self._keep(key, replace(found, method=self._options.method, out_of_time=True, reason=reason))

    def _keep(self, key: _Key, found: CaseBounds) -> None:
        self._known[key] = found
        self._start = found.start or self._start

    def _not_reached(self, network: Network) -> CaseBounds:
        reason = "the cycle ran out of time before this step"
        return replace(
            CaseBounds.blank(self._options.method, catalogue_of(network), reason), out_of_time=True
        )


def _closeness(bounds: CaseBounds) -> float:
    free = bounds.catalogue.limit_low < bounds.catalogue.limit_high
    return float(np.fmin.reduce(bounds.closeness[free], initial=np.inf)) if bounds.solved else -np.inf

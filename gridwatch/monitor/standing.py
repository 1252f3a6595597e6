"""Narrower bounds for as long as the measured positions of taps and shunts are proven to last.

Nothing moves while every regulated voltage is in its band. So the measured positions are the only ones to
bound, in each step up to the first whose set can take a voltage out. One regulator that may move can set off
the others, so all must be measured and must stay.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.options import Options
from gridwatch.bounds.result import SIDES, CaseBounds
from gridwatch.network.controls import SwitchedShunt, TapChanger
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.security.step import Case, Step
from gridwatch.sets.covers import CoverCache

_NOTE = "taps and switched shunts stay at their measured positions while no voltage can leave its band"


class StandingTaps:
    """The steps keep their networks, in which the taps act, since a remedy may make them move."""

    def __init__(self, options: Options, covers: CoverCache) -> None:
        self._options, self._covers = options, covers
        self._known: dict[Hashable, CaseBounds] = {}
        self._before = self._known

    def narrowed(
        self, steps: Sequence[Step], bounds: list[list[CaseBounds]], out_of_time: Callable[[], bool]
    ) -> list[list[CaseBounds]]:
        """The first step is the present, and each of the others follows on from the one before."""
        self._before, self._known = self._known, {}
        if not any(wide.regulation for own in bounds for wide in own):
            return bounds
        present, found = steps[0].cases[0].network, list(bounds)
        in_service = _elements(bounds[0][0])
        for row, step in enumerate(steps):
            pairs = list(zip(step.cases, bounds[row], strict=True))
            if row and any(_elements(wide) != in_service for case, wide in pairs if not case.supposed):
                break  # one that is switched out may come back at any position
            held = [self._held(present, case, wide, out_of_time) for case, wide in pairs]
            staying = [
                one for one, (_, wide) in zip(held, pairs, strict=True) if one and _stay(present, wide, one)
            ]
            if len(staying) == len(pairs):
                found[row] = staying
                continue
            if step.present:
                found[row] = [_joined(wide, one) for wide, one in zip(bounds[row], held, strict=True)]
            break
        return found

    def _held(
        self, present: Network, case: Case, wide: CaseBounds, out_of_time: Callable[[], bool]
    ) -> CaseBounds | None:
        """With the measured regulators where they stand."""
        if not wide.solved or not wide.regulation:
            return wide if wide.solved else None
        names = tuple((each.table, each.elements[0]) for each in _acting(present, wide) if each.measured)
        key = case.network, case.fingerprint, names
        held = self._known.get(key) or self._before.get(key)
        if held is None and names and not out_of_time():
            network = derived(case.network, ("held", names), lambda: _holding(case.network, names))
            held = bound_case(
                network, case.injections, self._options,
                start=wide.start, covers=self._covers, out_of_time=out_of_time,
            )  # fmt: skip
            held = replace(held, assumptions=(*held.assumptions, _NOTE))
        if held is None or held.out_of_time:
            return None
        self._known[key] = held
        return held


def _holding(network: Network, names: Sequence[tuple[str, str]]) -> Network:
    controls = network.controls
    for name in names:
        controls = controls.with_stepped(*name, automatic=False)
    return replace(network, controls=controls)


def _stay(present: Network, wide: CaseBounds, held: CaseBounds) -> bool:
    return all(held.proven and each.measured and _in_band(each, held) for each in _acting(present, wide))


def _joined(wide: CaseBounds, held: CaseBounds | None) -> CaseBounds:
    """Taps may not have acted yet, so the measured positions give the present its nominal and witnesses."""
    if held is None or held is wide or not (held.solved and held.meters.agree):
        return wide

    def join(held: CaseBounds = held) -> CaseBounds:
        further = np.stack([held.reached[0] < wide.reached[0], held.reached[1] > wide.reached[1]])
        witnesses = {key: one for key, one in held.witnesses.items() if further[SIDES.index(key[1]), key[0]]}
        return replace(
            wide,
            nominal=held.nominal,
            at_forecast=held.at_forecast,
            lower=np.minimum(wide.lower, held.lower),
            upper=np.maximum(wide.upper, held.upper),
            reached=np.where(further, held.reached, wide.reached),
            witnesses={**wide.witnesses, **witnesses},
        )

    return derived(wide, held, join)


def _elements(bounds: CaseBounds) -> set[tuple[str, str]]:
    return {(each.kind, element) for each in bounds.regulation for element in each.elements}


def _acting(network: Network, bounds: CaseBounds) -> list[TapChanger | SwitchedShunt]:
    return [
        network.controls.stepped("branch" if each.kind == "tap_changer" else "shunt", element)
        for each in bounds.regulation
        for element in each.elements
    ]


def _in_band(control: TapChanger | SwitchedShunt, held: CaseBounds) -> bool:
    if control.compensation if isinstance(control, TapChanger) else control.by_flow:
        return False  # what moves it is not among the bounds
    at = held.catalogue.positions.get(("vm_pu", control.bus))
    return at is not None and bool(control.band[0] <= held.lower[at] and held.upper[at] <= control.band[1])

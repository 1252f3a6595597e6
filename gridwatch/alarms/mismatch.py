"""Measured voltages and flows against the model's bounds. A proof is only as good as its model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gridwatch.alarms.alarm import Alarm
from gridwatch.alarms.findings import Basis, Finding, Hold, Moment
from gridwatch.alarms.health import general_alarm
from gridwatch.security.bands import Key
from gridwatch.security.result import StepResult
from gridwatch.wording import noun

_UNITS = {"vm_pu": "pu", "p_from_mw": "MW", "q_from_mvar": "Mvar"}
_DEADBAND = 0.8  # of the tolerance
_LEAST_FLOW = 0.01  # of the largest in the grid, so that a meter's noise on an idle branch is no mismatch


@dataclass(frozen=True)
class _Comparison:
    label: str
    element: str
    unit: str
    measured: float
    modelled: float  # the end of the model's range that is nearest
    tolerance: float

    @property
    def ratio(self) -> float:
        return abs(self.measured - self.modelled) / self.tolerance


class MismatchWatch:
    def __init__(self, present: StepResult, measured: Mapping[Key, float], moment: Moment) -> None:
        self._present, self._moment = present, moment
        self._compared = sorted(self._compare(measured), key=lambda item: -item.ratio)

    def _compare(self, measured: Mapping[Key, float]) -> Iterator[_Comparison]:
        found, network, config = (
            self._present.cases[0],
            self._present.step.cases[0].network,
            self._moment.config,
        )
        if not found.solved or found.unsolvable or self._present.evidence.unbounded:
            return
        flows = found.nominal[found.catalogue.spans["p_from_mw"]].tolist()
        least = _LEAST_FLOW * max((abs(flow) for flow in flows if math.isfinite(flow)), default=0.0) + 1e-6
        for (key, element), value in measured.items():
            if (position := found.catalogue.positions.get((key, element))) is None:
                continue
            kind = noun(key)
            lower, upper = float(found.lower[position]), float(found.upper[position])
            if math.isnan(found.nominal[position]):
                lower = upper = 0.0  # the model has it without supply
            modelled = min(max(value, lower), upper)
            if kind == "bus":
                tolerance = config.mismatch_pu
            else:
                row = network.branches.positions[element]
                rating = float(network.branches.from_rating[row]) * network.base_mva
                flow = max(abs(modelled), abs(flows[row]) if math.isfinite(flows[row]) else 0.0, least)
                tolerance = config.mismatch_flow * (rating if math.isfinite(rating) else flow)
            yield _Comparison(f"{kind} {element}", element, _UNITS[key], value, modelled, tolerance)

    def findings(self) -> Iterator[Finding]:
        apart = [item for item in self._compared if item.ratio > 1]
        if not apart:
            return
        worst = apart[0]
        message = (
            f"The model does not match the grid: {worst.label} measures {worst.measured:.4g} {worst.unit}, "
            f"and the model comes no nearer than {worst.modelled:.4g} {worst.unit}."
        )
        if len(apart) > 1:
            message += f" In all, {len(apart)} measurements disagree."
        alarm = general_alarm(
            "model-mismatch", "warning", self._moment.now, message + " The bounds cannot be trusted.",
            element=worst.element, elements=tuple(dict.fromkeys(item.label for item in apart)),
            worst=worst.measured, bound=worst.modelled,
        )  # fmt: skip
        known = frozenset(item.name for item in self._present.step.injections.inputs) - set(
            self._present.evidence.missing
        )
        basis = Basis(self._moment.now, self._moment.now, known)
        yield Finding(alarm, basis, delay=self._moment.config.mismatch_delay)

    def hold(self, alarm: Alarm, basis: Basis | None) -> Hold | None:
        if alarm.id != "model-mismatch":
            return None
        if not {item.label for item in self._compared}.issuperset(alarm.elements):
            return Hold("what disagreed cannot be compared now")
        if basis and basis.assets.intersection(self._present.evidence.missing):
            return Hold("missing data has widened the model's range")
        if self._compared and self._compared[0].ratio > _DEADBAND:
            return Hold("it is inside the deadband", lapses=True)
        return None

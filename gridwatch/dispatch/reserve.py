"""Operating ranges and reserve margins by an affine-arithmetic OPF, after Chapter 5 of the thesis on it.

An OPF at the centre of the set and its sensitivities make each unit's output an affine form in the inputs,
with an error term. The contraction is a linear program for each end of each unit's range: how far its form
goes while all the other forms keep their limits.

Where the contraction bites, a limit comes into play and the dispatch bends. The inputs beyond can still
happen, so the contracted end stands only together with a full OPF at the point of the set that the form
favours; without one, the end is the form's own. The total's two ends always get such an OPF.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog

from gridwatch.arrays import Floats
from gridwatch.bounds.injections import Injections, Scenario
from gridwatch.bounds.methods.affine import power_errors
from gridwatch.bounds.placement import placement_of
from gridwatch.dispatch.opf import Opf, Optimum, Sensitivities
from gridwatch.network.circuit import unsupplied
from gridwatch.network.model import Network

_MOST_CHECKS = 40
_BUSES_CHECKED = 6000  # checks × buses: an OPF's time grows with the network
_NEGLIGIBLE_MW = 1e-4
_NEGLIGIBLE_PU = 1e-6
_HELD = (
    "the dispatch leaves out the controls: taps and shunts stay where they stand, loads take constant power, "
    "and no generator follows a curve or holds another bus"
)


@dataclass(frozen=True)
class OperatingRange:
    p_mw: float  # at the forecast
    lower_mw: float
    upper_mw: float

    @property
    def up_mw(self) -> float:
        return self.upper_mw - self.p_mw

    @property
    def down_mw(self) -> float:
        return self.p_mw - self.lower_mw

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"up_mw": self.up_mw, "down_mw": self.down_mw}


@dataclass(frozen=True)
class GeneratorRange(OperatingRange):
    generator: str
    name: str
    bus: str


@dataclass(frozen=True, eq=False)
class Reserve:
    """Always an estimate. Without a dispatch at the forecast there is no total, and `reason` says so."""

    total: OperatingRange | None = None
    generators: tuple[GeneratorRange, ...] = ()
    cost_per_hour: float | None = None  # at the forecast
    reason: str | None = None  # what went wrong, if anything did
    undispatchable: Scenario | None = None  # a point of the set at which no dispatch kept the limits
    assumptions: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The JSON of `gridwatch reserve --json`."""
        return {
            "guarantee": "estimated",
            "reason": self.reason,
            "cost_per_hour": self.cost_per_hour,
            "total": self.total and self.total.to_dict(),
            "generators": [generator.to_dict() for generator in self.generators],
            "undispatchable": self.undispatchable and self.undispatchable.to_dict(),
            "assumptions": list(self.assumptions),
        }


def reserve(network: Network, injections: Injections) -> Reserve:
    """Raises InputError without the `reserve` extra, or if the network has no usable costs."""
    study = _Study(network, injections)
    units, assumptions = study.opf.units, network.approximations + study.opf.units.notes
    assumptions += (_HELD,) * any(True for _ in network.controls)
    nominal = study.dispatch(injections.forecast)
    if nominal is None:
        return Reserve(
            reason="no dispatch that keeps the limits was found at the forecast",
            undispatchable=injections.scenario(injections.forecast),
            assumptions=assumptions,
        )

    ends, total = study.ranges(nominal)
    generators, buses = network.generators, network.buses
    ranges = tuple(
        GeneratorRange(
            output, lower, upper, generators.ids[row], generators.names[row], buses.ids[generators.bus[row]]
        )
        for row, output, lower, upper, shown in zip(
            units.rows, nominal.p_mw.tolist(), *ends.tolist(), units.dispatchable, strict=True
        )
        if shown
    )
    reason = study.unsupplied()
    if study.failed:
        reason = "in part of the set no dispatch that keeps the limits was found, whatever the reserve"
    return Reserve(
        total=OperatingRange(float(nominal.p_mw @ units.dispatchable), *total.tolist()),
        generators=ranges,
        cost_per_hour=nominal.cost,
        reason=reason,
        undispatchable=injections.scenario(study.failed[0]) if study.failed else None,
        assumptions=assumptions,
    )


class _Study:
    """Arrays of ends have a row for each side: lower, then upper."""

    def __init__(self, network: Network, injections: Injections) -> None:
        self.opf, self._injections, self._region = Opf(network), injections, injections.region
        self._placement = placement_of(network, self.opf.model.circuit, injections.inputs)
        self._solved: dict[bytes, Optimum | None] = {}
        self.failed: list[Floats] = []

    def dispatch(self, values: Floats) -> Optimum | None:
        key = (values.round(9) + 0.0).tobytes()
        if key not in self._solved:
            start = next(iter(self._solved.values()), None)
            self._solved[key] = self.opf.solve(self._placement.injection(values), start)
            if self._solved[key] is None:
                self.failed.append(values)
        return self._solved[key]

    def unsupplied(self) -> str | None:
        names = ", ".join(unsupplied(self.opf.network, self.opf.model.circuit, self._placement.buses))
        return f"the dispatch leaves out what has no supply, at bus {names}" if names else None

    def ranges(self, nominal: Optimum) -> tuple[Floats, Floats]:
        """The ends of each unit's range, and of their total."""
        region, units = self._region, self.opf.units
        centre = self.dispatch(region.centre)
        slopes = self.opf.sensitivities(centre or nominal, self._placement.entry())
        offset = region.centre - self._injections.forecast
        middle = centre.p_mw if centre else nominal.p_mw + slopes.p_mw @ offset

        total_slope = units.dispatchable @ slopes.p_mw
        totals = []
        for sign, change in zip((-1, 1), region.spread(total_slope[None]), strict=True):
            corner = region.extreme(sign * total_slope)
            if corner is None or self.dispatch(corner) is None:
                totals.append(middle @ units.dispatchable + change[0])

        changes = np.array(region.spread(slopes.p_mw))
        if centre is not None:
            changes = self._contracted(slopes, changes)
        errors = power_errors(self.opf.model.circuit, slopes.voltage, region.radius)[0, units.nodes]
        errors *= self.opf.network.base_mva * (region.radius(slopes.p_mw) > _NEGLIGIBLE_MW)
        limits = np.array([units.p_min, units.p_max]) * self.opf.network.base_mva
        formed = np.clip(middle + changes + np.array([-errors, errors]), *limits)

        outputs = np.array([found.p_mw for found in self._solved.values() if found is not None])
        everything, totals = np.vstack([formed, outputs]), [*totals, *outputs @ units.dispatchable]
        ends = np.array([everything.min(axis=0), everything.max(axis=0)])
        return ends, np.array([min(totals), max(totals)])

    def _contracted(self, slopes: Sensitivities, changes: Floats) -> Floats:
        outline, reach = self._region.outline(), self._region.spread(slopes.limited)[1]
        at_stake = reach > slopes.room + _NEGLIGIBLE_PU
        if not at_stake.any():
            return changes
        rows, room = outline.per_axis(slopes.limited[at_stake]), slopes.room[at_stake] + _NEGLIGIBLE_PU
        signs, contracted = (-1, 1), changes.copy()
        for side, unit in np.argwhere(np.abs(changes) > _NEGLIGIBLE_MW):
            per_axis = signs[side] * outline.per_axis(slopes.p_mw[unit])
            furthest = linprog(-per_axis, A_ub=rows, b_ub=room, bounds=(-1, 1))
            if furthest.fun is not None and furthest.success:
                contracted[side, unit] = signs[side] * min(-furthest.fun, abs(changes[side, unit]))

        checks = min(_MOST_CHECKS, _BUSES_CHECKED // self.opf.model.circuit.size)
        most_solved, bite, found = len(self._solved) + checks, np.abs(changes - contracted), changes.copy()
        for side, unit in sorted(np.argwhere(bite > _NEGLIGIBLE_MW), key=lambda end: -bite[tuple(end)]):
            if len(self._solved) >= most_solved or self.failed:
                break
            corner = self._region.extreme(signs[side] * slopes.p_mw[unit])
            if corner is not None and self.dispatch(corner) is not None:
                found[side, unit] = contracted[side, unit]
        return found

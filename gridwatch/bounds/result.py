"""What was found over one network and one set of injections. These are facts: `security` judges them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.bounds.injections import Scenario, roles_of
from gridwatch.bounds.limits import near
from gridwatch.bounds.meters import MeterCheck
from gridwatch.bounds.regulation import Travel
from gridwatch.network.contingency import Contingency
from gridwatch.powerflow.catalogue import Catalogue
from gridwatch.powerflow.point import Start

Side = Literal["low", "high"]
SIDES: tuple[Side, Side] = ("low", "high")


@dataclass(frozen=True)
class Driver:
    name: str
    effect: float  # of its departure from the forecast, to first order, in the quantity's unit


@dataclass(frozen=True, eq=False)
class Witness:
    """An AC solution that breaks a limit."""

    value: float
    scenario: Scenario
    effects: Floats  # by input, signed like the quantity. A group's total stands for its departures too
    side: Side
    other_effects: Mapping[str, float] = field(default_factory=dict)  # such as of a source's voltage

    @property
    def p_mw(self) -> dict[str, float]:
        return self.scenario.p_mw

    @property
    def members(self) -> dict[str, dict[str, float]]:
        return self.scenario.members

    @cached_property
    def drivers(self) -> tuple[Driver, ...]:
        """The ten assets that push hardest towards the limit, strongest first."""
        sign = 1 if self.side == "high" else -1
        totals = dict(self.other_effects)
        inputs = self.scenario.inputs
        for row, effect in zip(roles_of(inputs).leading.tolist(), self.effects.tolist(), strict=True):
            totals[inputs[row].name] = totals.get(inputs[row].name, 0.0) + effect
        ranked = sorted(totals.items(), key=lambda pair: -sign * pair[1])[:10]
        return tuple(Driver(name, effect) for name, effect in ranked if sign * effect > 1e-12)

    def to_dict(self) -> dict[str, Any]:
        drivers = [{"name": driver.name, "effect": driver.effect} for driver in self.drivers]
        return {"value": self.value, **self.scenario.to_dict(), "drivers": drivers}


@dataclass(frozen=True)
class Shortfall:
    """Power that a bus lacks (or cannot get rid of, if negative) where no solution exists."""

    bus: str
    p_mw: float
    q_mvar: float


@dataclass(frozen=True, eq=False)
class CaseBounds:
    """Arrays run over `catalogue`, in the units of each kind, with NaN where there is no value."""

    method: str
    catalogue: Catalogue
    nominal: Floats
    lower: Floats
    upper: Floats
    reached: Floats  # by the AC solutions found inside the set: a row of lowest values, and one of highest
    proven: bool = False
    witnesses: Mapping[tuple[int, Side], Witness] = field(default_factory=dict)
    reason: str | None = None  # why it is only estimated, or why there is no answer
    out_of_time: bool = False  # the deadline cut the work short
    doubtful: bool = False  # a proof was tried and failed, so no bound is worth an all-clear
    unsolvable: Scenario | None = None  # a point of the set at which no power flow was found
    shortfalls: tuple[Shortfall, ...] = ()  # at that point, largest first
    unsupplied: tuple[str, ...] = ()  # buses with a load, a generator or an input, and no supply
    assumptions: tuple[str, ...] = ()
    regulation: tuple[Travel, ...] = ()  # of each tap changer and switched shunt that acts
    start: Start | None = None  # the forecast's solution, for a warm start; None if it has none
    meters: MeterCheck = field(default_factory=MeterCheck)
    at_forecast: Floats | None = None  # low and high, where inputs with no forecast leave `nominal` open
    outages: "tuple[OutageBounds, ...] | None" = None  # None if no contingency is asked about

    @classmethod
    def blank(cls, method: str, catalogue: Catalogue, reason: str) -> Self:
        nothing = np.full(len(catalogue), np.nan)
        return cls(method, catalogue, nothing, nothing, nothing, np.stack([nothing, nothing]), reason=reason)

    @property
    def solved(self) -> bool:
        return self.start is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(warning for each in self.regulation for warning in each.warnings)

    @cached_property
    def margins(self) -> Floats:
        """From the bound to the nearer limit: negative beyond it, +inf without one, NaN without a bound."""
        return np.minimum(self.lower - self.catalogue.limit_low, self.catalogue.limit_high - self.upper)

    @cached_property
    def closeness(self) -> Floats:
        """The margins in units of `limits.NEAR`."""
        return self.margins / near(self.catalogue)

    @property
    def held_on_limit(self) -> Bools:
        """Such as a generator's voltage. Its margin of 0 says nothing."""
        return (self.upper - self.lower < 1e-6) & (np.abs(self.margins) < 1e-6)


@dataclass(frozen=True)
class Loss:
    """What an outage cuts off, at the forecast."""

    buses: tuple[str, ...]
    load_mw: float
    spur: bool  # the grid is radial, or this is a small or radial part of it: such a loss is expected


@dataclass(frozen=True, eq=False)
class OutageBounds:
    """The part of the grid that is still supplied after a contingency.

    There may be thousands of these, so `bounds` keeps only the quantities that tell: see `outages/digest.py`.
    Every limit that it leaves out holds.
    """

    contingency: Contingency
    bounds: CaseBounds
    loss: Loss | None = None

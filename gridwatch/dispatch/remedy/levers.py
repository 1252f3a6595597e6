"""What a remedy may change, as one vector x of numbers from 0 to 1.

For each plant x holds the share cut from within its range, and the share cut from below that range.
Only the second lowers the set's bottom. For each source of reactive power it holds the share of its
support given, and the share taken.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.injections import Injections, Input, roles_of
from gridwatch.dispatch.remedy.capped_groups import Cappable
from gridwatch.network.model import Network
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.product import side_by_side

_COST_OF_CERTAIN_LOSS = 1.001  # so that a plant's range is cut before what lies below it
_COST_OF_MVAR = 1e-3  # beside 1 for a MW: support comes first, and no more of it than is needed
_DIGITS = 3  # as an operator would give a setting


@dataclass(frozen=True)
class Flexibility:
    """What the assets can be asked to do."""

    floor_mw: Mapping[str, float] = field(default_factory=dict)  # the lowest cap of each curtailable plant
    support_mvar: Mapping[str, float] = field(default_factory=dict)  # what an asset can give, either way
    group_mw: Mapping[str, float] = field(default_factory=dict)  # the capacity of each group of plants
    generators: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # that each asset took over

    def while_running(self, networks: Sequence[Network]) -> "Flexibility":
        """A plant that is stopped in any of these gives no support."""

        def runs(asset: str) -> bool:
            tables = (network.generators for network in networks)
            return all(t.running[t.positions[one]] for t in tables for one in self.generators.get(asset, ()))

        return replace(
            self, support_mvar={name: mvar for name, mvar in self.support_mvar.items() if runs(name)}
        )


class Levers:
    def __init__(self, injections: Injections, flexibility: Flexibility) -> None:
        self._injections, self._group_mw = injections, flexibility.group_mw
        lower, upper = injections.region.limits()
        active = {item.name: row for row, item in enumerate(injections.inputs) if item.is_output}
        floors = {active[name]: floor for name, floor in flexibility.floor_mw.items() if name in active}
        self._plants = np.array([row for row in sorted(floors) if upper[row] > floors[row]], np.int64)
        self._cappable = Cappable(injections, self._plants)
        self._floor = np.array([floors[row] for row in self._plants], float)
        self._top = upper[self._plants]
        # A group's cap is given as a share of its capacity, so it is that which must be round.
        names = (injections.inputs[row].name for row in self._plants)
        self._unit = np.array([flexibility.group_mw.get(name) or 1.0 for name in names], float)
        bottom = np.maximum(lower[self._plants], self._floor)
        self._within, self._below = self._top - bottom, bottom - self._floor

        self._sources = [
            name for name, mvar in flexibility.support_mvar.items() if mvar > 0 and name in active
        ]
        self._support = np.array([flexibility.support_mvar[name] for name in self._sources], float)
        self._inputs, self._source_rows = injections.inputs, tuple(active[name] for name in self._sources)

        support = _COST_OF_MVAR * self._support
        cost = np.concatenate([self._within, _COST_OF_CERTAIN_LOSS * self._below, support, support])
        self.cost = cost / (cost.max(initial=0) or 1)
        support_cost = self.cost[2 * len(self._plants) :].sum() / 2
        # What the cheaper kind of lever costs in all, or would if there were support.
        self.cheapest = float(support_cost or _COST_OF_MVAR * self.cost.sum() or 1)

    def __len__(self) -> int:
        return len(self.cost)

    def effects(self, gradients: Floats) -> Floats:
        """How x moves the highest value over the set, given gradients by all inputs but departures."""
        by_plant = gradients[:, roles_of(self._inputs).owners[self._plants]]
        by_source = gradients[:, gradients.shape[1] - len(self._sources) :] * self._support
        return np.hstack(
            [-np.maximum(by_plant, 0) * self._within, -by_plant * self._below, by_source, -by_source]
        )

    def halved(self, x: Floats) -> Floats:
        """Each plant's cap half way to its floor."""
        cut = (self._cut(x) + self._within + self._below) / 2
        shares = _share(cut, self._within), _share(cut - self._within, self._below)
        return np.concatenate([*shares, x[2 * len(cut) :]])

    def applied(self, x: Floats, injections: Injections) -> Injections:
        """A case's inputs as they would be. They begin with the same assets as those of the levers."""
        caps = np.full(len(injections.inputs), np.inf)
        caps[self._plants] = self._caps(x)
        (forecast, region), q_mvar = Cappable(injections, self._plants).under(caps), self._q_mvar(x)
        inputs = _with_sources(injections.inputs, self._source_rows) if self._sources else injections.inputs
        return Injections(
            inputs, np.append(forecast, q_mvar), side_by_side(region, Zonotope.box(q_mvar, q_mvar))
        )

    def caps_mw(self, x: Floats) -> dict[str, float]:
        """The deepest cut first."""
        caps = self._caps(x)
        order = np.argsort(caps - self._top, kind="stable")
        return {self._inputs[self._plants[k]].name: float(caps[k]) for k in order if np.isfinite(caps[k])}

    def q_mvar(self, x: Floats) -> dict[str, float]:
        return {name: q for name, q in zip(self._sources, self._q_mvar(x).tolist(), strict=True) if q}

    def curtailment_mw(self, x: Floats) -> tuple[float, float]:
        """At the top of each plant's range, and at its forecast."""
        return self._cappable.curtailment_mw(self._caps_by_input(x))

    def cap_ratios(self, x: Floats) -> dict[str, float]:
        """Of each capped group, as a fraction of capacity."""
        caps = self.caps_mw(x)
        return {name: caps[name] / capacity for name, capacity in self._group_mw.items() if name in caps}

    def _caps_by_input(self, x: Floats) -> Floats:
        caps = np.full(len(self._injections.inputs), np.inf)
        caps[self._plants] = self._caps(x)
        return caps

    def _cut(self, x: Floats) -> Floats:
        count = len(self._plants)
        return np.asarray(x[:count] * self._within + x[count : 2 * count] * self._below)

    def _caps(self, x: Floats) -> Floats:
        """Rounded before the proof, so that the figures which people read are the ones proven."""
        cut = self._cut(x)
        caps = _rounded_down((self._top - cut) / self._unit, self._top / self._unit) * self._unit
        caps = np.maximum(caps, self._floor)
        return np.where(cut > 1e-9 * np.abs(self._top), caps, np.inf)

    def _q_mvar(self, x: Floats) -> Floats:
        given, taken = x[2 * len(self._plants) :].reshape(2, len(self._support))
        rounded_up = -_rounded_down(-np.abs(given - taken) * self._support, self._support)
        return np.asarray(np.copysign(np.minimum(rounded_up, self._support), given - taken))


@lru_cache(maxsize=64)
def _with_sources(inputs: tuple[Input, ...], rows: tuple[int, ...]) -> tuple[Input, ...]:
    """The same tuple each time, so that its placement on the network is reused."""
    sources = (inputs[row] for row in rows)
    return inputs + tuple(
        replace(item, weights=tuple(1j * abs(weight.real) for weight in item.weights), reactive=True)
        for item in sources
    )


def _share(amount: Floats, whole: Floats) -> Floats:
    return np.clip(amount / np.where(whole > 0, whole, np.inf), 0, 1)


def _rounded_down(values: Floats, sizes: Floats) -> Floats:
    """A value far below its lever's size gets no more decimals than a tenth of that would."""
    magnitudes = np.maximum(np.abs(values), np.maximum(np.abs(sizes) / 10, 1e-9))
    scale = 10 ** (_DIGITS - 1 - np.floor(np.log10(magnitudes)))
    return np.asarray(np.floor(values * scale + 1e-6) / scale)

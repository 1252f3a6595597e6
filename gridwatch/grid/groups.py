"""The members of an asset that stands for many plants or loads, and the set that they lie in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.bounds.injections import Injections, Input
from gridwatch.network.derived import derived
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.groups import Grouped, Members

_SIDES = np.array([[-1.0], [1.0]])


class Output(NamedTuple):
    """The range of a member's own output, in MW."""

    low: float
    high: float
    miscounted: bool = False  # it is stopped, and the total's range may have counted on it


Known = Mapping[str, Output]  # by generator


@dataclass(frozen=True, eq=False)
class MemberTable:
    """Arrays run over the buses of the group's input, and are in MW."""

    total: Input
    sizes: Floats  # a plant's capacity, or a load's value in the network file
    physical: Floats  # a row of lowest values, and one of highest
    error: float  # how far each may be from its share, as a fraction of its size

    @cached_property
    def _moving(self) -> Bools:
        """A load with no active power has none to differ by."""
        return np.asarray(self.sizes > 0)

    @cached_property
    def departures(self) -> tuple[Input, ...]:
        total, shares = self.total, self.total.shares.tolist()
        return tuple(
            Input(
                total.name, (total.buses[row],), (total.weights[row] / shares[row],), role="departure",
                loads=total.loads[row : row + 1], generators=total.generators[row : row + 1],
            )
            for row in np.flatnonzero(self._moving).tolist()
        )  # fmt: skip

    def is_known(self, known: Known) -> bool:
        """Whether any member's own output is."""
        return bool(known) and not known.keys().isdisjoint(self.total.generators)

    def _values(self, known: Known) -> tuple[Floats, Bools]:
        values, is_known = self.physical.copy(), np.zeros(len(self.sizes), bool)
        for row, generator in enumerate(self.total.generators if known else ()):
            if generator in known:
                values[:, row], is_known[row] = known[generator][:2], True
        return values[:, self._moving], is_known[self._moving]

    def totals(self, ends: Floats, known: Known) -> Floats:
        """The total's range, given what is known of the members. That outranks what is said of the total."""
        shares = zip(self.total.generators, self.total.shares, strict=True)
        lost = sum(share for name, share in shares if name in known and known[name].miscounted)
        lowered = np.array([min(ends[0], ends[0] * (1 - lost)), ends[1]])
        return np.asarray(lowered.clip(*self._values(known)[0].sum(axis=1)))

    def members(self, position: int, totals: tuple[float, float], known: Known) -> Members:
        """Every one of these totals can be made: the members' ranges give way rather than the total's."""
        (values, is_known), shares = self._values(known), self.total.shares[self._moving]
        sizes = self.sizes[self._moving]
        free = sizes * ~is_known
        for side, sign in enumerate((-1, 1)):
            if (beyond := sign * (totals[side] - values[side].sum())) > 0 and free.any():
                values[side] += sign * beyond * free / free.sum()
        departures = self.error * np.stack([-sizes, sizes])
        if is_known.any():
            own = (values - np.outer(totals[::-1], shares))[:, is_known]
            # What one beyond its error leaves to the others is not taken out of their own error.
            left = -(own * (_SIDES * (own - departures[:, is_known]) > 0)).sum(axis=1)[::-1]
            departures += np.outer(left, free / (free.sum() or 1))
            departures[:, is_known] = own
        return Members(position, shares, departures, values).able_to_make(totals, free)


def expanded(
    model: object, totals: Injections, groups: Mapping[int, MemberTable], known: Known
) -> Injections:
    """With the departures of each group whose members may leave their shares, or are known to.

    The tuple of inputs is kept for as long as `model` lives, so that its placement is reused.
    """
    tables = {row: table for row, table in groups.items() if table.error}
    tables |= {row: table for row, table in groups.items() if table.is_known(known)}
    if not tables:
        return totals
    region, forecast = totals.region, totals.forecast.copy()
    ends = np.array(region.limits())
    for row, table in tables.items():
        if table.is_known(known):
            ends[:, row] = table.totals(ends[:, row], known)
            forecast[row] = forecast[row].clip(*ends[:, row])
            region = Zonotope.box(*ends)
    lower, upper = np.minimum(ends[0], forecast).tolist(), np.maximum(ends[1], forecast).tolist()
    grouped = Grouped(
        region, tuple(t.members(row, (lower[row], upper[row]), known) for row, t in tables.items())
    )
    departures = (item for table in tables.values() for item in table.departures)
    inputs = derived(model, ("departures", *tables), lambda: (*totals.inputs, *departures))
    return replace(totals, inputs=inputs, forecast=grouped.evenly(forecast), region=grouped)

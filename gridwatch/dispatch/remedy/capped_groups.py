"""Caps on a set with groups. A group's cap holds each member to the same fraction of its capacity."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.injections import Injections, roles_of
from gridwatch.dispatch.remedy.capped_set import capped
from gridwatch.sets.convex import InputSet, MemberBox, Zonotope

_ROWS_AT_ONCE = 512
_Map = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class _Coordinates:
    """Between inputs and *outputs*, which have each member's own value in place of its departure."""

    groups: dict[int, tuple[Ints, Floats]]  # by the total's position: the members' positions and shares

    @property
    def members(self) -> Ints:
        return np.concatenate([members for members, _ in self.groups.values()])

    def outputs(self, inputs: Floats) -> Floats:
        outputs = inputs.copy()
        for total, (members, shares) in self.groups.items():
            outputs[..., members] += inputs[..., [total]] * shares
        return outputs

    def inputs(self, outputs: Floats) -> Floats:
        """Each total is made anew from its members."""
        inputs = outputs.copy()
        for total, (members, shares) in self.groups.items():
            inputs[..., total] = outputs[..., members].sum(axis=-1)
            inputs[..., members] -= inputs[..., [total]] * shares
        return inputs

    def over_inputs(self, rows: Floats) -> Floats:
        turned = rows.copy()
        for total, (members, shares) in self.groups.items():
            turned[..., total] += rows[..., members] @ shares
        return turned

    def over_outputs(self, rows: Floats) -> Floats:
        turned = rows.copy()
        for total, (members, shares) in self.groups.items():
            turned[..., members] += (rows[..., total] - rows[..., members] @ shares)[..., None]
            turned[..., total] = 0
        return turned


class _Image(InputSet):
    """A set under a linear map, given with its transpose and with a way back."""

    def __init__(self, source: InputSet, forth: _Map, transposed: _Map, back: _Map) -> None:
        self._source, self._forth, self._transposed, self._back = source, forth, transposed, back
        self.centre = forth(source.centre)

    def spread(self, rows: Floats) -> tuple[Floats, Floats]:
        return self._source.spread(self._transposed(rows))

    def rise(self, rows: Floats) -> Floats:
        return self._source.rise(self._transposed(rows))

    def extreme(self, row: Floats) -> Floats | None:
        point = self._source.extreme(self._transposed(row))
        return None if point is None else self._forth(point)

    def contains(self, point: Floats) -> bool:
        source = self._back(point)
        return bool(np.allclose(self._forth(source), point, 0, 1e-9)) and self._source.contains(source)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self._forth(self._source.sample(rng, count))

    @cached_property
    def _ends(self) -> Floats:
        count = len(self.centre)
        starts = range(0, count, _ROWS_AT_ONCE)
        blocks = (np.eye(min(_ROWS_AT_ONCE, count - first), count, first) for first in starts)
        return self.centre + np.hstack([self.spread(block) for block in blocks])

    def limits(self) -> tuple[Floats, Floats]:
        return self._ends[0], self._ends[1]

    def outline(self) -> Zonotope:
        return Zonotope.box(*self.limits())

    def within(self, part: Zonotope) -> InputSet:
        """The whole part, as for any capped set."""
        return part


class _Outputs(_Image):
    """A set with groups, in outputs."""

    def __init__(self, source: InputSet, at: _Coordinates) -> None:
        super().__init__(source, at.outputs, at.over_inputs, at.inputs)
        self._members = at.members

    @cached_property
    def _ends(self) -> Floats:
        ends, box = np.array(self._source.limits()), self._source.member_box()
        if box is None:
            return super()._ends
        ends[:, self._members] = box.ends[:, self._members]
        return ends


class _CappedGroups(_Image):
    """The outputs under their caps, as inputs again."""

    worth_splitting = False  # in a box, the departures no longer add up to nothing

    def __init__(self, whole: InputSet, outputs: _Outputs, at: _Coordinates, caps: Floats) -> None:
        super().__init__(capped(outputs, caps), at.inputs, at.over_outputs, at.outputs)
        self._whole, self._at, self._caps = whole, at, caps

    def member_box(self) -> MemberBox | None:
        box = self._whole.member_box()
        if box is None:
            return None
        ends = np.minimum(box.ends, self._caps)
        for total, (members, _) in self._at.groups.items():
            ends[:, total] = ends[:, members].sum(axis=1)
        return box._replace(ends=ends)


class Cappable:
    """A set of injections. Caps run over its inputs, and a group's is the sum of its members'."""

    def __init__(self, injections: Injections, plants: Ints) -> None:
        self._injections = injections
        self._groups = {
            total: group for total, group in roles_of(injections.inputs).groups.items() if total in plants
        }
        self._at = _Coordinates(self._groups)

    def under(self, caps: Floats) -> tuple[Floats, InputSet]:
        """The forecast and the set."""
        whole, at = self._injections, self._at
        if not self._groups:
            return np.minimum(whole.forecast, caps), capped(whole.region, caps)
        if np.isinf(caps).all():
            return whole.forecast, whole.region
        own = caps.copy()
        for total, (members, shares) in self._groups.items():
            own[total], own[members] = np.inf, caps[total] * np.abs(shares)
        region = _CappedGroups(whole.region, _Outputs(whole.region, at), at, own)
        return at.inputs(np.minimum(at.outputs(whole.forecast), own)), region

    def curtailment_mw(self, caps: Floats) -> tuple[float, float]:
        """At the top of each range, with the members as uneven as can be; and at the forecast."""
        whole, at = self._injections, self._at
        top, forecast = whole.region.limits()[1], at.outputs(whole.forecast)
        most, expected = np.maximum(np.stack([top, whole.forecast]) - caps, 0)
        for total, (members, shares) in self._groups.items():
            if np.isfinite(caps[total]):
                row = np.zeros(len(caps))
                row[total], row[members] = 1, 1e-3 * np.linspace(-1, 1, len(members))
                uneven = whole.region.extreme(row)
                for lost, point in ((most, uneven), (expected, whole.forecast)):
                    values = forecast if point is None else at.outputs(point)
                    lost[total] = max(
                        lost[total], np.maximum(values[members] - caps[total] * shares, 0).sum()
                    )
        return float(most.sum()), float(expected.sum())

"""How the active limits' remainders move the coordinates.

In an island they all follow from one number, λ, and a box of them would forget that. So the proof assumes a
range for λ in their place. Over it they trace a broken line, whose effect is extreme at one of its corners.
"""

from collections.abc import Callable

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.proof.intervals import OUTWARD
from gridwatch.bounds.spread import blank_blocks
from gridwatch.compiled import kernel
from gridwatch.powerflow.devices.active_limit import ActiveLimit
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.quantities import FlowRows

_WEIGHT = 2.0**-20  # keeps λ from outweighing true remainders where the proof adds up their widths


class SharedImbalance:
    def __init__(self, limit: ActiveLimit, linear: Linearisation) -> None:
        self._limit, self._linear = limit, linear
        at, devices = linear.layout, linear.point.model.devices
        first = at.t.start - at.remainders.start
        self._own = slice(first + devices.sharing.start, first + devices.sharing.stop)  # among the remainders
        self._sensed = devices.sensed[devices.sharing]
        self._last: tuple[tuple[bytes, int], Floats] | None = None  # a round asks about one range many times

    def stand_in(self, remainders: Floats, box: Floats) -> None:
        """Put the range of Δλ over the box in the place of these remainders."""
        remainders[:, self._own] = box.take(self._sensed, 1) * _WEIGHT

    def added(
        self, of_others: Callable[[Floats], Floats], remainders: Floats, flows: FlowRows | None
    ) -> Floats:
        """Their effect on the state and on these further rows, plus that of the other remainders."""
        others = remainders.copy()
        own = others[:, self._own]
        key = own.tobytes(), id(flows)
        if self._last is None or self._last[0] != key:
            self._last = key, self._effect(own / _WEIGHT, flows)
        own[:] = 0
        return of_others(others) + self._last[1]

    def _effect(self, assumed: Floats, flows: FlowRows | None) -> Floats:
        linear, at, sharing = self._linear, self._linear.layout, self._linear.point.model.devices.sharing
        found = np.zeros((2, at.size + (0 if flows is None else len(flows.edge))))
        for run, corners in self._limit.paths(
            linear.point.by_device[self._limit], linear.droop[sharing], assumed
        ):
            ranges = np.full_like(found, np.inf) * -OUTWARD
            for columns, state in blank_blocks(at.size, np.arange(len(corners))):
                state[at.t][sharing][run] = corners[columns].T
                linear.respond_with_t(state)
                _include(state if flows is None else flows.extend(state), ranges)
            found += ranges
        return found


@kernel
def _include(effects: Floats, ranges: Floats) -> None:
    """Widen each row's range to hold its values. A NaN stays."""
    for row in range(len(effects)):
        low, high = ranges[0, row], ranges[1, row]
        for value in effects[row]:
            low, high = np.minimum(low, value), np.maximum(high, value)
        ranges[0, row], ranges[1, row] = low, high

"""How the active limits' remainders move the coordinates.

In an island they all follow from one number, λ, and a box of them would forget that. So the proof assumes a
range for λ in their place. Over it they trace a broken line, whose effect is extreme at one of its corners.
"""

from collections.abc import Callable

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.spread import blank_blocks
from gridwatch.powerflow.devices.active_limit import ActiveLimit
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.quantities import FlowRows

_WEIGHT = 2.0**-20  # keeps λ from outweighing true remainders where the proof adds up their widths


class SharedImbalance:
    def __init__(self, limit: ActiveLimit, linear: Linearisation) -> None:
        self._limit, self._linear = limit, linear

    def stand_in(self, remainders: Floats, box: Floats) -> None:
        """Put the range of Δλ over the box in the place of these remainders."""
        devices = self._linear.point.model.devices
        own = self._linear.layout.split(remainders)[2][:, devices.sharing]
        own[:] = box[:, devices.sensed[devices.sharing]] * _WEIGHT

    def added(
        self, of_others: Callable[[Floats], Floats], remainders: Floats, flows: FlowRows | None
    ) -> Floats:
        """Their effect on the state and on these further rows, plus that of the other remainders."""
        linear, at, others = self._linear, self._linear.layout, remainders.copy()
        sharing, point = linear.point.model.devices.sharing, linear.point.by_device[self._limit]
        assumed = at.split(remainders)[2][:, sharing] / _WEIGHT
        at.split(others)[2][:, sharing] = 0
        found = of_others(others)
        for run, corners in self._limit.paths(point, linear.droop[sharing], assumed):
            low, high = np.inf, -np.inf
            for columns, state in blank_blocks(at.size, np.arange(len(corners))):
                state[at.t][sharing][run] = corners[columns].T
                linear.respond_with_t(state)
                effects = state if flows is None else flows.extend(state)
                low, high = np.minimum(low, effects.min(axis=1)), np.maximum(high, effects.max(axis=1))
            found += np.stack([low, high])
        return found

"""How remainders move the coordinates, on any network: K·middle ± |K|·radius.

K is the linear model's exact response to each remainder, formed before absolute values are taken so
that nothing that cancels is lost. It is dense, so the time grows with the square of the network.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.spread import add_coordinates, add_rows, blank_blocks
from gridwatch.compiled import kernel
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.quantities import Readout

_MOST_BYTES_KEPT = 300e6  # above this, K is worked out again in each round
_SINGLE_PRECISION = 2e-7  # more than the relative error of a kept entry


def tracked_rows(linear: Linearisation) -> Ints:
    """Those that the remainders depend on."""
    at, gauges = linear.layout, (gauge.rows for gauge in linear.compensations)
    own = map(at.rows, (at.nu, at.inner, at.d, at.s, at.t))
    return np.unique(np.concatenate([linear.point.model.devices.sensed, *gauges, *own]))


class GeneralForm:
    def __init__(self, linear: Linearisation, readout: Readout) -> None:
        self._linear, self._flows = linear, readout.flows
        at, self._tracked = linear.layout, tracked_rows(linear)
        count = at.remainders.stop - at.remainders.start
        keeps = 4 * len(self._tracked) * count <= _MOST_BYTES_KEPT
        self._kept = np.empty((len(self._tracked), count * keeps), np.float32)
        self._kept_remainders = np.zeros(0, np.int64)  # those of its columns that are filled

    def tracked(self, remainders: Floats) -> Floats:
        """Low and high by row of the state, but only for those that the remainders depend on."""
        middle, radius = remainders.mean(axis=0), np.ptp(remainders, axis=0) / 2
        radius += _SINGLE_PRECISION * (np.abs(middle) + radius)
        shift, reach = np.zeros((2, len(self._tracked)))
        unknown = radius > 0
        unknown[self._kept_remainders] = False
        for run, state in self._responses(np.flatnonzero(unknown)):
            if self._kept.size:
                _gather(state, self._tracked, self._kept, len(self._kept_remainders))
                self._kept_remainders = np.append(self._kept_remainders, run)
            else:
                add_rows(state[self._tracked], middle[run], radius[run], shift, reach)
        add_rows(self._kept, middle[self._kept_remainders], radius[self._kept_remainders], shift, reach)
        found = np.zeros((2, self._linear.layout.size))
        found[:, self._tracked] = shift - reach, shift + reach
        return found

    def coordinates(self, remainders: Floats) -> Floats:
        middle, radius = remainders.mean(axis=0), np.ptp(remainders, axis=0) / 2
        shift, reach = np.zeros((2, self._linear.layout.size + len(self._flows.edge)))
        for run, state in self._responses(np.flatnonzero(remainders.any(axis=0))):
            add_coordinates(state, self._flows, middle[run], radius[run], shift, reach)
        return np.stack([shift - reach, shift + reach])

    def _responses(self, which: Ints) -> Iterator[tuple[Ints, Floats]]:
        for run, state in blank_blocks(self._linear.layout.size, which):
            yield run, self._linear.respond_with_t(self._linear.remainder_causes(run, state))


@kernel
def _gather(state: Floats, rows: Ints, kept: NDArray[np.float32], first: int) -> None:
    for row in range(len(rows)):
        source, target = state[rows[row]], kept[row, first:]
        for k in range(len(source)):
            target[k] = source[k]

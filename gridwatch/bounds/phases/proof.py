"""The fixed point on three phases: assume ranges for the remainders, and show that they hold again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.phases.problem import PhaseAnchor
from gridwatch.bounds.phases.remainders import RemainderLaws, Remainders, loading_of, steady
from gridwatch.bounds.proof.intervals import OUTWARD
from gridwatch.bounds.spread import add_rows, blank_blocks
from gridwatch.compiled import kernel
from gridwatch.network.phase_circuit import Sparse
from gridwatch.powerflow.devices.band import Rests
from gridwatch.powerflow.phases.factors import columns_of
from gridwatch.powerflow.phases.jacobian import Jacobian
from gridwatch.sets.convex import InputSet, Zonotope

MOST_REMAINDERS = 6000  # K has four times their square, in single precision

_ROUNDS, _NARROWINGS = 100, 2
_STEP_MARGIN, _HUNT_MARGIN = 1.05, 1.15
_SINGLE, _EPSILON = 2e-7, float(np.finfo(float).eps)
_SINGULAR = 1e-3
_NUMBERS_AT_ONCE = 4_000_000


class PhaseExpansion:
    """The exact equations about one anchor, for the inputs of one region."""

    def __init__(self, anchor: PhaseAnchor, region: InputSet) -> None:
        self.anchor, self.region, point = anchor, region, anchor.point
        controllers = point.model.controllers
        leverage = anchor.leverage if len(controllers) else np.zeros((0, 0))
        self._pinned = steady(leverage, ~controllers.shunts)
        # One that can step across its band is widened to the states that it hunts between.
        (low, high), rise = controllers.band, _STEP_MARGIN * np.abs(leverage) * controllers.steps
        by_voltage = rise.diagonal() > high - low
        self.hunts = by_voltage | (_STEP_MARGIN * anchor.flow_steps > controllers.on - controllers.off)
        own = _HUNT_MARGIN * rise.diagonal() * by_voltage
        others = _HUNT_MARGIN * (rise - np.diag(rise.diagonal())) @ self.hunts
        self._band = np.stack([np.minimum(low, high - own), np.maximum(high, low + own)]) + others * OUTWARD
        self._draw(None)

    def _draw(self, slopes: Floats | None) -> None:
        """Take these lines for the terms' laws, or their tangents."""
        jacobian = Jacobian(self.anchor.point, slopes, self._pinned)
        loading = loading_of(jacobian, self.region)
        self.laws = RemainderLaws(jacobian, loading, self.region, self._band)
        self.inputs, self.solve = jacobian.input_causes(loading.slopes), jacobian.solve
        point, model = jacobian.point, jacobian.point.model
        noise: Any = 8 * _EPSILON * (model.linear_sizes @ np.abs(point.state))
        probe = self.laws.causes @ np.cos(np.arange(self.laws.causes.shape[1]))
        own = self.inputs @ (self.region.centre - point.values) + model.real(point.mismatch)
        state = self.solve(np.column_stack([own, model.real(noise + 0j), model.real(1j * noise), probe]))
        error = self.laws.watched @ self.solve(probe - jacobian.matrix @ state[:, 3])
        size = np.abs(self.laws.watched @ state[:, 3]).max(initial=0) + 1e-300
        self.margin = 100 * float(np.abs(error).max(initial=0) / size) + _SINGLE
        self._own, self._size = state[:, :3], np.abs(model.real((1 + 1j) * np.abs(point.state)))

    def base(self, rows: Sparse) -> Floats:
        """The range of these rows at the region's centre with no remainder: the anchor's own errors."""
        offset, by_real, by_imaginary = (rows @ self._own).T
        rounding = np.abs(by_real) + np.abs(by_imaginary) + 8 * _EPSILON * (abs(rows) @ self._size)
        return np.asarray(offset + (rounding + self.margin * np.abs(offset) + 1e-13) * OUTWARD)

    def linear_part(self, rows: Sparse) -> Floats:
        region, (height, count) = self.region, self.inputs.shape
        if isinstance(region, Zonotope):  # a sum over its axes, so no whole matrix is ever needed
            axes = self.inputs if region.is_box else csc_array(self.inputs @ region.axes)
            sizes = np.abs(region.axes) if region.is_box else np.ones(axes.shape[1])
            shift, reach = np.zeros((2, rows.shape[0]))
            for run, _ in blank_blocks(height, np.flatnonzero(sizes)):
                add_rows(
                    rows @ self.solve(columns_of(axes, run)), np.zeros(len(run)), sizes[run], shift, reach
                )
            ranges = reach * OUTWARD
        else:
            state = np.empty((height, count))
            for run, _ in blank_blocks(height, np.arange(count)):
                state[:, run] = self.solve(columns_of(self.inputs, run))
            step = _NUMBERS_AT_ONCE // (count + 1) + 1
            parts = (
                (rows if step > rows.shape[0] else rows[first : first + step]) @ state
                for first in range(0, rows.shape[0], step)
            )
            ranges = np.hstack([np.zeros((2, 0)), *(np.array(region.spread(part)) for part in parts)])
        return np.asarray(self.base(rows) + ranges + self.margin * np.abs(ranges).max(axis=0) * OUTWARD)

    def _responses(self, rows: Sparse, wanted: Ints) -> Any:
        """In runs of these remainders: the rows for a unit along each, and then across each."""
        causes = self.laws.causes
        for run, _ in blank_blocks(2 * causes.shape[0], wanted):
            yield run, rows @ self.solve(columns_of(causes, np.append(run, run + causes.shape[1] // 2)))

    def gains(self, rows: Sparse, dtype: Any = np.float32) -> Any:
        """K, for these rows."""
        count = self.laws.causes.shape[1] // 2
        found = np.empty((rows.shape[0], 2 * count), dtype)
        for run, block in self._responses(rows, np.arange(count)):
            found[:, run[0] : run[-1] + 1] = block[:, : len(run)]
            found[:, count + run[0] : count + run[-1] + 1] = block[:, len(run) :]
        return found

    def effect(self, gains: Any, remainders: Remainders) -> Floats:
        found = np.zeros((2, len(gains)))
        _add_remainders(gains, remainders.box, remainders.disc, self.margin, found)
        return found

    def ranges(self, rows: Sparse, remainders: Remainders) -> Floats:
        found, (box, disc) = self.linear_part(rows), remainders
        for run, block in self._responses(rows, np.flatnonzero(box.any(axis=(0, 1)) | (disc > 0))):
            _add_remainders(block, np.ascontiguousarray(box[..., run]), disc[run], self.margin, found)
        return found

    def estimate(self) -> "PhaseEnclosure":
        """The range of the linear model, in which regulators rest anywhere that their bands let them."""
        laws = self.laws
        linear = watched = self.linear_part(laws.watched)
        remainders, count = laws.linear(0 * watched), len(self._pinned)
        if count:
            every = np.arange(len(remainders.disc) - count, len(remainders.disc))
            gains = np.hstack([block[:, : len(run)] for run, block in self._responses(laws.watched, every)])
            for _ in range(count + 2):  # a tap at its end moves those behind it, and so on
                own = remainders.box[:, 0, every]
                watched = (
                    linear + gains @ own.mean(axis=0) + np.abs(gains) @ np.ptp(own, axis=0) / 2 * OUTWARD
                )
                remainders = laws.linear(watched)
        return PhaseEnclosure(self, remainders, watched, exact=False)

    def prove(self, out_of_time: Callable[[], bool]) -> "PhaseEnclosure | None":
        first = self.estimate().watched
        if not np.isfinite(first).all():
            return None
        self._draw(self.anchor.point.model.demand.laws.chords(self.laws.x_ranges(first)))
        laws = self.laws
        if not (self.margin < _SINGULAR and np.all(laws.give[self._pinned] > 0)):
            return None
        linear, gains = self.linear_part(laws.watched), self.gains(laws.watched)
        found, assumed = laws.exact(first), None
        for number in range(_ROUNDS):
            if found is None or out_of_time():
                return None
            assumed = found.widened(0.01).joined(assumed) if assumed and number > 3 else found.widened(0.05)
            found = laws.exact(linear + self.effect(gains, assumed))
            if found is not None and assumed.holds(found):
                break
        else:
            return None
        for _ in range(_NARROWINGS + 2 * bool(len(self._pinned))):
            found = laws.exact(linear + self.effect(gains, found)) or found
        return PhaseEnclosure(self, found, linear + self.effect(gains, found), exact=True)


@dataclass(frozen=True, eq=False)
class PhaseEnclosure:
    expansion: PhaseExpansion
    remainders: Remainders
    watched: Floats
    exact: bool

    @property
    def rests(self) -> Rests | None:
        return self.rests_within(self.expansion.laws.split(self.watched)[2])

    def rests_within(self, levels: Floats) -> Rests | None:
        """The rungs in these ranges of the change in each level. Between two rungs, both count."""
        point = self.expansion.anchor.point
        controllers, rungs = point.model.controllers, np.zeros((2, len(point.rungs)), np.int64)
        for j, (low, high) in enumerate((levels + controllers.levels(point.rungs)).T):
            own = controllers.each[j].levels
            ends = own.searchsorted(low - 1e-9), own.searchsorted(high + 1e-9) - 1
            rungs[:, j] = np.sort(np.clip(ends, 0, len(own) - 1))
        return (
            Rests(levels, self.expansion.laws.band, rungs, self.expansion.hunts) if len(controllers) else None
        )


@kernel
def _add_remainders(gains: Any, box: Floats, disc: Floats, margin: float, ranges: Floats) -> None:
    count = len(disc)
    middle, radius = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2
    radius = radius + margin * (radius + np.abs(middle))
    by_first, by_second, first_reach, second_reach = middle[0], middle[1], radius[0], radius[1]
    for row in range(len(gains)):
        moved, widened, round_part = 0.0, 0.0, 0.0
        firsts, seconds = gains[row, :count], gains[row, count:]
        for k in range(count):
            first, second = np.float64(firsts[k]), np.float64(seconds[k])
            moved += first * by_first[k] + second * by_second[k]
            widened += abs(first) * first_reach[k] + abs(second) * second_reach[k]
            round_part += np.sqrt(first * first + second * second) * disc[k]
        widened += round_part * (1 + margin)
        ranges[0, row] += moved - widened
        ranges[1, row] += moved + widened

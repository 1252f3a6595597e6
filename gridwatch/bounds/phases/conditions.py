"""Narrow a three-phase enclosure to the solutions that meet some conditions: a meter's, or a controller's.

As in `proof/narrowing.py`: for any multipliers μ on rows m whose ranges are known, y = (y − μ·m) + μ·m.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.injections import Input, roles_of
from gridwatch.bounds.phases.proof import PhaseEnclosure
from gridwatch.bounds.phases.remainders import Remainders
from gridwatch.bounds.proof.intervals import OUTWARD, common
from gridwatch.bounds.proof.multipliers import best_multipliers
from gridwatch.powerflow.phases.equations import unit
from gridwatch.powerflow.phases.gauges import power_ranges

MOST_NUMBERS = 10_000_000  # in the dense responses to inputs and remainders

_ANY = np.array([-np.inf, np.inf])
_FLOW_STEP = 1.4  # the most that a capacitor's step moves a flow, over its size at 1 pu


class Condition(NamedTuple):
    """The sum of these rows of the box, with these weights, lies in this range."""

    rows: Ints
    weights: Floats
    ends: Floats


def fits(enclosure: PhaseEnclosure) -> bool:
    expansion = enclosure.expansion
    rows = 2 * len(expansion.anchor.readout.phasors) + enclosure.watched.shape[1]
    return bool(rows * (expansion.laws.causes.shape[1] + expansion.inputs.shape[1]) <= MOST_NUMBERS)


class Conditioning:
    """Its `box` has the ranges of the readout's coordinates, and then of the watched rows."""

    def __init__(self, enclosure: PhaseEnclosure, inputs: tuple[Input, ...]) -> None:
        self._expansion = expansion = enclosure.expansion
        self._readout, self._laws, self._exact = expansion.anchor.readout, expansion.laws, enclosure.exact
        rows = csr_array(vstack([self._readout.coordinates(), self._laws.watched]))
        self.coordinates, self.remainders = 2 * len(self._readout.phasors), enclosure.remainders
        self._by_input = np.asarray(rows @ expansion.solve(expansion.inputs.toarray()))
        self._gains = expansion.gains(rows, float)
        self._base, region = expansion.base(rows), expansion.region
        spread = np.array(region.spread(self._by_input))
        self._base += expansion.margin * np.abs(spread).max(axis=0) * OUTWARD
        self._linear, self._outline = self._base + spread, region.outline()
        self.box = self._linear + expansion.effect(self._gains, self.remainders)
        # The outline does not know that a group's departures add up to nothing.
        groups = [np.isin(np.arange(len(inputs)), own) for own, _ in roles_of(inputs).groups.values()]
        self._sums = np.reshape(groups, (len(groups), len(inputs))).astype(float)

    def magnitude(self, along: int, across: int, now: float, ends: Floats) -> Condition:
        """That a phasor's magnitude is in this range. `now` is the anchor's."""
        least, (low, high) = now + self.box[0, along], ends
        widest = (self.box[:, across] ** 2).max()
        # Its part along can be negative only if the whole is at least `low` that way.
        forward = least > 0 or (low > 0 and np.hypot(least, widest**0.5) < low)
        low = np.sqrt(max(max(low, 0) ** 2 - widest, 0)) if forward else -high
        return Condition(np.array([along]), np.ones(1), np.array([low, high]) - now)

    def of_phasor(self, phasor: int, ends: Floats) -> Condition:
        return self.magnitude(
            phasor, phasor + self.coordinates // 2, abs(self._readout.phasors[phasor]), ends
        )

    def power(self, volts: Ints, currents: Ints, reactive: bool, ends: Floats) -> Condition:
        """That the sum of these phasors' powers is in this range. ΔV·conj(ΔI) is all that is not linear."""
        z, half, part = self._readout.phasors, self.coordinates // 2, -1j if reactive else 1
        v, i = z[volts], z[currents]
        rows = np.concatenate([volts, volts + half, currents, currents + half])
        by_v, by_i = unit(v) * i.conj() * part, v * unit(i).conj() * part
        weights = np.concatenate([by_v, 1j * by_v, by_i, -1j * by_i]).real
        own = np.hsplit(self.box[:, rows], 4)
        curved = power_ranges(v, own[0], own[1], i, own[2], own[3])[reactive].sum(axis=1)
        return Condition(rows, weights, ends - (v * i.conj() * part).real.sum() - curved[::-1])

    def given(self, conditions: Sequence[Condition], remainders: Remainders | None = None) -> Floats | None:
        """The box of the solutions that meet them all. None proves that there is none."""
        expansion, remainders = self._expansion, remainders or self.remainders
        plain = self._linear + expansion.effect(self._gains, remainders)
        box = np.stack([np.maximum(plain[0], self.box[0]), np.minimum(plain[1], self.box[1])])
        picks, ends = np.zeros((len(conditions), box.shape[1])), np.zeros((2, len(conditions)))
        for number, (rows, weights, wanted) in enumerate(conditions):
            np.add.at(picks[number], rows, weights)
            ends[:, number] = wanted
        by_input, gains, base = picks @ self._by_input, picks @ self._gains, self._base.mean(axis=0)
        doubt = np.ptp(self._base, axis=0) / 2
        ends += np.abs(picks) @ doubt * OUTWARD - picks @ base
        reach = np.array(expansion.region.spread(by_input)) + expansion.effect(gains, remainders)
        tells = (ends[0] > reach[0]) | (ends[1] < reach[1])
        ends = np.stack([np.maximum(ends[0], reach[0]), np.minimum(ends[1], reach[1])])
        if np.any(ends[0] > ends[1] + 1e-12):
            return None
        if tells.any():
            by_input, gains, ends = by_input[tells], gains[tells], ends[:, tells]
            for side, mu in enumerate(self._multipliers(by_input, gains, ends, remainders)):
                bound = expansion.region.spread(self._by_input - mu @ by_input)[side] + self._base[side]
                bound += expansion.effect(self._gains - mu @ gains, remainders)[side] + mu @ ends.mean(axis=0)
                slack = np.ptp(ends, axis=0) / 2 + expansion.margin * np.abs(reach[:, tells]).max(axis=0)
                bound += OUTWARD[side] * (np.abs(mu) @ slack + expansion.margin * np.abs(plain).max(axis=0))
                box[side] = (np.fmax, np.fmin)[side](box[side], bound)
        return None if np.any(box[0] > box[1] + 1e-9) else np.sort(box, axis=0)

    def _multipliers(
        self, by_input: Floats, gains: Floats, ends: Floats, remainders: Remainders
    ) -> Iterator[Floats]:
        """For each side. They are chosen as if the set were its outline, and each disc a square."""
        outline, middle = self._outline, remainders.box.mean(axis=0).ravel()
        radius = (np.ptp(remainders.box, axis=0) / 2 + remainders.disc).ravel()
        moving, shift = radius > 1e-12, outline.centre - self._expansion.region.centre

        def over_cube(by_input: Floats, gains: Floats) -> Floats:
            return np.hstack([outline.per_axis(by_input), gains[:, moving] * radius[moving]])

        slabs = np.vstack(
            [over_cube(by_input, gains), over_cube(self._sums, np.zeros((len(self._sums), len(radius))))]
        )
        middles = np.append(
            ends.mean(axis=0) - by_input @ shift - gains @ middle, -self._sums @ outline.centre
        )
        scale = np.append(np.ptp(ends, axis=0) / 2, np.zeros(len(self._sums)))
        scale += 1e-7 * np.abs(slabs).sum(axis=1) + 1e-13
        functions = over_cube(self._by_input, self._gains)
        for sign in (-1.0, 1.0):
            fitted = best_multipliers(sign * functions, slabs / scale[:, None], middles / scale)
            yield np.nan_to_num(sign * (fitted / scale)[:, : ends.shape[1]])

    def take(self, box: Floats) -> None:
        """A narrower box gives narrower remainders. Those of the controllers may be narrower already."""
        self.box, watched = box, box[:, self.coordinates :]
        if found := self._laws.exact(watched) if self._exact else self._laws.linear(watched):
            own = self._controller_slots
            found.box[:, 0, own] = common(found.box[:, 0, own], self.remainders.box[:, 0, own])
            self.remainders = found

    @property
    def _controller_slots(self) -> Ints:
        count = len(self.remainders.disc)
        return np.arange(count - len(self._laws.give), count)

    @property
    def levels(self) -> Floats:
        return self._laws.split(self.box[:, self.coordinates :])[2]

    def at_rest(self) -> None:
        """Bound apart the ways in which each controller can rest, and keep what holds them all."""
        for j in range(len(self._laws.give)):
            ways = list(self._ways_to_rest(j))
            boxes = [box for way in ways if len(ways) > 1 and (box := self.given(*way)) is not None]
            if boxes:
                self.take(np.stack([np.min(boxes, axis=0)[0], np.max(boxes, axis=0)[1]]))
                if not self._laws.jacobian.pinned[j]:
                    self.remainders.box[:, 0, self._controller_slots[j]] = self.levels[:, j]

    def _ways_to_rest(self, j: int) -> Iterator[tuple[list[Condition], Remainders]]:
        laws, point = self._laws, self._expansion.anchor.point
        each, slot = point.model.controllers.each[j], self._controller_slots[j]
        count = len(self.remainders.disc)
        along, level = self.coordinates + slot, np.array([self.coordinates + 2 * count + j])
        changes, (low, high) = each.levels - each.levels[point.rungs[j]], laws.band[:, j]

        def voltage(least: float, most: float) -> Condition:
            return self.magnitude(along, along + count, abs(point.sensed[j]), np.array([least, most]))

        def with_own(ends: Floats | float) -> Remainders:
            box = self.remainders.box.copy()
            box[:, 0, slot] = ends
            return Remainders(box, self.remainders.disc)

        reached = (self.levels[0, j] - 1e-9 <= changes) & (changes <= self.levels[1, j] + 1e-9)
        pinned, top = laws.jacobian.pinned[j], len(changes) - 1
        if pinned:
            band, own = voltage(low, high).ends, self.remainders.box[:, 0, slot]
            if band[0] <= own[1] and own[0] <= band[1]:
                yield [Condition(level, np.ones(1), laws.travel[:, j])], with_own(band.clip(*own))
        for rung in np.flatnonzero(reached).tolist():
            stays = each.control.measured and rung == each.start
            if pinned and not (stays or rung in (0, top)):
                continue
            rests = [voltage(0 if rung == top else low, np.inf if rung == 0 else high)]
            if each.rule:
                rests = self._by_flow(j, rung, voltage(low, high))
            fixed = [Condition(level, np.ones(1), changes[[rung, rung]])] * bool(pinned)
            yield fixed + ([] if stays else rests), self.remainders if pinned else with_own(changes[rung])

    def _by_flow(self, j: int, rung: int, in_band: Condition) -> list[Condition]:
        """Where its voltage can override its flow, the two may undo each other, and any step is passed."""
        controllers, gauges = self._expansion.anchor.point.model.controllers, self._readout.gauges
        rule, (low, high) = controllers.each[j].rule, self.box[:, in_band.rows[0]]
        if rule is None or rule.end or low < in_band.ends[0] or high > self._bulged(in_band):
            return []
        step, rows = _FLOW_STEP * controllers.steps[j], np.array(rule.branches)
        ends = np.array([min(rule.off, rule.on - step), max(rule.on, rule.off + step)])
        ends = np.where([rung == 0, rung == controllers.tops[j]], _ANY, ends)
        if rule.kind == "current":
            return [self.of_phasor(gauges.currents[rows[0]], ends)]
        return [self.power(gauges.from_voltages[rows], gauges.currents[rows], True, ends)]

    def _bulged(self, in_band: Condition) -> float:
        """The most along at which the magnitude is still sure to be in the band, for voltages above ½ pu."""
        across = self.box[:, in_band.rows[0] + len(self.remainders.disc)]
        return float(in_band.ends[1] - (across**2).max())

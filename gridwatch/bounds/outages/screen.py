"""A cheap proof for many outages: the loop of `proof/enclosure.py`, on the equations of `batch.py`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.bounds.outages.batch import OUTWARD, Batch
from gridwatch.bounds.outages.cuts import Cut
from gridwatch.bounds.outages.responses import Responses
from gridwatch.bounds.proof.enclosure import enclosure_of
from gridwatch.bounds.proof.linear_part import WIDEST_MARGIN
from gridwatch.bounds.proof.regimes import SLACK

_SOLVING_ROUNDS, _SOLVED = 40, 1e-9
_WIDENINGS = (0.2,) * 8 + (0.05,) * 8
_UNBOUNDED = 1e6  # the radius of a coordinate that no limit and no remainder depends on


class Screened(NamedTuple):
    """Over the whole grid's catalogue. The values of what is lost or cut off mean nothing."""

    nominal: Floats
    lower: Floats
    upper: Floats


def screen(whole: Responses, cuts: Sequence[Cut], out_of_time: Callable[[], bool]) -> list[Screened | None]:
    """None where there is no proof."""
    found: list[Screened | None] = [None] * len(cuts)
    readout, batch = whole.anchor.readout, Batch(whole, cuts)
    solved, nominal, remainders = _solve(whole, batch)
    proof = _Proof(whole, batch, solved)
    closed, remainders = proof.close(solved, remainders, out_of_time)
    for outage, box in zip(closed.tolist(), proof.coordinates(closed, remainders), strict=True):
        point = readout.flows.extend((nominal[outage] * batch.real_rows[outage])[:, None])[:, 0]
        inside = (box[0] - _SOLVED <= point) & (point <= box[1] + _SOLVED)
        if inside[whole.tracked].all() and (enclosure := enclosure_of(whole.anchor, whole.linear, box)):
            found[outage] = Screened(readout.ranges(point, point, exact=True)[1], *enclosure.quantities())
    return found


def _solve(whole: Responses, batch: Batch) -> tuple[Ints, Floats, Floats]:
    """The power flows at the forecast, by iteration: which converge, their states and their remainders."""
    count = len(batch.margin)
    states, remainders = np.full(batch.real_rows.shape, np.nan), np.zeros((count, len(whole.by_remainder)))
    which = np.flatnonzero(batch.margin < WIDEST_MARGIN)
    for _ in range(_SOLVING_ROUNDS):
        if not len(which):
            break
        state = batch.states(which, whole.forecast, remainders[which])[0]
        implied = batch.implied(which, np.stack([state, state]), taps_move=False)
        step = np.abs(implied - remainders[which]).max(axis=(0, 2))
        states[which[step < _SOLVED]] = state[step < _SOLVED]
        t = batch.t_without_generators(which, state[None], remainders[None, which])
        remainders[which] = batch.settled(which, implied, t, 0.0).mean(axis=0)
        which = which[(step >= _SOLVED) & (step < 1e3)]
    return np.flatnonzero(~np.isnan(states[:, 0])), states, remainders


class _Proof:
    """The active limits' remainders all follow from the imbalance. As in `proof/sharing.py`, a range
    is assumed for that in their place. It changes seldom, so their effect is kept with the linear part.
    """

    def __init__(self, whole: Responses, batch: Batch, solved: Ints) -> None:
        self._whole, self._batch, self._at = whole, batch, whole.linear.layout
        self._linear = np.zeros((2, len(batch.margin), len(whole.centre)))
        for outage in solved.tolist():
            rows = whole.watched_by_input + batch.effects(outage, whole.by_input)
            self._linear[:, outage, whole.watched] = whole.region.spread(rows)
        self._sharing = np.zeros_like(self._linear) if whole.devices.active_limit else None
        self._imbalance = np.full_like(self._linear[..., self._at.imbalance], np.nan)

    def close(self, which: Ints, nominal: Floats, out_of_time: Callable[[], bool]) -> tuple[Ints, Floats]:
        """The outages whose proof closes, and for all of them the last ranges of their remainders."""
        batch, closed = self._batch, np.zeros(len(nominal), bool)
        implied = np.full((2, *nominal.shape), np.nan)
        boxes = (
            batch.states(which, self._whole.centre, nominal[which])[0]
            + self._linear[:, which, : self._at.size]
        )
        implied[:, which] = self._implied(which, boxes)[0]
        batch.choose_exact(implied[1] - implied[0])
        for widening in _WIDENINGS:
            which = which[np.isfinite(implied[:, which]).all(axis=(0, 2))]
            if not len(which) or out_of_time():
                break
            assumed = implied[:, which]
            assumed = assumed + widening * ((assumed[1] - assumed[0]) / 2 + 1e-3 * np.abs(assumed)) * OUTWARD
            states = (
                batch.states(which, self._whole.centre, assumed.mean(axis=0))[0]
                + self._fixed(which)[..., : self._at.size]
            )
            assumed = batch.settled(which, assumed, batch.t_without_generators(which, states, assumed), SLACK)
            implied[:, which], holds = self._implied(which, self._allowed(which, assumed))
            holds &= np.all((implied[0, which] >= assumed[0]) & (implied[1, which] <= assumed[1]), axis=1)
            closed[which[holds]], which = True, which[~holds]
        return np.flatnonzero(closed), implied

    def coordinates(self, which: Ints, remainders: Floats) -> list[Floats]:
        """A box for each of these outages."""
        whole, flows, boxes = self._whole, self._whole.anchor.readout.flows, []
        unwatched = np.full(len(whole.centre), _UNBOUNDED)
        unwatched[whole.watched] = unwatched[self._at.rho] = 0
        middles, radii = self._around(which, remainders[:, which])
        for outage, middle, radius, fixed in zip(
            which, middles, radii, self._fixed(which).swapaxes(0, 1), strict=True
        ):
            by_flow = (np.abs(flows.weights) * radius[flows.columns]).sum(axis=1)
            box = (
                flows.extend(middle[:, None])[:, 0]
                + fixed
                + (np.append(radius, by_flow) + unwatched) * OUTWARD[:, 0]
            )
            box[:, : self._at.size] *= self._batch.real_rows[outage]
            boxes.append(box)
        return boxes

    def _fixed(self, which: Ints) -> Floats:
        ranges = self._linear[:, which] + (0 if self._sharing is None else self._sharing[:, which])
        slack = self._batch.margin[which, None] * np.abs(ranges).max(axis=0) + self._whole.rounding
        return np.asarray(ranges + slack * OUTWARD)

    def _around(self, which: Ints, remainders: Floats) -> tuple[Floats, Floats]:
        """The state at the remainders' midpoints, and how far their radii can move it."""
        middle, z = self._batch.states(which, self._whole.centre, remainders.mean(axis=0))
        radius = self._batch.radii(which, (remainders[1] - remainders[0]) / 2, z)
        return middle, radius + self._batch.margin[which, None] * (np.abs(middle) + radius)

    def _allowed(self, which: Ints, remainders: Floats) -> Floats:
        middle, radius = self._around(which, remainders)
        return np.asarray(middle + radius * OUTWARD + self._fixed(which)[..., : self._at.size])

    def _implied(self, which: Ints, boxes: Floats) -> tuple[Floats, Bools]:
        """Also whether the imbalance stays in the range that was assumed for it. If not, that is widened."""
        implied, devices = self._batch.implied(which, boxes), self._whole.devices
        if not devices.active_limit:
            return implied, np.ones(len(which), bool)
        self._at.split(implied)[2][..., devices.sharing] *= 0
        imbalance, assumed = boxes[..., self._at.imbalance], self._imbalance[:, which]
        holds = np.all((imbalance[0] >= assumed[0]) & (imbalance[1] <= assumed[1]), axis=1)
        for k in np.flatnonzero(~holds & np.isfinite(implied).all(axis=(0, 2))).tolist():
            room = 0.05 * (np.ptp(imbalance[:, k], axis=0) + np.abs(imbalance[:, k]).max(axis=0)) + 1e-8
            self._assume_imbalance(int(which[k]), imbalance[:, k] + room * OUTWARD[:, 0])
        return implied, holds

    def _assume_imbalance(self, outage: int, imbalance: Floats) -> None:
        whole, limit = self._whole, self._whole.devices.active_limit
        assert limit and self._sharing is not None
        linear, sharing = whole.linear, whole.devices.sharing
        self._imbalance[:, outage], self._sharing[:, outage] = imbalance, 0
        point = linear.point.by_device[limit]
        for run, corners in limit.paths(point, linear.droop[sharing], imbalance[:, limit.islands]):
            causes = linear.blank(len(corners))
            causes[self._at.t][sharing][run] = corners.T
            states = linear.respond_with_t(causes)
            effects = whole.anchor.readout.flows.extend(states)[whole.watched] + self._batch.effects(
                outage, states
            )
            self._sharing[:, outage, whole.watched] += effects.min(axis=1), effects.max(axis=1)

"""The proof's loop.

About an operating point, coordinates = linear part + K·remainders, exactly. Assume ranges for the
remainders, and find the box that they allow. If the remainders over that box lie within the ranges
assumed, then for each input the map from assumed to implied remainders takes a convex, compact set
into itself. By Brouwer's theorem it has a fixed point, and that is an AC solution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.placement import Placement
from gridwatch.bounds.problem import Anchor
from gridwatch.bounds.proof.feeder_form import FeederForm
from gridwatch.bounds.proof.general_form import GeneralForm
from gridwatch.bounds.proof.intervals import OUTWARD, common
from gridwatch.bounds.proof.moved_box import seen_from
from gridwatch.bounds.proof.remainders import device_boxes, remainder_ranges, stray_flows
from gridwatch.bounds.proof.sharing_form import SharingForm
from gridwatch.bounds.spread import spread
from gridwatch.powerflow.devices import joined
from gridwatch.powerflow.devices.band import Rests, both
from gridwatch.powerflow.linear import Linearisation
from gridwatch.sets.convex import InputSet

_ATTEMPTS = 3
# Of the assumed ranges, by round: bold steps close most proofs early, and small ones close the hard ones.
_WIDENINGS = (0.15,) * 3 + (0.01,) * 97
WIDEST_MARGIN = 1e-3  # a Jacobian that needs more is too near singular to prove anything with
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Enclosure:
    anchor: Anchor
    box: Floats  # low and high, for each coordinate about the anchor
    rests: Rests | None = None  # of the tap changers and switched shunts

    def quantities(self) -> tuple[Floats, Floats]:
        return self.anchor.readout.ranges(self.box[0], self.box[1], exact=True)


class Expansion:
    """The exact equations about one anchor, for the inputs of one region."""

    def __init__(
        self,
        anchor: Anchor,
        placement: Placement,
        region: InputSet,
        droop: Floats | None = None,
        only: tuple[int, int] | None = None,
    ) -> None:
        """`only` is for narrowing, to a part of the resting states: see `Surroundings`."""
        if droop is None:
            droop = joined([device.first_droop(own) for device, own in anchor.point.by_device.items()])
        self._anchor, self.droop, self._only = anchor, droop, only
        on_tangent = np.array_equal(droop, anchor.linear.droop)
        self._linear = anchor.linear if on_tangent else Linearisation(anchor.point, droop)
        form = FeederForm if anchor.point.model.is_feeder else GeneralForm
        self._form: FeederForm | GeneralForm | SharingForm = form(self._linear, anchor.readout)
        if limit := anchor.point.model.devices.active_limit:
            self._form = SharingForm(self._form, limit, self._linear, anchor.readout)
        self._linear_part, self._margin = linear_part(anchor, self._linear, placement, region)
        self._linear_state = self._linear_part[:, : self._linear.layout.size]

    def prove(self, out_of_time: Callable[[], bool]) -> Enclosure | None:
        if not self._margin < WIDEST_MARGIN:
            return None
        implied = self._remainders(self._linear_state)
        rounds = 4 if self._anchor.point.model.devices.stepped else 1  # whole rungs drop out one by one
        for widening in _WIDENINGS:
            if implied is None or out_of_time():
                return None
            assumed = implied + widening * np.abs(implied) * OUTWARD
            implied = self._remainders(self._allowed(assumed))
            if implied is not None and np.all(implied[0] >= assumed[0]) and np.all(implied[1] <= assumed[1]):
                return self._enclosure(self._tightened(implied, rounds))
        return None

    def estimate(self) -> Enclosure | None:
        """With no remainders but those of the regulators. It proves nothing."""
        at, devices = self._linear.layout, self._anchor.point.model.devices
        remainders = np.zeros((2, at.remainders.stop - at.remainders.start))
        if stepped := devices.stepped:
            own = device_boxes(self._linear, self._linear_state)[stepped]
            at.split(remainders)[2][:, devices.stepping] = stepped.remainder(own)
        return self._enclosure(remainders) if self._margin < WIDEST_MARGIN else None

    def next_droop(self) -> Floats:
        """What the devices would try next, over about the box that a proof needs."""
        box = self._linear_state
        for _ in range(2):
            remainders = self._remainders(box)
            box = box if remainders is None else self._allowed(remainders)
        return joined([device.next_droop(own) for device, own in device_boxes(self._linear, box).items()])

    def narrowing_droops(self, proven: Enclosure) -> list[Floats]:
        """The devices' further lines, side by side. One that has run out stays on its present line."""
        boxes, devices = device_boxes(self._linear, proven.box, True), self._anchor.point.model.devices
        present = [own.droop for own in boxes.values()]
        found = [
            joined([old if new is None else new for old, new in zip(present, droops, strict=True)])
            for droops in zip_longest(*(device.narrowing_droops(own) for device, own in boxes.items()))
        ]
        stepped, rests = devices.stepped, proven.rests
        for own in stepped.other_lines(boxes[stepped], rests) if stepped and rests else ():
            found.append(self.droop.copy())  # by themselves, or the others' lines would be lost on them
            found[-1][devices.stepping] = own
        return found

    def narrow(self, known: Enclosure) -> Enclosure | None:
        """Bound again the solutions that `known` proves to exist. Bounds are tightest near the anchor."""
        box = seen_from(known.anchor.point, known.box, self._linear)
        remainders = None if box is None else self._remainders(box, proven=True)
        if remainders is None or not self._margin < WIDEST_MARGIN:
            return None
        return self._enclosure(self._tightened(remainders, rounds=8, within=box))

    def _remainders(self, box: Floats, proven: bool = False) -> Floats | None:
        remainders = remainder_ranges(self._linear, box, proven, self._only)
        if remainders is not None and isinstance(self._form, SharingForm):
            self._form.stand_in(remainders, box)
        return remainders

    def _allowed(self, remainders: Floats) -> Floats:
        return self._linear_state + _with_margin(self._form.tracked(remainders), self._margin)

    def _tightened(self, remainders: Floats, rounds: int, within: Floats | None = None) -> Floats:
        """Given ranges that hold the solutions' remainders, each round gives others that do."""
        for _ in range(rounds):
            box = self._allowed(remainders)
            implied = self._remainders(box if within is None else common(box, within), proven=True)
            if implied is None:
                break
            before, remainders = np.ptp(remainders, axis=0).sum(), common(implied, remainders)
            if np.ptp(remainders, axis=0).sum() > 0.99 * before:
                break
        return remainders

    def _enclosure(self, remainders: Floats) -> Enclosure | None:
        box = self._linear_part + _with_margin(self._form.coordinates(remainders), self._margin)
        return enclosure_of(self._anchor, self._linear, box, self._only)


def enclosure_of(
    anchor: Anchor, linear: Linearisation, box: Floats, only: tuple[int, int] | None = None
) -> Enclosure | None:
    """From a proven box of coordinates, which it cuts in place to what the devices' laws allow."""
    at, devices = linear.layout, anchor.point.model.devices
    if not np.isfinite(box).all():
        return None
    box[:, at.size :] += stray_flows(linear, box, anchor.readout.flows.edge) * OUTWARD
    boxes = device_boxes(linear, box, True, only)
    rests = None
    if stepped := devices.stepped:
        rests, leaders = stepped.rests(boxes[stepped]), devices.stepping.start + stepped.leaders
        rows = np.append(devices.sensed[leaders], at.output.start + leaders)
        box[:, rows] = common(box[:, rows], np.hstack([rests.sensed, rests.output]))
    for device, own in boxes.items():
        if allowed := device.allowed(own):
            run = devices.runs[device]
            for rows, ranges in zip((devices.sensed[run], at.rows(at.output)[run]), allowed, strict=True):
                box[:, rows] = common(box[:, rows], ranges)
    usable = np.isfinite(box).all() and np.all(box[0, at.nu] > -1)
    return Enclosure(anchor, box, rests) if usable else None


def prove(
    anchor: Anchor, placement: Placement, region: InputSet, out_of_time: Callable[[], bool]
) -> Enclosure | None:
    """Try the devices' lines until a proof closes, and narrow it with any others that they offer."""
    droop = None
    for _ in range(_ATTEMPTS):
        expansion = Expansion(anchor, placement, region, droop)
        if enclosure := expansion.prove(out_of_time):
            for other in expansion.narrowing_droops(enclosure):
                if narrower := Expansion(anchor, placement, region, other).narrow(enclosure):
                    box, t = common(enclosure.box, narrower.box), anchor.linear.layout.t
                    box[:, t] = enclosure.box[:, t]  # another line has another stiffness, and so another t
                    enclosure = Enclosure(anchor, box, both(enclosure.rests, narrower.rests))
            return enclosure
        if out_of_time() or np.allclose(expansion.droop, droop := expansion.next_droop(), rtol=0.05):
            break
    return None


def estimate(anchor: Anchor, placement: Placement, region: InputSet) -> tuple[Floats, Floats, Rests | None]:
    """The range of the linear model, in which regulators rest anywhere that their bands let them."""
    devices = anchor.point.model.devices
    if stepped := devices.stepped:
        for own in (stepped.first_droop(anchor.point.by_device[stepped]), 0.0):
            droop = anchor.linear.droop.copy()
            droop[devices.stepping] = own
            if enclosure := Expansion(anchor, placement, region, droop).estimate():
                return *enclosure.quantities(), enclosure.rests
    return *anchor.linear_range(region), None


def linear_part(
    anchor: Anchor, linear: Linearisation, placement: Placement, region: InputSet
) -> tuple[Floats, float]:
    """Its range, with the anchor's own mismatch and rounding in it, and a margin: 100 solver errors."""
    offset, rounding, margin = offset_to(region.centre, anchor, linear, placement)
    ranges = np.stack(spread(linear.respond_with_t, anchor.readout, placement, region))
    return _with_margin(ranges, margin) + offset + rounding * OUTWARD, margin


def offset_to(
    values: Floats, anchor: Anchor, linear: Linearisation, placement: Placement
) -> tuple[Floats, Floats, float]:
    """The linear model's coordinates at these inputs, their rounding, and the margin."""
    point, at = anchor.point, linear.layout
    probe, effect = linear.probe()
    noise = 8 * _EPSILON * (np.abs(point.model.circuit.y_self) * point.vm**2 + np.abs(point.injection))
    state = linear.blank(4)
    placement.add(state[:, 0], values - anchor.values)
    state[at.nodes, 0] += point.mismatch.view(np.float64)
    state[at.theta, 1], state[at.nu, 2], state[:, 3] = noise, noise, probe
    linear.respond_with_t(state)
    margin = 100 * float(np.abs(state[at.nodes, 3] - effect).max()) + 1e-10
    offset, by_p, by_q, _ = anchor.readout.flows.extend(state).T
    return offset, np.abs(by_p) + np.abs(by_q) + margin * np.abs(offset) + 1e-13, margin


def _with_margin(ranges: Floats, margin: float) -> Floats:
    size: Floats = np.abs(ranges).max(axis=0)
    return ranges + margin * size * OUTWARD

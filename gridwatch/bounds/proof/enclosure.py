"""The proof's loop.

About an operating point, coordinates = linear part + K·remainders, exactly. Assume ranges for the
remainders, and find the box that they allow. If the remainders over that box lie within the ranges
assumed, then for each input the map from assumed to implied remainders takes a convex, compact set
into itself. By Brouwer's theorem it has a fixed point, and that is an AC solution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.placement import Placement
from gridwatch.bounds.problem import Anchor
from gridwatch.bounds.proof.feeder_form import FeederForm
from gridwatch.bounds.proof.general_form import GeneralForm
from gridwatch.bounds.proof.intervals import OUTWARD, common, cut_to, lies_within, widened
from gridwatch.bounds.proof.linear_part import WIDEST_MARGIN, added_to, linear_part
from gridwatch.bounds.proof.moved_box import seen_from
from gridwatch.bounds.proof.regimes import settled
from gridwatch.bounds.proof.remainders import device_boxes, remainder_ranges, stray_flows
from gridwatch.bounds.proof.sharing import SharedImbalance
from gridwatch.powerflow.devices import joined
from gridwatch.powerflow.devices.band import Rests
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.quantities import FlowRows
from gridwatch.sets.convex import InputSet

_MOST_ROUNDS, _BOLD_WIDENING = 100, 0.15


@dataclass(frozen=True, eq=False)
class Enclosure:
    anchor: Anchor
    box: Floats  # low and high, for each coordinate about the anchor
    rests: Rests | None = None  # of the tap changers and switched shunts

    def quantities(self) -> tuple[Floats, Floats]:
        return self.anchor.readout.ranges(self.box[0], self.box[1], exact=True)


class Expansion:
    """The exact equations about one anchor, for the inputs of one region."""

    # Of the assumed ranges: bold steps close most proofs early, and small ones close the hard ones.
    _BOLD_ROUNDS, _WIDENING, _TIGHTENING_ROUNDS = 3, 0.01, 1

    def __init__(
        self,
        anchor: Anchor,
        placement: Placement,
        region: InputSet,
        droop: Floats | None = None,
        only: tuple[int, int] | None = None,
        watched: FlowRows | None = None,
        thorough: bool = False,
    ) -> None:
        """`only` is for narrowing, to a part of the resting states: see `Surroundings`.

        `watched` are further rows for a box, after those of the state. A `thorough` one keeps more of K.
        """
        if droop is None:
            droop = joined([device.first_droop(own) for device, own in anchor.point.by_device.items()])
        self.anchor, self.placement, self.region = anchor, placement, region
        self.droop, self._only, self._watched = droop, only, watched
        on_tangent = np.array_equal(droop, anchor.linear.droop)
        self.linear = linear = anchor.linear if on_tangent else Linearisation(anchor.point, droop)
        model, flows, size = anchor.point.model, anchor.readout.flows, linear.layout.size
        self._form = (
            FeederForm(linear, flows) if model.is_feeder else GeneralForm(linear, flows, watched, thorough)
        )
        self._sharing = model.devices.active_limit and SharedImbalance(model.devices.active_limit, linear)
        rows = flows if watched is None else flows.followed_by(watched)
        ranges, self.margin = linear_part(anchor, linear, placement, region, rows)
        self._linear_part = np.ascontiguousarray(ranges[:, : size + len(flows.edge)])
        self._linear_state = np.concatenate([ranges[:, :size], ranges[:, size + len(flows.edge) :]], axis=1)

    @property
    def is_regular(self) -> bool:
        return self.margin < WIDEST_MARGIN

    def prove(self, out_of_time: Callable[[], bool]) -> Enclosure | None:
        """Rough rounds only find ranges to assume. Once those close, they must close again in exact ones."""
        if not self.is_regular:
            return None
        implied = self.remainders(self._linear_state)
        bold = self._BOLD_ROUNDS
        rough = isinstance(self._form, GeneralForm) and self._form.has_tail
        rounds = self._TIGHTENING_ROUNDS + 3 * bool(
            self.anchor.point.model.devices.stepped
        )  # rungs drop out singly
        for number in range(_MOST_ROUNDS):
            if implied is None or out_of_time():
                return None
            assumed = widened(implied, _BOLD_WIDENING if number < bold else self._WIDENING)
            if number >= bold:
                assumed = self.settled(assumed, rough)
            implied = self.remainders(self.allowed(assumed, rough))
            if implied is not None and lies_within(implied, assumed):
                if not rough:
                    return self._enclosure(self._tightened(implied, rounds))
                implied, rough, bold = self.remainders(self.allowed(implied, rough)), False, 0
        return None

    def estimate(self) -> Enclosure | None:
        """With no remainders but those of the regulators. It proves nothing."""
        at, devices = self.linear.layout, self.anchor.point.model.devices
        remainders = np.zeros((2, at.remainders.stop - at.remainders.start))
        if stepped := devices.stepped:
            own = device_boxes(self.linear, self._linear_state)[stepped]
            at.split(remainders)[2][:, devices.stepping] = stepped.remainder(own)
        return self._enclosure(remainders) if self.is_regular else None

    def next_droop(self) -> Floats:
        """What the devices would try next, over about the box that a proof needs."""
        box = self._linear_state
        for _ in range(2):
            remainders = self.remainders(box)
            box = box if remainders is None else self.allowed(remainders, rough=True)
        return joined([device.next_droop(own) for device, own in device_boxes(self.linear, box).items()])

    def narrowing_droops(self, proven: Enclosure) -> list[Floats]:
        """The devices' further lines, side by side. One that has run out stays on its present line."""
        boxes, devices = device_boxes(self.linear, proven.box, True), self.anchor.point.model.devices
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
        box = seen_from(known.anchor.point, known.box, self.linear)
        remainders = None if box is None else self.remainders(box, proven=True)
        if remainders is None or not self.is_regular:
            return None
        return self._enclosure(self._tightened(remainders, rounds=8, within=box))

    def remainders(self, box: Floats, proven: bool = False) -> Floats | None:
        remainders = remainder_ranges(self.linear, box, proven, self._only)
        if remainders is not None and self._sharing:
            self._sharing.stand_in(remainders, box)
        return remainders

    def allowed(self, remainders: Floats, rough: bool = False) -> Floats:
        """The box of states, in the rows that remainders depend on. A `rough` one proves nothing."""
        return self.on_own_lines(remainders, rough)

    def narrowest(self, remainders: Floats, rough: bool) -> Floats:
        """The same, but only for states in which every device obeys its law."""
        return self.on_own_lines(remainders, rough)

    def on_own_lines(self, remainders: Floats, rough: bool) -> Floats:
        effect: Callable[[Floats], Floats] = self._form.tracked
        if rough and isinstance(self._form, GeneralForm):
            effect = partial(self._form.tracked, rough=True)
        return added_to(self._linear_state, self.margin, self._effect(effect, remainders, self._watched))

    def coordinates(self, remainders: Floats) -> Floats:
        effect = self._effect(self._form.coordinates, remainders, self.anchor.readout.flows)
        return added_to(self._linear_part, self.margin, effect)

    def settled(self, remainders: Floats, rough: bool) -> Floats:
        """With the generators' part replaced by a guess that reproduces itself."""
        at = self.linear.layout
        active = np.flatnonzero(at.split(remainders)[2][:, self.anchor.point.model.devices.pv].any(axis=0))
        if len(active):
            remainders = remainders.copy()
            own = at.split(remainders)[2]
            own[:, active] = settled(*self.among(active, remainders, rough), own[:, active])
        return remainders

    def among(self, generators: Ints, remainders: Floats, rough: bool) -> tuple[Floats, Floats, Floats]:
        """For these generators: their laws, what their remainders add to their t, and t without that."""
        linear, at, devices = self.linear, self.linear.layout, self.anchor.point.model.devices
        assert isinstance(self._form, GeneralForm)  # a feeder has none
        limit, others, rows = devices.reactive_limit, remainders.copy(), at.t.start + generators
        at.split(others)[2][:, generators] = 0
        law = limit.broken_line(
            linear.point.by_device[limit], linear.droop[devices.pv], linear.stiffness[devices.pv]
        )
        coupling = self._form.entries(rows - at.remainders.start, rows)
        return law[:, generators], coupling, self.on_own_lines(others, rough)[:, rows]

    def _effect(
        self, effect: Callable[[Floats], Floats], remainders: Floats, rows: FlowRows | None
    ) -> Floats:
        return self._sharing.added(effect, remainders, rows) if self._sharing else effect(remainders)

    def _tightened(self, remainders: Floats, rounds: int, within: Floats | None = None) -> Floats:
        """Given ranges that hold the solutions' remainders, each round gives others that do."""
        for left in reversed(range(rounds)):
            box = self.allowed(remainders)
            implied = self.remainders(box if within is None else common(box, within), proven=True)
            if implied is None:
                break
            before, remainders = remainders, common(implied, remainders)
            if left and np.ptp(remainders, axis=0).sum() > 0.99 * np.ptp(before, axis=0).sum():
                break
        return remainders

    def _enclosure(self, remainders: Floats) -> Enclosure | None:
        return enclosure_of(self.anchor, self.linear, self.coordinates(remainders), self._only)


def enclosure_of(
    anchor: Anchor, linear: Linearisation, box: Floats, only: tuple[int, int] | None = None
) -> Enclosure | None:
    """From a proven box of coordinates, which it cuts in place to what the devices' laws allow."""
    at, devices = linear.layout, anchor.point.model.devices
    if not np.isfinite(box).all():
        return None
    if not devices.runs:
        return Enclosure(anchor, box) if (box[0, at.nu] > -1).all() else None
    if devices.stepped:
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
            for rows, ranges in zip((devices.sensed[run], at.outputs_of[device]), allowed, strict=True):
                cut_to(box, rows, np.ascontiguousarray(ranges))
    usable = np.isfinite(box).all() and np.all(box[0, at.nu] > -1)
    return Enclosure(anchor, box, rests) if usable else None

"""The proof that every point of a set has an AC solution inside a box.

About an operating point, coordinates = linear part + K·remainders, exactly. Assume ranges for the
remainders, and find the box that they allow. If the remainders over that box lie within the ranges
assumed, then for each input the map from assumed to implied remainders takes a convex, compact set
into itself. By Brouwer's theorem it has a fixed point, and that is an AC solution. See docs/proof.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.methods.proven.feeder_form import FeederForm, is_feeder
from gridwatch.bounds.methods.proven.general_form import GeneralForm
from gridwatch.bounds.methods.proven.remainders import Controls, remainder_ranges
from gridwatch.bounds.placement import Placement
from gridwatch.bounds.problem import Anchor
from gridwatch.bounds.spread import spread
from gridwatch.powerflow.linear import Linearisation
from gridwatch.sets.convex import InputSet

_ATTEMPTS = 3
# Of the assumed ranges, by round: bold steps close most proofs early, and small ones close the hard ones.
_WIDENINGS = (0.15,) * 3 + (0.01,) * 97
_WIDEST_MARGIN = 1e-3  # a Jacobian that needs more is too near singular to prove anything with
_OUTWARD: Floats = np.array([[-1.0], [1.0]])
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Enclosure:
    anchor: Anchor
    box: Floats  # low and high, for each coordinate about the anchor

    def quantities(self) -> tuple[Floats, Floats]:
        return self.anchor.readout.ranges(self.box[0], self.box[1], exact=True)


class Expansion:
    """The exact equations about one anchor, for the inputs of one region."""

    def __init__(
        self, anchor: Anchor, placement: Placement, region: InputSet, droop: Floats | None = None
    ) -> None:
        self._anchor = anchor
        self._linear = anchor.linear if droop is None else Linearisation(anchor.point, droop)
        self._controls = Controls(self._linear)
        feeder = is_feeder(anchor.point.model)
        self._form = (FeederForm if feeder else GeneralForm)(self._linear, anchor.readout)
        self._linear_part, self._margin = _linear_part(anchor, self._linear, placement, region)
        self._linear_state = self._linear_part[:, : self._linear.layout.size]

    def prove(self, out_of_time: Callable[[], bool]) -> Enclosure | None:
        if not self._margin < _WIDEST_MARGIN:
            return None
        implied = self._remainders(self._linear_state)
        for widening in _WIDENINGS:
            if implied is None or out_of_time():
                return None
            assumed = implied + widening * np.abs(implied) * _OUTWARD
            implied = self._remainders(self._allowed(assumed))
            if implied is not None and np.all(implied[0] >= assumed[0]) and np.all(implied[1] <= assumed[1]):
                return self._enclosure(self._tightened(implied, rounds=1))
        return None

    def chords(self) -> Floats:
        """For each regulating node, the droop nearest to its law over about the range that a proof needs."""
        box = self._linear_state
        for _ in range(2):
            remainders = self._remainders(box)
            box = box if remainders is None else self._allowed(remainders)
        return self._controls.chord(box[:, self._linear.layout.t][:, : len(self._controls.nodes)])

    def narrow(self, known: Enclosure) -> Enclosure | None:
        """Bound again the solutions that `known` proves to exist. Bounds are tightest near the anchor."""
        box = _seen_from(known, self._anchor, self._controls)
        remainders = None if box is None else self._remainders(box)
        if remainders is None or not self._margin < _WIDEST_MARGIN:
            return None
        return self._enclosure(self._tightened(remainders, rounds=8, within=box))

    def _remainders(self, box: Floats) -> Floats | None:
        return remainder_ranges(self._linear, self._controls, box)

    def _allowed(self, remainders: Floats) -> Floats:
        return self._linear_state + _with_margin(self._form.tracked(remainders), self._margin)

    def _tightened(self, remainders: Floats, rounds: int, within: Floats | None = None) -> Floats:
        """Given ranges that hold the solutions' remainders, each round gives others that do."""
        for _ in range(rounds):
            box = self._allowed(remainders)
            implied = self._remainders(box if within is None else _common(box, within))
            if implied is None:
                break
            before, remainders = np.ptp(remainders, axis=0).sum(), _common(implied, remainders)
            if np.ptp(remainders, axis=0).sum() > 0.99 * before:
                break
        return remainders

    def _enclosure(self, remainders: Floats) -> Enclosure | None:
        box = self._linear_part + _with_margin(self._form.coordinates(remainders), self._margin)
        at, nodes = self._linear.layout, self._controls.nodes
        if count := len(nodes):  # the control law itself bounds these, often exactly
            nu, q = self._controls.nu_and_q(box[:, at.t][:, :count])
            box[:, 2 * nodes + 1] = _common(box[:, 2 * nodes + 1], nu)
            box[:, at.q][:, :count] = _common(box[:, at.q][:, :count], q)
        usable = np.isfinite(box).all() and np.all(box[0, at.nu] > -1)
        return Enclosure(self._anchor, box) if usable else None


def prove(
    anchor: Anchor, placement: Placement, region: InputSet, out_of_time: Callable[[], bool]
) -> Enclosure | None:
    """With each generator in the regime that it is in, or failing that, on the chord of its law.

    Neighbours that reach their limits together also sag together. A chord puts most of that into the
    linear part, which knows that they do; remainders are taken to be independent.
    """
    droop = None
    for _ in range(_ATTEMPTS):
        expansion = Expansion(anchor, placement, region, droop)
        enclosure = expansion.prove(out_of_time)
        if enclosure is not None or out_of_time():
            return enclosure
        tried, droop = anchor.linear.droop if droop is None else droop, expansion.chords()
        if np.allclose(tried, droop, rtol=0.05):
            break
    return None


def _linear_part(
    anchor: Anchor, linear: Linearisation, placement: Placement, region: InputSet
) -> tuple[Floats, float]:
    """Its range, with the anchor's own mismatch and rounding in it, and a margin: 100 solver errors."""
    point, at = anchor.point, linear.layout
    probe, effect = linear.probe()
    noise = 8 * _EPSILON * (np.abs(point.model.circuit.y_self) * point.vm**2 + np.abs(point.injection))
    state = linear.blank(4)
    state[at.nodes, 0] = placement.rows(region.centre - anchor.values) + point.mismatch.view(np.float64)
    state[at.theta, 1], state[at.nu, 2], state[at.nodes, 3] = noise, noise, probe
    linear.respond(state)
    margin = 100 * float(np.abs(state[at.nodes, 3] - effect).max()) + 1e-10
    offset, by_p, by_q, _ = np.concatenate([state, anchor.readout.flows.apply(state)]).T
    ranges = np.stack(spread(linear.respond, anchor.readout, placement, region))
    rounding = np.abs(by_p) + np.abs(by_q) + margin * np.abs(offset) + 1e-13
    return _with_margin(ranges, margin) + offset + rounding * _OUTWARD, margin


def _with_margin(ranges: Floats, margin: float) -> Floats:
    size: Floats = np.abs(ranges).max(axis=0)
    return ranges + margin * size * _OUTWARD


def _common(first: Floats, second: Floats) -> Floats:
    """The overlap of two ranges. Where rounding or an empty region leaves none, the gap between them."""
    low, high = np.maximum(first[0], second[0]), np.minimum(first[1], second[1])
    return np.stack([np.minimum(low, high), np.maximum(low, high)])


def _scaled(ranges: Floats, factor: Floats) -> Floats:
    return np.sort(ranges * factor, axis=0)


def _seen_from(known: Enclosure, anchor: Anchor, controls: Controls) -> Floats | None:
    """A box about another anchor that holds the same states. None if an angle could pass 90°."""
    old, new, at, box = known.anchor.point, anchor.point, anchor.linear.layout, known.box
    near, far = new.model.circuit.near, new.model.circuit.far
    ratio, turn = (old.vm / new.vm) ** 2, new.va - old.va
    turn = turn[far] - turn[near]
    squared, d, s = 1 + box[:, at.nu], box[:, at.d], box[:, at.s]
    real_part = squared[:, near] + d / 2 - box[::-1, at.rho]  # 1 + c
    if not np.all(_scaled(real_part, np.cos(turn))[0] + _scaled(s, np.sin(turn))[0] > 0):
        return None
    seen = np.zeros((2, at.size))
    seen[:, at.nu] = squared * ratio - 1
    seen[:, at.d] = d * ratio[far] + _scaled(squared[:, near], ratio[far] - ratio[near])
    seen[:, at.s] = (_scaled(s, np.cos(turn)) + _scaled(real_part, -np.sin(turn))) * np.sqrt(
        ratio[near] * ratio[far]
    )
    nodes = controls.nodes
    q = box[:, at.q][:, : len(nodes)] + old.response.imag[nodes] - controls.q
    seen[:, at.t][:, : len(nodes)] = q - controls.stiffness * seen[::-1, 2 * nodes + 1]
    return seen + 1e-13 * _OUTWARD

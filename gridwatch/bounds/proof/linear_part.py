"""The part of each coordinate that is linear in the inputs, with the margins for rounding."""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.placement import Placement
from gridwatch.bounds.problem import Anchor
from gridwatch.bounds.spread import add_coordinates, spread
from gridwatch.compiled import kernel
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.quantities import FlowRows
from gridwatch.sets.convex import InputSet

WIDEST_MARGIN = 1e-3  # a Jacobian that needs more is too near singular to prove anything with
_EPSILON = float(np.finfo(float).eps)


def linear_part(
    anchor: Anchor, linear: Linearisation, placement: Placement, region: InputSet, flows: FlowRows
) -> tuple[Floats, float]:
    """Its range, with the anchor's own mismatch and rounding in it, and a margin: 100 solver errors."""
    offset, rounding, margin = offset_to(region.centre, anchor, linear, placement, flows)
    ranges = spread(linear, flows, placement, region)
    _complete(ranges, margin, offset, rounding)
    return ranges, margin


def offset_to(
    values: Floats, anchor: Anchor, linear: Linearisation, placement: Placement, flows: FlowRows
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
    offset, rounding = np.zeros(count := at.size + len(flows.edge)), np.full(count, 1e-13)
    add_coordinates(state, flows, np.array([1.0, 0, 0, 0]), np.array([margin, 1, 1, 0]), offset, rounding)
    return offset, rounding, margin


@kernel
def _complete(ranges: Floats, margin: float, offset: Floats, rounding: Floats) -> None:
    for k in range(len(offset)):
        room = margin * np.maximum(abs(ranges[0, k]), abs(ranges[1, k])) + rounding[k]
        ranges[0, k] += offset[k] - room
        ranges[1, k] += offset[k] + room


@kernel
def added_to(base: Floats, margin: float, ranges: Floats) -> Floats:
    """Widen these ranges by the margin and add `base`, in place."""
    for k in range(ranges.shape[1]):
        room = margin * np.maximum(abs(ranges[0, k]), abs(ranges[1, k]))
        ranges[0, k] += base[0, k] - room
        ranges[1, k] += base[1, k] + room
    return ranges

"""The same states, described about another operating point or on other lines."""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.proof.intervals import OUTWARD, product, scaled
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.point import OperatingPoint


def seen_from(old: OperatingPoint, box: Floats, linear: Linearisation) -> Floats | None:
    """From a box about `old`, one about another point that holds the same states.

    None if an angle could pass 90°.

    A state's |V|² is (1 + ν) times the point's, and its V_far·conj(V_near) is (1 + c + j·s) times the
    point's. So with g = |V_old|²/|V_new|² at each node, and δ the angle that the new point adds to an edge,

        1 + ν′ = g·(1 + ν),        d′ = g_far·d + (g_far − g_near)·(1 + ν_near),
        1 + c′ + j·s′ = √(g_near·g_far)·(1 + c + j·s)·exp(−j·δ).

    The remainders' formulas take the root with 1 + c′ > 0. Behind a tap, g and δ include its turns.
    """
    new, at = linear.point, linear.layout
    if old is new:
        return _with_t(box[:, : at.size].copy(), linear)
    near, far = new.model.circuit.near, new.model.circuit.far
    g, turn, stepped = np.ones(at.size), new.va - old.va, new.model.devices.stepped
    g[at.nu], across = (old.vm / new.vm) ** 2, turn[far] - turn[near]
    if stepped:
        turns = stepped.turns(new.by_device[stepped]) / stepped.turns(old.by_device[stepped])
        g[at.inner] = g[at.outer_nu] / np.abs(turns) ** 2
        across[at.inner_edges] += at.inner_way * np.angle(turns)
    cos, sin, g_near, g_far = np.cos(across), np.sin(across), g[at.near_nu], g[at.far_nu]
    at_near, d, s = 1 + box[:, at.near_nu], box[:, at.d], box[:, at.s]
    real_part = at_near + d / 2 - box[::-1, at.rho]  # 1 + c
    if not np.all(scaled(real_part, cos)[0] + scaled(s, sin)[0] > 0):
        return None
    seen = np.zeros((2, at.size))
    seen[:, at.theta] = box[:, at.theta] - turn
    for run in (at.nu, at.inner):
        seen[:, run] = (1 + box[:, run]) * g[run] - 1
    seen[:, at.d] = d * g_far + scaled(at_near, g_far - g_near)
    seen[:, at.s] = (scaled(s, cos) + scaled(real_part, -sin)) * np.sqrt(g_near * g_far)
    seen[:, at.imbalance] = box[:, at.imbalance] + old.imbalance - new.imbalance
    seen[:, at.signal] = box[:, at.signal] + old.model.signal - new.model.signal
    seen[:, at.output] = box[:, at.output] + old.output - new.output
    if stepped:  # an output is counted from the point's own rung: u′ = g·u + level′[old rung]·(1 + ν′)
        members = np.arange(len(stepped.members))
        rows, nu = at.outputs_of[stepped][members], at.nu_rows(stepped.nodes[members])
        level = stepped.levels(new.by_device[stepped])[members, old.rungs[stepped.owner]]
        scale = np.append(g[at.inner], np.ones(len(members) - len(stepped.windings)))
        seen[:, rows] = box[:, rows] * scale + scaled(1 + seen[:, nu], level)
    if linear.compensations:
        seen[1, at.rho] = at.most_rho(seen, np.arange(len(near)))
    for row, gauge in enumerate(linear.compensations, at.compensated.start):
        seen[:, row] = product(gauge.weights[None], seen[:, gauge.rows])[:, 0]
    return _with_t(seen, linear)


def _with_t(seen: Floats, linear: Linearisation) -> Floats:
    at, sensed = linear.layout, linear.point.model.devices.sensed
    seen[:, at.t] = seen[:, at.output] + scaled(seen[:, sensed], -linear.stiffness)
    return seen + 1e-13 * OUTWARD

"""The generators' reactive limits among themselves, with all other remainders given.

Neighbours that reach their limits together feed each other with a gain near 1. A proof would need many rounds
for that, and each widening would be multiplied. Among themselves they are a small system, which costs little.
Their laws are as `ReactiveLimit.broken_line` gives them.
"""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.proof.intervals import OUTWARD
from gridwatch.compiled import kernel

_SWEEPS = 400
SLACK = 0.002  # in t, as a share of its range


def settled(law: Floats, coupling: Floats, t: Floats, remainders: Floats) -> Floats:
    """`settle` for one box."""
    law, t, found = np.ascontiguousarray(law), t[:, None].copy(), remainders[:, None].copy()
    nothing = np.zeros((1, len(coupling), 0)), np.zeros((1, 0, len(coupling)))
    settle(law, coupling, *nothing, t, SLACK * (t[1] - t[0] + 1e-3), found)
    return np.asarray(found[:, 0] + SLACK * 1e-9 * OUTWARD)


@kernel
def settle(
    law: Floats, coupling: Floats, left: Floats, right: Floats, t: Floats, slack: Floats, r: Floats
) -> None:
    """Guess remainders `r` that reproduce themselves, in place, for many boxes. This proves nothing.

    Ranges run by side, box and generator. `t` is the range without these remainders, and `slack` is room
    to leave in it, or negative to leave a remainder as it is.
    A unit of remainder k adds row k of coupling + left·right to t, with a product for each box.
    """
    count = t.shape[2]
    moves, widens = np.empty((count, count)), np.empty((count, count))
    for box in range(t.shape[1]):
        middle, radius = (t[0, box] + t[1, box]) / 2, (t[1, box] - t[0, box]) / 2
        low, high = np.zeros(count), np.zeros(count)  # the remainders that `middle` and `radius` include
        known = np.zeros(count, np.bool_)
        for sweep in range(_SWEEPS):
            old_middle, old_radius = middle.copy(), radius.copy()
            for k in range(count):
                least, most = r[0, box, k], r[1, box, k]
                if sweep and slack[box, k] >= 0:
                    least, most = _range(law, k, middle[k], radius[k] + slack[box, k])
                shift, growth = (least + most - low[k] - high[k]) / 2, (most - least - high[k] + low[k]) / 2
                if abs(shift) + abs(growth) > 1e-14:
                    if not known[k]:
                        _row(coupling[k], left[box, k], right[box], moves[k], widens[k])
                    low[k], high[k], known[k] = least, most, True
                    for i in range(count):
                        middle[i] += moves[k, i] * shift
                        radius[i] += widens[k, i] * growth
            change = np.abs(middle - old_middle) + np.abs(radius - old_radius)
            if sweep and not np.any((change > slack[box] / 2 + 1e-12) & (slack[box] >= 0)):
                break
        r[0, box], r[1, box] = low, high


@kernel
def narrow(laws: Floats, couplings: Floats, fixed: Floats, margin: float, t: Floats) -> None:
    """Cut a known range of t in place, by several sets of lines in turn. It is given on the last of them.

    On each set, t lies in `fixed` plus the remainders times the coupling, which has this relative error.
    """
    count = t.shape[1]
    for _ in range(_SWEEPS):
        before = t[1] - t[0]
        for line in range(len(laws)):
            law, former = laws[line], laws[line - 1]
            middle, radius = (fixed[line, 0] + fixed[line, 1]) / 2, (fixed[line, 1] - fixed[line, 0]) / 2
            for k in range(count):
                for side in range(2):
                    beyond = min(max(t[side, k], former[0, k]), former[1, k]) - t[side, k]
                    t[side, k] += (former[5, k] - law[5, k]) * (former[6, k] + beyond / former[5, k])
                least, most = _range(law, k, (t[0, k] + t[1, k]) / 2, (t[1, k] - t[0, k]) / 2)
                shift, reach = (least + most) / 2, (most - least) / 2 + margin * max(-least, most)
                for i in range(count):
                    middle[i] += couplings[line, k, i] * shift
                    radius[i] += abs(couplings[line, k, i]) * reach
            low, high = np.maximum(t[0], middle - radius), np.minimum(t[1], middle + radius)
            t[0], t[1] = np.minimum(low, high), np.maximum(low, high)
        if np.all(t[1] - t[0] >= (1 - 1e-4) * before):
            break


@kernel
def _range(law: Floats, k: int, middle: float, radius: float) -> tuple[float, float]:
    first, last, least, most = middle - radius, middle + radius, np.inf, -np.inf
    for t in (first, last, min(max(law[0, k], first), last), min(max(law[1, k], first), last)):
        value = law[2, k] * min(max(t, law[0, k]), law[1, k]) + law[3, k] * t + law[4, k]
        least, most = min(least, value), max(most, value)
    return least, most


@kernel
def _row(own: Floats, left: Floats, right: Floats, moves: Floats, widens: Floats) -> None:
    for i in range(len(own)):
        moves[i], widens[i] = own[i], abs(own[i])
    for m in range(len(left)):
        for i in range(len(own)):
            moves[i] += left[m] * right[m, i]
            widens[i] += abs(left[m] * right[m, i])

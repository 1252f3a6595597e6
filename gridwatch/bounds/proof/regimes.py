"""A guess at the generators' remainders that reproduces itself.

Neighbours that reach their reactive limits together feed each other with a gain near 1. A proof would need
many rounds to settle that, and each widening would be multiplied. Among themselves they are a small system,
which is settled here at little cost. This proves nothing: it only chooses what a round assumes.
"""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.compiled import kernel

_SWEEPS = 200


@kernel
def settle(
    law: Floats, coupling: Floats, left: Floats, right: Floats, t: Floats, slack: Floats, r: Floats
) -> None:
    """Improve the remainders `r` in place, for many boxes. Ranges run by side, box and generator.

    `law` is from `ReactiveLimit.broken_line`. `t` is the range without these remainders, and `slack` is room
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

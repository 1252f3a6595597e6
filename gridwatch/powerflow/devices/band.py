"""Where regulators can rest, given a box of states.

A regulator rests with its voltage x in its band, or at an end with x beyond the band on that side. On rung k
its output is u = level[k]·(1 + ν), ν being that of its own node, and x = (u − t)/stiffness. While a proof is
being closed the rung is continuous, as Brouwer's theorem needs. Once it is closed, only whole rungs count.
"""

from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.compiled import kernel

_NO_LEVERAGE = 1e-7
_HUNT_MARGIN = 1.15  # on a step that is larger than the band, since its size is an estimate


class Rests(NamedTuple):
    """By regulator. Ranges have two rows, low and high."""

    output: Floats
    sensed: Floats
    rungs: Ints
    hunts: Bools  # one step may carry the voltage across the band


def both(first: Rests | None, second: Rests | None) -> Rests | None:
    """What two accounts of the same states show together. The ranges stay the first's."""
    if first is None or second is None:
        return first or second
    rungs = np.sort(
        [np.maximum(first.rungs[0], second.rungs[0]), np.minimum(first.rungs[1], second.rungs[1])], 0
    )
    return first._replace(rungs=rungs, hunts=first.hunts & second.hunts)


def rests(
    levels: Floats, counts: Ints, starts: Ints, rises: Floats, band: Floats, measured: Bools, free: Bools,
    nu: Floats, t: Floats, stiffness: Floats, known: Floats, whole: bool,
) -> Rests:  # fmt: skip
    """`rises` is what each step up adds to x. `known` is a range that x is in; only `whole` uses it."""
    count = len(counts)
    (output, sensed), hunts = np.empty((2, 2, count)), np.zeros(count, bool)
    found = Rests(output, sensed, np.empty((2, count), np.int64), hunts)
    _rests(levels, counts, starts, rises, band, measured, free, nu, t, stiffness, known, whole, *found)
    return found


@kernel
def _rests(
    levels: Floats, counts: Ints, starts: Ints, rises: Floats, band: Floats, measured: Bools, free: Bools,
    nu: Floats, t: Floats, stiffness: Floats, known: Floats, whole: bool,
    output: Floats, sensed: Floats, rungs: Ints, hunts: Bools,
) -> None:  # fmt: skip
    for j in range(len(counts)):
        last, k, bottom, top = counts[j] - 1, stiffness[j], band[0, j], band[1, j]
        output[0, j], output[1, j], sensed[0, j], sensed[1, j] = np.inf, -np.inf, np.inf, -np.inf
        rungs[0, j], rungs[1, j] = last, 0
        for between in range(int(not whole), 2):
            # Without a whole rung to rest on, it hunts, and the stretches between the rungs must serve.
            stranded = whole and between == 1
            if stranded and rungs[0, j] <= rungs[1, j]:
                break
            for first, second in _stretches(last, between):
                u_low = min(levels[j, first] * (1 + nu[0, j]), levels[j, first] * (1 + nu[1, j]))
                u_high = max(levels[j, second] * (1 + nu[0, j]), levels[j, second] * (1 + nu[1, j]))
                x_low, x_high = (u_low - t[1, j]) / k, (u_high - t[0, j]) / k
                low, high = (-np.inf if first == last else bottom), (np.inf if second == 0 else top)
                # A state from which the next step overshoots the band is part of a hunt.
                up, down = rises[j, min(first, last - 1)], rises[j, max(second - 1, 0)]
                wide_low = min(low, top - _HUNT_MARGIN * up) if up > top - bottom else low
                wide_high = max(high, bottom + _HUNT_MARGIN * down) if down > top - bottom else high
                if whole and not stranded:
                    x_low, x_high = max(x_low, known[0, j]), min(x_high, known[1, j])
                overshoots = max(x_low, wide_low) < min(x_high, low) or max(x_low, high) < min(
                    x_high, wide_high
                )
                hunts[j] |= overshoots or stranded
                if not ((free[j] and not whole) or (measured[j] and first == second == starts[j])):
                    x_low, x_high = max(x_low, wide_low), min(x_high, wide_high)
                if x_low <= x_high + 1e-12:
                    u_low, u_high = max(u_low, t[0, j] + k * x_low), min(u_high, t[1, j] + k * x_high)
                    output[0, j], output[1, j] = min(output[0, j], u_low), max(output[1, j], u_high)
                    sensed[0, j], sensed[1, j] = min(sensed[0, j], x_low), max(sensed[1, j], x_high)
                    rungs[0, j], rungs[1, j] = min(rungs[0, j], first), max(rungs[1, j], second)


@kernel
def _stretches(last: int, between: int) -> list[tuple[int, int]]:
    """Each rung alone, and with `between` also each pair of neighbours."""
    return [(first, first + step) for step in range(between + 1) for first in range(last + 1 - step)]


def keep_only(
    found: Rests, j: int, side: int, band: Floats, end: int, at_end: Floats, t: Floats, k: float
) -> None:
    """Cut one regulator's ranges, in place, to its band or to beyond it at an end, where u is `at_end`.

    Where nothing is left, any range holds all such states.
    """
    low, high = found.sensed[:, j]
    if side:
        found.rungs[:, j], found.output[:, j] = end, at_end
        low, high = max(low, (at_end[0] - t[1]) / k), min(high, (at_end[1] - t[0]) / k)
    wanted = {0: (band[0], band[1]), 1: (-np.inf, band[0]), -1: (band[1], np.inf)}[side]
    found.sensed[:, j] = sorted((max(low, wanted[0]), min(high, wanted[1])))


def jolts(leverage: Floats, steps: Floats, band: Floats) -> Floats:
    """How far the steps of those that may hunt can push each of the others out of its band, until it acts."""
    effects = np.abs(leverage) * steps
    effects *= effects.diagonal() > band[1] - band[0]
    return np.asarray(_HUNT_MARGIN * (effects.sum(axis=1) - effects.diagonal()))


def runaways(leverage: Floats) -> Bools:
    """The regulators that may also rest far from where the others do, given dx/du among them all.

    One whose steps do not help, or several that work against each other, can run to either end.
    """
    own = leverage.diagonal()
    free = ~(own > _NO_LEVERAGE)
    if len(own) < 2 or not np.isfinite(leverage).all():
        return free
    rest = np.flatnonzero(~free)
    scaled = leverage[np.ix_(rest, rest)] / own[rest, None]
    values, vectors = np.linalg.eig(scaled)
    unstable = np.abs(vectors[:, values.real < 1e-6]).max(axis=1, initial=0) > 1e-3
    free[rest] = unstable | ((scaled * scaled.T > 1 - 1e-6).sum(axis=1) > 1)
    return free

"""The most that a group's departures can add to a linear function, as a function of the group's total.

At one total it is a continuous knapsack. For any price λ, since the departures e add up to nothing,

    row·e = Σ (row − λ)·e ≤ Σ (row − λ)·(the end of e's range that its sign favours),

and each end is a constant, or a constant less share·total. That is a line which lies above the knapsack at
every total, and touches it at the one for which λ was chosen. So a poor λ or total costs only width.
The price is a weighted median, found by selection, so a row takes time in proportion to the members.
"""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.compiled import kernel

_SHARE, _BELOW, _ABOVE, _LOW, _HIGH = range(5)
_MOST_CUTS = 40


@kernel
def lines_above(rows: Floats, own: Floats, table: Floats, low: float, high: float) -> Floats:
    """For each row: the height and slope of the line that is best for own·total + row·e, and that total.

    `table` has the members' shares, the ends of their departures, and the ends of their values.
    """
    found, work = np.empty((3, len(rows))), np.empty((2, table.shape[1]))
    for r in range(len(rows)):
        found[0, r], found[1, r], found[2, r] = _peak(rows[r], own[r], table, low, high, work)
    return found


@kernel
def room_at(table: Floats, total: float) -> Floats:
    room = np.empty((2, table.shape[1]))
    for i in range(table.shape[1]):
        room[0, i] = max(table[_BELOW, i], table[_LOW, i] - table[_SHARE, i] * total)
        room[1, i] = min(table[_ABOVE, i], table[_HIGH, i] - table[_SHARE, i] * total)
    return room


@kernel
def filled(row: Floats, room: Floats) -> Floats:
    """The departures within `room` that add up to nothing and make row·e largest. Ties go to the first."""
    found: Floats = room[0].copy()
    spare = np.maximum(room[1] - room[0], 0.0)
    left = -found.sum()
    price = _price(row.copy(), spare.copy(), left)
    # Those above the price take all their room, and those at it the rest. The last pass is for rounding.
    for side in (1.0, 0.0, -1.0):
        for i in range(len(row)):
            if left > 0 and np.sign(row[i] - price) == side:
                added = min(spare[i], left)
                found[i], left = found[i] + added, left - added
    return found


@kernel
def _peak(
    row: Floats, own: float, table: Floats, low: float, high: float, work: Floats
) -> tuple[float, float, float]:
    """The sum is concave in the total: its peak is at an end, or where a rising and a falling line meet."""
    first, second, sign = (high, low, 1.0) if own >= 0 else (low, high, -1.0)
    height, slope = _line(row, table, first, work)
    if low == high or sign * (own + slope) >= 0:
        return height, slope, first
    other_height, other_slope = _line(row, table, second, work)
    if sign * (own + other_slope) <= 0:
        return other_height, other_slope, second
    total = first
    for _ in range(_MOST_CUTS):
        total = min(max((height - other_height) / (other_slope - slope), low), high)
        new_height, new_slope = _line(row, table, total, work)
        if height - new_height + (slope - new_slope) * total <= 1e-13 * (abs(height) + abs(slope * total)):
            break
        if sign * (own + new_slope) < 0:
            height, slope = new_height, new_slope
        else:
            other_height, other_slope = new_height, new_slope
    weight = (own + other_slope) / (other_slope - slope)
    return weight * height + (1 - weight) * other_height, weight * slope + (1 - weight) * other_slope, total


@kernel
def _line(row: Floats, table: Floats, total: float, work: Floats) -> tuple[float, float]:
    to_fill = 0.0
    for i in range(len(row)):
        share = table[_SHARE, i] * total
        least = max(table[_BELOW, i], table[_LOW, i] - share)
        work[0, i], work[1, i] = row[i], max(min(table[_ABOVE, i], table[_HIGH, i] - share) - least, 0.0)
        to_fill -= least
    price, height, slope = _price(work[0], work[1], to_fill), 0.0, 0.0
    for i in range(len(row)):
        gain = row[i] - price
        departure, value = (
            (table[_ABOVE, i], table[_HIGH, i]) if gain > 0 else (table[_BELOW, i], table[_LOW, i])
        )
        if gain * (value - table[_SHARE, i] * total - departure) < 0:
            height += gain * value
            slope -= gain * table[_SHARE, i]
        else:
            height += gain * departure
    return height, slope


@kernel
def _price(worth: Floats, room: Floats, to_fill: float) -> float:
    """The worth of the last member to be filled, the worthiest going first. Both arrays are overwritten."""
    count, price = len(worth), 0.0
    while count:
        a, b, c = worth[0], worth[count // 2], worth[count - 1]
        price, above, level = max(min(a, b), min(max(a, b), c)), 0.0, 0.0
        for i in range(count):
            above += room[i] * (worth[i] > price)
            level += room[i] * (worth[i] == price)
        if above <= to_fill <= above + level:
            break
        sign, kept = (1.0 if above > to_fill else -1.0), 0
        to_fill -= 0.0 if above > to_fill else above + level
        for i in range(count):
            worth[kept], room[kept] = worth[i], room[i]
            kept += sign * (worth[i] - price) > 0
        count = kept
    return price

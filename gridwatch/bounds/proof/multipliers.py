"""The multipliers that bound many linear functions best, over a cube that a few slabs cut.

    maximise c·z   where  |z| ≤ 1  and  |A·z − b| ≤ 1

For any μ the maximum is at most ‖c − μ·A‖₁ + μ·b + ‖μ‖₁. The best μ is a weighted L1 fit, found here by the
dual simplex method with long steps, each function starting from the last one's basis. Callers evaluate μ
themselves, so rounding or stopping early costs only width.
"""

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.compiled import kernel

_FRESH_START = 24  # functions, after which the tableau's rounding is discarded
_FEASIBLE = 1e-7


@kernel
def best_multipliers(functions: Floats, slabs: Floats, middles: Floats) -> Floats:
    """A row of μ for each function. Where the slabs miss the cube, it takes the bound below the minimum."""
    count, width = slabs.shape
    found, tableau = np.zeros((len(functions), count)), np.empty((count, width + count + 1))
    basis, costs, z = np.arange(count), np.empty(width + count + 1), np.ones(width + count)
    for r in range(len(functions)):
        if r % _FRESH_START == 0:  # each slab has a variable of its own, which makes it an equation
            tableau[:] = 0
            for i in range(count):
                for j in range(width):
                    tableau[i, j] = slabs[i, j]
                tableau[i, width + i], tableau[i, -1], basis[i] = 1.0, middles[i], width + i
        size = 1e-300
        for j in range(width):
            size += abs(functions[r, j])
        costs[:] = 0
        for j in range(width):
            costs[j] = functions[r, j] / size
        for i in range(count):
            _subtract(costs, tableau[i], costs[basis[i]])
        _optimise(tableau, basis, costs, z)
        for i in range(count):
            found[r, i] = -costs[width + i] * size
    return found


@kernel
def _subtract(target: Floats, row: Floats, factor: float) -> None:
    if factor != 0:
        for j in range(len(row)):
            target[j] -= factor * row[j]


@kernel
def _optimise(tableau: Floats, basis: Ints, costs: Floats, z: Floats) -> None:
    """Each variable outside the basis stands at the end that its reduced cost favours."""
    for j in range(len(z)):
        z[j] = 1.0 if costs[j] > 0 or (costs[j] == 0 and z[j] >= 0) else -1.0
    for i in range(len(basis)):
        z[basis[i]] = 0
    steps, columns = np.empty(len(z)), np.empty(len(z), np.int64)
    for _ in range(20 + 6 * len(basis)):
        leaving, worst = -1, 1 + _FEASIBLE
        for i in range(len(basis)):
            value = tableau[i, -1]
            for j in range(len(z)):
                value -= tableau[i, j] * z[j]
            if abs(value) > abs(worst):
                leaving, worst = i, value
        if leaving < 0:
            return
        row, sign = tableau[leaving], np.sign(worst)
        entering = _entering(row, costs, z, sign, abs(worst) - 1, steps, columns)
        if entering < 0:
            return
        z[basis[leaving]], z[entering], basis[leaving] = sign, 0.0, entering
        row /= row[entering]
        _subtract(costs, row, costs[entering])
        for i in range(len(basis)):
            if i != leaving:
                _subtract(tableau[i], row, tableau[i, entering])


@kernel
def _entering(
    row: Floats, costs: Floats, z: Floats, sign: float, excess: float, steps: Floats, columns: Ints
) -> int:
    """Flip the variables that cost least, until one more would remove the excess. That one enters."""
    count, available, longest = 0, 0.0, 0.0
    for j in range(len(z)):
        if sign * row[j] * z[j] < -1e-11:
            steps[count], columns[count] = abs(costs[j] / row[j]), j
            available, longest = available + 2 * abs(row[j]), max(longest, steps[count])
            count += 1
    if available < excess:
        if excess - available > _FEASIBLE:
            _subtract(costs, row, -sign * (longest + 1e3 / (excess - available)))
        return -1
    chosen = -1
    while count:  # a weighted median, by selection
        pivot, below = steps[count // 2], 0.0
        for k in range(count):
            below += 2 * abs(row[columns[k]]) * (steps[k] < pivot)
        is_below, kept = below >= excess, 0
        if not is_below:
            excess -= below
            for k in range(count):
                if steps[k] < pivot:
                    z[columns[k]] *= -1
            for k in range(count):
                if steps[k] == pivot:
                    chosen = int(columns[k])
                    excess -= 2 * abs(row[chosen])
                    if excess <= 0:
                        return chosen
                    z[chosen] *= -1
        for k in range(count):
            if steps[k] < pivot if is_below else steps[k] > pivot:
                steps[kept], columns[kept] = steps[k], columns[k]
                kept += 1
        count = kept
    return chosen

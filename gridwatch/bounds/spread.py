"""The range of every coordinate of the linear model over a set of inputs."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.placement import Placement
from gridwatch.compiled import kernel
from gridwatch.powerflow.quantities import FlowRows
from gridwatch.sets.convex import InputSet, Zonotope

Respond = Callable[[Floats], Floats]

_BLOCK_BYTES = 2**22  # a block of columns should stay in the processor's cache
_ROWS_AT_ONCE = 4096


def blank_blocks(rows: int, columns: Ints) -> Iterator[tuple[Ints, Floats]]:
    """The columns in runs, each with a blank state. The memory is reused from run to run."""
    width = max(32, _BLOCK_BYTES // (8 * max(rows, 1)) // 32 * 32)
    memory = np.empty(rows * min(width, len(columns)))
    for first in range(0, len(columns), width):
        run = columns[first : first + width]
        state = memory[: rows * len(run)].reshape(rows, len(run))
        state.fill(0)
        yield run, state


def spread(
    respond: Respond, rows: int, flows: FlowRows, placement: Placement, region: InputSet
) -> tuple[Floats, Floats]:
    """Below and above its value at the region's centre, for each of the state's `rows` and then the flows."""
    if isinstance(region, Zonotope):  # a sum over its axes, so no whole matrix is ever needed
        shift, reach = np.zeros((2, rows + len(flows.edge)))
        moving = np.flatnonzero(region.axes if region.is_box else region.axes.any(axis=0))
        for run, state in blank_blocks(rows, moving):
            if region.is_box:
                placement.put(state, run, region.axes[run])
            else:
                placement.add(state, region.axes[:, run])
            add_coordinates(respond(state), flows, np.zeros(len(run)), np.ones(len(run)), shift, reach)
        return -reach, reach
    count = len(placement.inputs)
    state = respond(placement.put(np.zeros((rows, count)), np.arange(count), np.ones(count)))
    parts = [region.spread(state[first : first + _ROWS_AT_ONCE]) for first in range(0, rows, _ROWS_AT_ONCE)]
    for first in range(0, len(flows.edge), _ROWS_AT_ONCE):
        parts.append(region.spread(flows.apply(state, slice(first, first + _ROWS_AT_ONCE))))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def add_coordinates(
    state: Floats, flows: FlowRows, middle: Floats, radius: Floats, shift: Floats, reach: Floats
) -> None:
    """Add the range of each coordinate when each column's amount lies in middle ± radius."""
    add_rows(state, middle, radius, shift, reach)
    _add_flows(flows, state, middle, radius, shift[len(state) :], reach[len(state) :])


@kernel
def add_rows(
    matrix: Floats | NDArray[np.float32], middle: Floats, radius: Floats, shift: Floats, reach: Floats
) -> None:
    for row in range(matrix.shape[0]):
        moved, widened = 0.0, 0.0
        for k in range(len(middle)):
            moved += matrix[row, k] * middle[k]
            widened += abs(matrix[row, k]) * radius[k]
        shift[row] += moved
        reach[row] += widened


@kernel
def _add_flows(
    flows: FlowRows, state: Floats, middle: Floats, radius: Floats, shift: Floats, reach: Floats
) -> None:
    columns, weights = flows.columns, flows.weights
    for r in range(len(columns)):
        a, b, c, d = columns[r, 0], columns[r, 1], columns[r, 2], columns[r, 3]
        wa, wb, wc, wd = weights[r, 0], weights[r, 1], weights[r, 2], weights[r, 3]
        moved, widened = 0.0, 0.0
        for k in range(state.shape[1]):
            entry = wa * state[a, k] + wb * state[b, k] + wc * state[c, k] + wd * state[d, k]
            moved += entry * middle[k]
            widened += abs(entry) * radius[k]
        shift[r] += moved
        reach[r] += widened

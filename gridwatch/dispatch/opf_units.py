"""The running generators as an optimal power flow sees them: what may move, within what, at what cost."""

from dataclasses import dataclass

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.errors import InputError
from gridwatch.network.circuit import Circuit
from gridwatch.network.model import Network, PiecewiseCost, PolynomialCost

# Published cost curves are rounded, which leaves dents of about this share of the cost in them.
_DENT = 1e-3


@dataclass(frozen=True, eq=False)
class Units:
    rows: Ints  # among the network's generators
    nodes: Ints
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats
    polynomials: Floats  # a row for each unit: cost per hour of output in MW, highest power first
    segment_unit: Ints  # a piecewise-linear cost is the largest of its segments' lines
    segment_slope: Floats
    segment_intercept: Floats
    notes: tuple[str, ...]

    @property
    def dispatchable(self) -> Bools:
        return self.p_max > self.p_min


def units_of(network: Network, circuit: Circuit) -> Units:
    """Wind and solar plants, and units without a cost, keep their schedule. A source is always free."""
    generators = network.generators
    rows = np.flatnonzero(generators.running & (circuit.node_of_bus[generators.bus] >= 0))
    costs = [generators.cost[row] for row in rows]
    priced = np.array([cost is not None for cost in costs], bool)
    if not priced.any():
        raise InputError("no running generator has a cost, so there is no optimal dispatch", network.source)
    source = np.isin(generators.bus[rows], circuit.slack_buses) & generators.regulates[rows]
    weather = np.array([generators.kind[row] in ("wind", "solar") for row in rows], bool)
    free = source | (priced & ~weather)
    p_min, p_max = np.where(free, [generators.p_min[rows], generators.p_max[rows]], generators.p[rows])
    q_min, q_max = np.where(
        generators.regulates[rows] | priced,
        [generators.q_min[rows], generators.q_max[rows]],
        generators.q[rows],
    )
    for row in rows[(p_min > p_max) | (q_min > q_max)]:
        raise InputError(
            "its lower limit is above its upper", network.source, f"generator {generators.ids[row]}"
        )

    terms = max((len(cost.coefficients) for cost in costs if isinstance(cost, PolynomialCost)), default=0)
    polynomials = np.zeros((len(rows), terms))
    segments = [np.zeros((3, 0))]
    for unit, cost in enumerate(costs):
        if isinstance(cost, PolynomialCost):
            polynomials[unit, terms - len(cost.coefficients) :] = cost.coefficients
        elif cost is not None:
            lines = _lines(cost, network.source, f"generator {generators.ids[rows[unit]]}")
            segments.append(np.vstack([np.full(lines.shape[1], unit), lines]))
    owner, slope, intercept = np.hstack(segments)

    notes = tuple(
        f"{what}: generator {', '.join(generators.ids[row] for row in rows[which])}"
        for what, which in (
            ("wind and solar plants keep their schedule", weather & ~free),
            ("units without a cost keep their schedule", ~priced & ~weather & ~free),
            ("a source without a cost supplies power free of charge", ~priced & source),
        )
        if which.any()
    )
    nodes = circuit.node_of_bus[generators.bus[rows]]
    return Units(
        rows, nodes, p_min, p_max, q_min, q_max, polynomials, owner.astype(np.int64), slope, intercept, notes
    )


def _lines(cost: PiecewiseCost, file: str, place: str) -> Floats:
    """Each segment's slope and intercept."""
    output, price = np.unique(np.reshape(cost.points, (-1, 2)), axis=0).T
    if len(output) < 2:
        return np.array([np.zeros(len(price)), price])
    if np.any(np.diff(output) == 0):
        raise InputError("its cost curve has two costs for one output", file, place)
    slope = np.diff(price) / np.diff(output)
    intercept = price[1:] - slope * output[1:]
    if np.max(np.outer(slope, output) + intercept[:, None] - price) > _DENT * np.abs(price).max():
        raise InputError(
            "its piecewise-linear cost is not convex: a later segment is cheaper per MW", file, place
        )
    return np.array([slope, intercept])

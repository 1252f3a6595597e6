"""Values against their limits. Arrays have a row for each side: low, then high."""

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.compiled import kernel
from gridwatch.powerflow.catalogue import Catalogue

# A generator set to exactly its bus's limit must not alarm through rounding.
TOLERANCE = 1e-8
# The kinds of quantity that have limits, each with a margin that counts as equally close to one.
NEAR = {"vm_pu": 0.01, "loading_ratio": 0.1, "unbalance_ratio": 0.002}
BALANCED_KINDS = ("vm_pu", "loading_ratio")


def limited_kinds(catalogue: Catalogue) -> list[str]:
    return list(NEAR if len(catalogue.rows["unbalance_ratio"]) else BALANCED_KINDS)


def excess(catalogue: Catalogue, low: Floats, high: Floats) -> Floats:
    """How far each value lies beyond its limit."""
    return _excess(catalogue.limit_low, catalogue.limit_high, low, high)


@kernel
def _excess(limit_low: Floats, limit_high: Floats, low: Floats, high: Floats) -> Floats:
    if not len(limit_low) == len(low) == len(high):
        raise ValueError("the values are not those of this catalogue")
    beyond = np.empty((2, len(low)))
    for k in range(len(low)):
        beyond[0, k], beyond[1, k] = limit_low[k] - low[k], high[k] - limit_high[k]
    return beyond


def crossing(catalogue: Catalogue, low: Floats, high: Floats) -> Bools:
    return excess(catalogue, low, high) > TOLERANCE


def near(catalogue: Catalogue) -> Floats:
    """NEAR for each quantity, so that voltages and loadings can be ranked together."""
    units = np.ones(len(catalogue))
    for kind, unit in NEAR.items():
        units[catalogue.spans[kind]] = unit
    return units

"""Of all the bounds after one outage, the few that tell."""

from dataclasses import replace

import numpy as np

from gridwatch.arrays import Ints
from gridwatch.bounds.limits import TOLERANCE
from gridwatch.bounds.result import CaseBounds
from gridwatch.powerflow.point import Start

_NEAREST = 8  # besides those beyond a limit; enough for an alarm's deadband, and for a ranking


def digest(found: CaseBounds, start: Start | None) -> CaseBounds:
    """Those that may break a limit or come nearest, and the extremes: of loading, voltage and its margin.

    `start` is the base case's, which all its outages can share.
    """
    kept = _telling(found)
    place = {position: at for at, position in enumerate(kept.tolist())}
    return replace(
        found,
        catalogue=found.catalogue.only(kept),
        nominal=found.nominal[kept],
        lower=found.lower[kept],
        upper=found.upper[kept],
        reached=found.reached[:, kept],
        at_forecast=None if found.at_forecast is None else found.at_forecast[:, kept],
        witnesses={(place[at], side): each for (at, side), each in found.witnesses.items() if at in place},
        start=start if found.solved else None,
        unsupplied=(),
        assumptions=(),
        regulation=(),
    )


def _telling(found: CaseBounds) -> Ints:
    spans, live = found.catalogue.spans, ~np.isnan(found.nominal)
    kept = live & (found.margins < -TOLERANCE)
    kept[np.flatnonzero(live & np.isnan(found.lower + found.upper))[:1]] = True
    nearness = np.where(found.held_on_limit | (found.closeness == np.inf), -np.inf, -found.closeness)
    near = np.flatnonzero(live & ~kept & (nearness > -np.inf))
    kept[near[np.argsort(-nearness[near], kind="stable")[:_NEAREST]]] = True
    extremes = ("vm_pu", found.upper), ("vm_pu", -found.lower), ("vm_pu", nearness)
    for kind, values in (("loading_ratio", found.upper), *extremes):
        own = np.where(live[spans[kind]], values[spans[kind]], -np.inf)
        if own.max(initial=-np.inf) != -np.inf:
            kept[spans[kind].start + own.argmax()] = True
    return np.flatnonzero(kept)

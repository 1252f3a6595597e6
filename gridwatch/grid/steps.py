"""From ranges and networks to steps. The daemon, a study and a backtest all come this way."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.forecasts.online.learning import LearnedSet, Learning
from gridwatch.forecasts.ranges import Ranges
from gridwatch.grid.model import GridModel
from gridwatch.network.model import Network
from gridwatch.security.step import Evidence, Step
from gridwatch.wording import listed

Span = tuple[datetime, datetime]
_Names = tuple[str, ...]


def learned_sets(
    model: GridModel, learning: Learning, now: float, starts: Floats, ranges: Ranges, remember: bool = False
) -> list[LearnedSet | None]:
    return learning.sets(
        now, starts, *model.filled(ranges.forecast, ranges.lower, ranges.upper),
        band=ranges.quantile_high - ranges.quantile_low, issued=ranges.issued,
        wanted=ranges.to_learn, remember=remember,
    )  # fmt: skip


def build_steps(
    model: GridModel,
    spans: Sequence[Span],
    networks: Sequence[Network],
    ranges: Ranges,
    sets: Sequence[LearnedSet | None],
    working: Collection[tuple[str, str]] = (),
) -> list[Step]:
    """A step for each span, with a case for each state that the timetable gives its network."""
    absent, to_learn = np.isnan(ranges.forecast), ranges.to_learn
    boundless = np.array([asset.capacity is None for asset in model.assets], bool)
    blind = np.asarray(absent.all(axis=1)) & bool(model.assets)
    forecast, lower, upper = model.filled(ranges.forecast, ranges.lower, ranges.upper)
    steps = []
    for row, ((start, end), network, learned) in enumerate(zip(spans, networks, sets, strict=True)):
        box = forecast[row], lower[row], upper[row]
        missing, unbounded = _names(model, absent[row]), _names(model, absent[row] & boundless)
        configured = _names(model, to_learn[row] & ~learned.learned if learned else to_learn[row])
        evidence = Evidence(
            missing,
            unbounded,
            blind=bool(blind[row]),
            beyond_data=bool(blind[row]),
            notes=tuple(_notes(missing, unbounded, configured if model.config.learning.enabled else ())),
        )
        injections = model.injections(*box, region=learned.region if learned else None)
        fingerprint = (learned, *(values.tobytes() for values in box))
        steps.append(
            Step(
                start,
                end,
                injections,
                model.timetable.cases(network, start, end, working),
                evidence,
                fingerprint,
            )
        )
    return steps


def _names(model: GridModel, chosen: Bools) -> _Names:
    return tuple(model.assets[column].name for column in np.flatnonzero(chosen).tolist())


def _notes(missing: _Names, unbounded: _Names, configured: _Names) -> Iterator[str]:
    if ranged := [name for name in missing if name not in unbounded]:
        yield f"no usable data for {listed(ranged)}: the whole physical range is assumed"
    if unbounded:
        yield f"no usable data and no capacity_mw for {listed(unbounded)}: nothing can be proven"
    if configured:
        yield (
            f"too little history for {listed(configured)}, or an unusually old forecast: "
            "at least the configured error is assumed"
        )

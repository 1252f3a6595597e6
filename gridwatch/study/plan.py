"""What a study will assess: a day's steps, and what they assume."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from zoneinfo import ZoneInfo

from gridwatch.bounds.options import Options
from gridwatch.dispatch.remedy.levers import Flexibility
from gridwatch.grid.criterion import criterion_in_words
from gridwatch.grid.model import GridModel
from gridwatch.network.model import Network
from gridwatch.security.step import Key, Step


@dataclass(frozen=True)
class Request:
    """What is wanted of a study."""

    day: date
    made_at: datetime
    name: str | None = None  # of its schedule
    remedy: bool = True
    reserve: bool = False
    picture: tuple[Key, ...] | None = None  # chosen from the result, if not given
    remedy_after_outages: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    grid: str
    zone: ZoneInfo
    request: Request
    options: Options
    flexibility: Flexibility
    steps: Sequence[Step] = field(repr=False)
    assumptions: tuple[str, ...]
    taken_over: tuple[str, ...]  # generators that follow an asset's forecast
    network: Network = field(repr=False)  # as configured, with no planned outage


def make_plan(model: GridModel, request: Request, steps: Sequence[Step], assumptions: Sequence[str]) -> Plan:
    config = model.config
    loads = (
        [f"Loads that no asset describes vary by ±{config.load_error * 100:g}%."] if config.load_error else []
    )
    groups = [
        f"Each member of {table.total.name} may be {table.error * 100:g}% of its size from its share."
        if table.error
        else f"The members of {table.total.name} keep exactly to their shares, with no member_error."
        for table in model.groups.values()
        if len(table.sizes) > 1
    ]
    outages = [criterion_in_words(model.options.criterion)] if model.options.criterion else []
    stated, taken_over = (*assumptions, *groups, *loads, *outages), tuple(model.taken_over)
    request = replace(
        request, remedy_after_outages=request.remedy_after_outages or config.remedy_after_outages
    )
    return Plan(
        config.name, config.zone, request, model.options, model.flexibility, steps, stated, taken_over,
        model.network,
    )  # fmt: skip


def live_plan(model: GridModel, request: Request, steps: Sequence[Step]) -> Plan:
    """From what a running monitor knows."""
    learning, fallback = model.config.learning, "the configured error"
    if learning.enabled:
        fallback = (
            f"learned from past errors, to hold for all assets together {learning.confidence * 100:g}% "
            f"of the time, or is {fallback} while there is too little history"
        )
    assumptions = (
        f"A forecast's own range is taken as it stands. Without one, the range is {fallback}.",
        "Switches, bands and held taps stay as they were when the study was made, but for planned outages.",
    )
    return make_plan(model, request, steps, assumptions)

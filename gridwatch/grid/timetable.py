"""Planned outages and limits that vary with time, applied to the steps that they touch."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import UTC, datetime, time, tzinfo
from itertools import pairwise

import numpy as np

from gridwatch.arrays import Ints
from gridwatch.config.grid import GridConfig
from gridwatch.config.studies import Outage, TimedLimit, Window, quantity_key
from gridwatch.errors import InputError, located
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.powerflow.catalogue import catalogue_of
from gridwatch.times import ONE_DAY

Change = Outage | TimedLimit
_Span = tuple[datetime, datetime]


class Timetable:
    """A grid's [[grid.outage]] and [[grid.limit]] tables, checked against its network."""

    def __init__(self, grid: GridConfig, network: Network, taken_over: dict[str, str]) -> None:
        """`taken_over` has the asset of each generator that follows one."""
        self._zone = grid.zone
        self._changes: tuple[Change, ...] = (*grid.outages, *grid.timed_limits)
        tables: dict[str, Sequence[Change]] = {"outage": grid.outages, "limit": grid.timed_limits}
        for key, changes in tables.items():
            for number, change in enumerate(changes, 1):
                with located(f"grid {grid.name!r}, {key} #{number}"):
                    self._check(change, network, taken_over)
        for study in grid.studies:
            with located(f"grid {grid.name!r}, study {study.name!r}, picture"):
                for quantity in study.picture or ():
                    catalogue_of(network).position(*quantity_key(quantity))

    def _check(self, change: Change, network: Network, taken_over: dict[str, str]) -> None:
        if isinstance(change.start, datetime) and isinstance(change.end, datetime):
            start, end = _span(change.start, change.end, self._zone)
            if end <= start:
                raise InputError("the end is not after the start")
        if isinstance(change, Outage) and change.generator in taken_over:
            asset = taken_over[str(change.generator)]
            raise InputError(f"asset {asset!r} has taken over this generator; send it a forecast of zero")
        buses = _changed(network, (change,)).buses
        for row in np.flatnonzero(buses.vm_min > buses.vm_max):
            raise InputError(f"this puts the lower voltage limit of bus {buses.ids[row]!r} above its upper")

    def is_out(self, element: tuple[str, str], now: datetime) -> bool:
        outages = (
            change for change in self._changes if isinstance(change, Outage) and change.elements[0] == element
        )
        return any(_spans(outage, now, now + datetime.resolution, self._zone) for outage in outages)

    def switches(self, after: datetime, until: datetime) -> bool:
        """Whether an outage begins or ends in this time."""
        outages = (change for change in self._changes if isinstance(change, Outage))
        spans = (_spans(one, after, until + datetime.resolution, self._zone) for one in outages)
        return any(after < edge <= until for own in spans for span in own for edge in span)

    def states(
        self, network: Network, start: datetime, end: datetime, reported: Collection[tuple[str, str]] = ()
    ) -> list[tuple[Network, tuple[str, ...]]]:
        """Each state that the network takes during a step, with the changes in force, in words.

        Outages do not apply to the `reported` elements.
        """
        if not self._changes:
            return [(network, ())]
        changes = [c for c in self._changes if not (isinstance(c, Outage) and c.elements[0] in reported)]
        end = max(end, start + datetime.resolution)
        spans = [span for change in changes for span in _spans(change, start, end, self._zone)]
        edges = sorted({start, end, *(edge for span in spans for edge in span if start < edge < end)})
        phases = dict.fromkeys(
            tuple(c for c in changes if _spans(c, *part, self._zone)) for part in pairwise(edges)
        )
        return [(_remembered(network, phase), tuple(map(_describe, phase))) for phase in phases]


def _describe(change: Change) -> str:
    if isinstance(change, Outage):
        noun, element = change.elements[0]
        return f"{noun} {element} is out of service"
    if change.branch:
        return f"branch {change.branch} is rated {change.rating_mva:g} MVA"
    limits = (("at least", change.vm_min_pu), ("at most", change.vm_max_pu))
    wanted = " and ".join(f"{word} {value:g} pu" for word, value in limits if value)
    return f"{f'bus {change.bus}' if change.bus else 'every bus'} must be {wanted}"


def _span(start: datetime, end: datetime, zone: tzinfo) -> _Span:
    """Where a clock change leaves two readings of a local time, the one that makes the span longer."""

    def readings(moment: datetime) -> list[datetime]:
        return [moment.replace(tzinfo=moment.tzinfo or zone, fold=fold).astimezone(UTC) for fold in (0, 1)]

    return min(readings(start)), max(readings(end))


def _spans(window: Window, start: datetime, end: datetime, zone: tzinfo) -> list[_Span]:
    """The window's occurrences that overlap the time from `start` to `end`."""
    spans = []
    if isinstance(window.start, time) and isinstance(window.end, time):
        day = start.astimezone(zone).date() - ONE_DAY
        while day <= end.astimezone(zone).date():
            last_day = day if window.start < window.end else day + ONE_DAY
            spans.append(
                _span(datetime.combine(day, window.start), datetime.combine(last_day, window.end), zone)
            )
            day += ONE_DAY
    elif isinstance(window.start, datetime) and isinstance(window.end, datetime):
        spans.append(_span(window.start, window.end, zone))
    return [span for span in spans if span[0] < end and start < span[1]]


def _remembered(network: Network, changes: tuple[Change, ...]) -> Network:
    """The same object for the same changes, since the solver's caches hang on it."""
    if not changes:
        return network
    return derived(network, ("changes", changes), lambda: replace(_changed(network, changes)))


def _changed(network: Network, changes: Sequence[Change]) -> Network:
    """In the file's order, so that a later limit overrides an earlier one."""
    for change in changes:
        network = (
            _with_outage(network, change) if isinstance(change, Outage) else _with_limit(network, change)
        )
    return network


def _with_outage(network: Network, outage: Outage) -> Network:
    noun, element = outage.elements[0]
    match noun:
        case "branch":
            return network.with_branch(element, closed=False)
        case "switch":
            return network.with_switch(element, closed=False)
        case "generator":
            return network.with_generator(element, running=False)
    return network.with_shunt(element, in_service=False)


def _with_limit(network: Network, limit: TimedLimit) -> Network:
    if limit.branch and limit.rating_mva:
        return replace(
            network, branches=network.branches.rated(limit.branch, limit.rating_mva / network.base_mva)
        )
    buses = network.buses
    rows: list[int] | Ints = buses.rows_of(limit.bus) if limit.bus else np.flatnonzero(~buses.internal)
    given = {"vm_min": limit.vm_min_pu, "vm_max": limit.vm_max_pu}
    return replace(network, buses=buses.changed(rows, **{key: x for key, x in given.items() if x}))

"""One source's forecast or schedule over time, pieced together from the newest issue for each moment."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.feeds.messages import Forecast, ForecastPoint, Schedule

# A row is one interval, in Unix seconds, with its values. NaN is a value that was not given.
START, END, ISSUED, P_MW = range(4)
LOW, HIGH, IS_RANGE = range(4, 7)  # of a forecast: its range, or else its outermost quantiles
RUNNING, VM_SET = range(4, 6)  # of a schedule
MAX_AGE = 7  # the source's own, over the configured one
_COLUMNS = 8
_FOR_EVER = 1e12  # seconds; JSON has no infinity

SLIVER = 60.0  # seconds: an overhang or a gap this short comes from rounding, not from intent


@dataclass(frozen=True, eq=False)
class Timeline:
    rows: Floats  # in order, and not overlapping

    @classmethod
    def of(cls, message: Forecast | Schedule, max_age: float | None = None) -> Self:
        values: list[tuple[float | None, ...]]
        if isinstance(message, Forecast):
            values = [_forecast_values(point) for point in message.points]
        else:
            values = [(point.p_mw, point.running, point.vm_set_pu, None) for point in message.points]
        issued = message.issued.timestamp()
        times = [(point.start.timestamp(), point.end.timestamp(), issued) for point in message.points]
        ages = np.full((len(times), 1), np.nan if max_age is None else min(max_age, _FOR_EVER))
        return cls(np.hstack([np.array(times), np.array(values, float), ages]))

    @classmethod
    def covering(cls, spans: Iterable[tuple[float, float]], issued: float) -> Self:
        """With no values. The spans may overlap."""
        joined: list[list[float]] = []
        for start, end in sorted(spans):
            if joined and start <= joined[-1][END]:
                joined[-1][END] = max(joined[-1][END], end)
            else:
                joined.append([start, end, issued, 0.0, np.nan, np.nan, np.nan, _FOR_EVER])
        return cls(np.array(joined, float).reshape(-1, _COLUMNS))

    def __len__(self) -> int:
        return len(self.rows)

    def same_as(self, other: Self) -> bool:
        return np.array_equal(self.rows, other.rows, equal_nan=True)

    def at(self, times: Floats) -> Ints:
        """The row that holds each time, or -1."""
        if not len(self):
            return np.full(len(times), -1)
        rows = np.searchsorted(self.rows[:, START], times, side="right") - 1
        return np.where((rows >= 0) & (times < self.rows[rows, END]), rows, -1)

    def current(self, now: float, max_age: float) -> Self:
        """Without what is over, or was issued too long ago."""
        first_end, oldest, first_expiry = self._ages
        if now < first_end and oldest >= now - max_age and now < first_expiry:
            return self
        allowed = np.where(np.isnan(self.rows[:, MAX_AGE]), max_age, self.rows[:, MAX_AGE])
        kept = (self.rows[:, END] > now) & (self.rows[:, ISSUED] >= now - allowed)
        return self if kept.all() else type(self)(self.rows[kept])

    @cached_property
    def _ages(self) -> list[float]:
        """The first end, the oldest issue, and just before the first expires by its source's own age."""
        times = self.rows[:, END], self.rows[:, ISSUED], self.rows[:, ISSUED] + self.rows[:, MAX_AGE] - 1
        return [float(np.fmin.reduce(each, initial=np.inf)) for each in times]

    @cached_property
    def last_issued(self) -> float:
        return float(self.rows[:, ISSUED].max(initial=-np.inf))

    def merged(self, arrived: Self) -> Self:
        """The newer issue wins each moment. Of two with one time, the later arrival is a correction."""
        if not len(self) or not len(arrived):
            return self if len(self) else arrived
        both = np.vstack([self.rows, arrived.rows])
        cuts = np.unique(both[:, [START, END]])
        old, new = self.at(cuts[:-1]), arrived.at(cuts[:-1])
        wins = (new >= 0) & ((old < 0) | (arrived.rows[new, ISSUED] >= self.rows[old, ISSUED]))
        source = np.where(wins, new + len(self), old)
        first = np.flatnonzero(np.diff(source, prepend=-2))
        rows, source = both[source[first]], source[first]
        whole = rows[:, END] - rows[:, START]
        rows[:, START], rows[:, END] = cuts[first], cuts[np.append(first[1:], len(cuts) - 1)]
        return type(self)(rows[(source >= 0) & (rows[:, END] - rows[:, START] >= np.minimum(whole, SLIVER))])

    def against(self, other: Self, keep: Callable[[Floats, Floats], Bools]) -> Self:
        """The pieces for which `keep(issued here, issued there)` holds. `other` has -inf where it is open."""
        if not len(self):
            return self
        cuts = np.unique(np.vstack([self.rows, other.rows])[:, [START, END]])
        own, theirs = self.at(cuts[:-1]), np.append(other.rows[:, ISSUED], -np.inf)[other.at(cuts[:-1])]
        rows = self.rows[own]
        rows[:, START], rows[:, END] = cuts[:-1], cuts[1:]
        return type(self)(rows[(own >= 0) & keep(rows[:, ISSUED], theirs)])

    def changes(self) -> Floats:
        """The times at which its values begin, change or end."""
        if not len(self):
            return np.zeros(0)
        rows = np.nan_to_num(self.rows, nan=-1.0)
        differs = (rows[1:, P_MW:] != rows[:-1, P_MW:]).any(axis=1) | (
            rows[1:, START] > rows[:-1, END] + SLIVER
        )
        return np.concatenate([rows[np.append(True, differs), START], rows[np.append(differs, True), END]])

    def touches(self, edges: Floats, margin: float) -> Bools:
        """For each step between the edges, whether a row reaches further into it than the margin."""
        if not len(self):
            return np.zeros(len(edges) - 1, bool)
        margins = np.minimum(np.diff(edges) / 2, margin)  # a step may be an instant
        starts, ends = edges[:-1] + margins, edges[1:] - margins
        first = np.searchsorted(self.rows[:, END], starts, side="right")
        start = np.append(self.rows[:, START], np.inf)[first]
        return np.asarray(start <= ends)

    def to_json(self) -> list[list[float | None]]:
        table = self.rows.astype(object)
        table[np.isnan(self.rows)] = None
        return list(table.tolist())

    @classmethod
    def from_json(cls, rows: Any) -> Self:
        table = np.array(rows, float).reshape(len(rows), _COLUMNS)
        in_order = (np.diff(table[:, [START, END]].ravel()) >= 0).all()
        if not in_order or not np.isfinite(table[:, : P_MW + 1]).all():
            raise ValueError("not a timeline")
        return cls(table)


NOTHING = Timeline(np.zeros((0, _COLUMNS)))


def _forecast_values(point: ForecastPoint) -> tuple[float | None, ...]:
    p_mw, low, high = point.p_mw, point.p_min_mw, point.p_max_mw
    if low is not None and high is not None:
        return (low + high) / 2 if p_mw is None else p_mw, low, high, True
    if not point.quantiles:
        return p_mw, None, None, False
    levels, values = sorted(point.quantiles), sorted(point.quantiles.values())  # vendors' quantiles do cross
    return float(np.interp(0.5, levels, values)) if p_mw is None else p_mw, values[0], values[-1], False

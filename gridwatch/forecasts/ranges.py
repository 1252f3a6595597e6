"""The range of each asset in each step: as its source gives it, or else by the configured error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.forecasts.profile import Profile
from gridwatch.forecasts.timeline import END, HIGH, IS_RANGE, ISSUED, LOW, P_MW, SLIVER, Timeline

MOMENT = 1.0  # seconds: no step is cut shorter, and a forecast that begins so soon has begun


@dataclass(frozen=True, eq=False)
class Ranges:
    """A row for each step and a column for each asset. NaN where a forecast leaves part of a step open."""

    forecast: Floats
    lower: Floats
    upper: Floats
    issued: Floats
    given: Bools  # the source gave the range itself
    quantile_low: Floats
    quantile_high: Floats

    def __getitem__(self, steps: Ints | slice) -> "Ranges":
        return Ranges(*(column[steps] for column in vars(self).values()))

    def fingerprints(self) -> list[bytes]:
        """Equal for steps whose ranges are."""
        return [row.tobytes() for row in np.hstack(list(vars(self).values()))]

    @property
    def to_learn(self) -> Bools:
        """Where a learned range may replace the configured one."""
        return ~np.isnan(self.forecast) & ~self.given

    def give(self, asset: int, forecast: float, lower: float, upper: float) -> None:
        """In every step."""
        self.forecast[:, asset], self.lower[:, asset], self.upper[:, asset] = forecast, lower, upper
        self.given[:, asset] = True

    def widen(self, step: int, column: int, asset: Profile) -> None:
        """To the whole physical range, where there is one."""
        if asset.capacity is not None:
            self.lower[step, column] = min(self.lower[step, column], asset.low)
            self.upper[step, column] = max(self.upper[step, column], asset.capacity)
            self.given[step, column] = True


def ranges_over(assets: Sequence[Profile], forecasts: Mapping[str, Timeline], edges: Floats) -> Ranges:
    """A step's range holds those of all the points that it overlaps, and its forecast is their mean."""
    table = np.full((7, len(edges) - 1, len(assets)), np.nan)
    for column, asset in enumerate(assets):
        if asset.name in forecasts and len(edges) > 1:
            table[:, :, column] = _over_steps(asset, forecasts[asset.name], edges)
    return _ranges(table)


class MovingRanges:
    """`ranges_over`, for edges of which the first is the present. An asset is laid out only if it must be."""

    def __init__(self, assets: Sequence[Profile]) -> None:
        self._assets, self._edges, self._table = assets, np.zeros(0), np.zeros((7, 0, len(assets)))
        self._lasting: dict[str, Timeline] = {}  # those whose first step is the same wherever it begins

    def over(self, forecasts: Mapping[str, Timeline], edges: Floats) -> Ranges:
        if len(edges) < 2 or not np.array_equal(edges[1:], self._edges[1:]) or edges[0] < self._edges[0]:
            self._table, self._lasting = np.full((7, len(edges) - 1, len(self._assets)), np.nan), {}
        self._edges = edges
        for column, asset in enumerate(self._assets if len(edges) > 1 else ()):
            timeline = forecasts.get(asset.name)
            if timeline is not None and timeline is self._lasting.get(asset.name):
                continue
            self._lasting.pop(asset.name, None)
            self._table[:, :, column] = np.nan if timeline is None else _over_steps(asset, timeline, edges)
            if timeline is not None and not _cuts_within(timeline, edges[:2]).size:
                self._lasting[asset.name] = timeline
        return _ranges(self._table.copy())


def ranges_now(
    assets: Sequence[Profile], forecasts: Mapping[str, Timeline], now: float, step_end: float
) -> Ranges:
    """One row, for this instant. Its lead time runs to `step_end`, so that it does not creep each cycle."""
    table = np.full((7, 1, len(assets)), np.nan)
    times = np.array([now, now + MOMENT])
    for column, asset in enumerate(assets):
        if timeline := forecasts.get(asset.name):
            found = timeline.at(times)
            rows = timeline.rows[found[found >= 0][:1]]
            if len(rows):
                table[:, :, column] = _of_points(asset, rows, np.minimum(rows[:, END], step_end))
    return _ranges(table)


def ranges_in_file(assets: Sequence[Profile], values: Floats, leads: Floats) -> Ranges:
    """From `pairs.values_of`, by step and asset. A file does not say when it was issued."""
    p_mw, lower, upper, quantile_low, quantile_high = values
    given, table = np.isfinite(lower), np.full((7, *p_mw.shape), np.nan)
    rows = np.zeros((*p_mw.shape, IS_RANGE + 1))
    rows[..., P_MW], rows[..., IS_RANGE] = p_mw, given
    rows[..., LOW], rows[..., HIGH] = np.where(given, [lower, upper], [quantile_low, quantile_high])
    for column, asset in enumerate(assets):
        table[:, :, column] = _of_points(asset, rows[:, column], leads)
    return replace(_ranges(table), issued=np.full(p_mw.shape, np.nan))


def stacked(first: Ranges, second: Ranges) -> Ranges:
    return Ranges(
        *(np.vstack(pair) for pair in zip(vars(first).values(), vars(second).values(), strict=True))
    )


def _ranges(table: Floats) -> Ranges:
    forecast, lower, upper, issued, given, quantile_low, quantile_high = table
    return Ranges(forecast, lower, upper, issued, given == 1, quantile_low, quantile_high)


def _of_points(asset: Profile, rows: Floats, ends: Floats) -> Floats:
    """The fields of `Ranges` for each point. Quantiles may widen the configured error, never narrow it."""
    lower, upper = asset.configured_range(rows[:, P_MW], ends - rows[:, ISSUED])
    given, low, high = rows[:, IS_RANGE], rows[:, LOW], rows[:, HIGH]
    lower, upper = np.where(given, low, np.fmin(lower, low)), np.where(given, high, np.fmax(upper, high))
    quantiles = np.where(given, np.nan, [low, high])
    return np.array([rows[:, P_MW], lower, upper, rows[:, ISSUED], given, *quantiles])


def _cuts_within(timeline: Timeline, edges: Floats) -> Floats:
    inner = timeline.rows[:, :2].ravel()
    return np.asarray(inner[(inner > edges[0]) & (inner < edges[-1])])


def _over_steps(asset: Profile, timeline: Timeline, edges: Floats) -> Floats:
    cuts = np.union1d(edges, _cuts_within(timeline, edges))
    firsts = np.searchsorted(cuts, edges[:-1])  # each step's first piece
    found = timeline.at(cuts[:-1])
    pieces = np.where(found >= 0, _of_points(asset, timeline.rows[found], cuts[1:]), np.nan)
    lengths = np.where(found >= 0, np.diff(cuts), 0.0)
    covered, whole = np.add.reduceat(lengths, firsts), np.diff(edges)
    least, most = np.fmin.reduceat(pieces, firsts, axis=1), np.fmax.reduceat(pieces, firsts, axis=1)
    mean = np.add.reduceat(np.where(found >= 0, pieces[0], 0.0) * lengths, firsts) / np.maximum(covered, 1e-9)
    forecast = np.clip(mean, least[0], most[0])  # so that rounding cannot make an unchanged step look new
    steps = np.array([forecast, least[1], most[2], least[3], most[4], least[5], most[6]])
    gap = whole - covered
    return np.where((covered > 0) & (gap <= np.clip(whole / 10, MOMENT, SLIVER)), steps, np.nan)

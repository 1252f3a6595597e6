"""Replay past forecasts through the learner, a day at a time, and score the sets that it gives out."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.bounds.injections import Input
from gridwatch.config.grid import ForecastErrors
from gridwatch.forecasts.learned.history import DAY, History, Settings
from gridwatch.forecasts.learned.learner import Learner
from gridwatch.forecasts.learned.prediction import Prediction
from gridwatch.monitor.assets import Asset
from gridwatch.monitor.learning.files import Pairs, plants_of
from gridwatch.tables.plants import Plant
from gridwatch.tables.series import instant

DELAY_DAYS = 2  # a day's sets are made the day before, when only the day before that is complete
WORST_DAYS = 30


def asset_of(plant: Plant) -> Asset:
    """A plant as an asset that is on no network, with the default errors."""
    high = plant.capacity_mw or math.inf
    leads, fractions = zip(*sorted(getattr(ForecastErrors(), plant.kind).items()), strict=True)
    return Asset(
        name=plant.name,
        kind=plant.kind,
        input=Input(plant.name, (), ()),
        low=-high if plant.kind == "other" else 0.0,
        high=high,
        usual=0.0,
        fixed_q_mvar=0.0,
        generator=None,
        error_leads=np.array([lead.total_seconds() for lead in leads]),
        error_fractions=np.array(fractions),
        q_error_mvar=0.0,
        curtailable=False,
        reactive_support_mvar=0.0,
        telemetry_max_age=math.inf,
    )


@dataclass(frozen=True, eq=False)
class Day:
    """One day's scored intervals: those with an actual for some asset whose range is learned or given."""

    day: date
    rows: Ints  # among the pairs
    sets: Prediction  # with a range for every asset that has a forecast
    fallback: Bools  # [interval, asset]: the range is the configured error
    covered: Bools
    total_min: Floats  # generation minus load
    total_max: Floats


class Replay:
    """Iterate for each day in turn. A day uses only errors from `DELAY_DAYS` or more days before it."""

    def __init__(
        self, assets: Sequence[Asset], pairs: Pairs, settings: Settings, telemetry_age: float | None = None
    ) -> None:
        """With a `telemetry_age` in seconds, a set is narrowed by the interval that ended so long before."""
        self.assets, self.pairs, self.settings, self.telemetry_age = assets, pairs, settings, telemetry_age
        local = [instant(start).astimezone(pairs.zone).toordinal() for start in pairs.start.tolist()]
        self._day_of = np.array(local)
        self.days = [date.fromordinal(number) for number in sorted(set(local))]

    def __len__(self) -> int:
        return len(self.days)

    def __iter__(self) -> Iterator[Day]:
        pairs, outlook = self.pairs, self.pairs.outlook(self.telemetry_age)
        learner = Learner(plants_of(self.assets), pairs.step, self.settings)
        lower, upper = self._without_learning()
        signs = np.array([-1.0 if asset.kind == "load" else 1.0 for asset in self.assets])
        waiting: deque[tuple[date, History, Bools]] = deque()
        for day in self.days:
            while waiting and (day - waiting[0][0]).days >= DELAY_DAYS:
                _, history, held = waiting.popleft()
                learner.remember(history)
                learner.adapt(held)
            rows = np.flatnonzero(self._day_of == day.toordinal())
            actual, learned = pairs.actual[rows], learner.predict(outlook[rows])
            held = learned.holds(actual)[learned.tested(actual)]
            waiting.append((day, History.of(pairs.start[rows], outlook[rows], actual), held))
            stated = learned.learned | np.isfinite(pairs.lower[rows])
            scored = np.flatnonzero((stated & np.isfinite(actual)).any(axis=1))
            sets = learned.filled(lower[rows], upper[rows])[scored]
            fallback = ~stated[scored] & np.isfinite(sets.lower)
            yield Day(day, rows[scored], sets, fallback, sets.holds(actual[scored]), *sets.total(signs))

    def _without_learning(self) -> tuple[Floats, Floats]:
        """The file's own range, or else the configured error, widened to the vendor's quantiles."""
        pairs = self.pairs
        lead = DAY if self.telemetry_age is None else self.telemetry_age + pairs.step
        ranges = [
            asset.configured_range(forecast, np.full(len(forecast), float(lead)))
            for asset, forecast in zip(self.assets, pairs.forecast.T, strict=True)
        ]
        lower, upper = np.array(ranges).transpose(1, 2, 0)
        given = np.isfinite(pairs.lower)
        return (
            np.where(given, pairs.lower, np.fmin(lower, pairs.quantile_low)),
            np.where(given, pairs.upper, np.fmax(upper, pairs.quantile_high)),
        )


def summary(replay: Replay, days: Sequence[Day]) -> dict[str, Any]:
    """The JSON of `gridwatch backtest --json`. `days` are those that have a scored interval."""
    pairs, count = replay.pairs, len(replay.assets)

    def joined(parts: list[Any], *shape: int) -> Any:
        return np.concatenate(parts) if parts else np.zeros((0, *shape), int)

    rows = joined([day.rows for day in days])
    lower, upper = (joined([getattr(day.sets, end) for day in days], count) for end in ("lower", "upper"))
    fallback, actual = joined([day.fallback for day in days], count), pairs.actual[rows]
    known, inside = np.isfinite(lower - actual), (lower <= actual) & (actual <= upper)
    return {
        "confidence": replay.settings.confidence,
        "intervals": len(rows),
        "joint_coverage": _mean(joined([day.covered for day in days])),
        "mean_total_width_mw": _mean(joined([day.total_max - day.total_min for day in days])),
        "worst_30_days": _worst_stretch(days),
        "first_day": days[0].day.isoformat() if days else None,
        "last_day": days[-1].day.isoformat() if days else None,
        "interval_seconds": pairs.step,
        "telemetry_age_seconds": replay.telemetry_age,
        "unscored_intervals": len(pairs.start) - len(rows),
        "incomplete_intervals": int((~known).any(axis=1).sum()),
        "fallback_intervals": int(fallback.any(axis=1).sum()),
        "assets": [
            {
                "name": asset.name,
                "intervals": int(known[:, column].sum()),
                "coverage": _mean(inside[known[:, column], column]),
                "mean_width_mw": _mean((upper - lower)[known[:, column], column]),
                "fallback_intervals": int(fallback[:, column].sum()),
            }
            for column, asset in enumerate(replay.assets)
        ],
    }


def _mean(values: Floats | Bools) -> float | None:
    return float(values.mean()) if len(values) else None


def _worst_stretch(days: Sequence[Day]) -> dict[str, Any] | None:
    """The run of 30 scored days with the lowest coverage; all the days, if there are fewer."""
    if not days:
        return None
    length = min(WORST_DAYS, len(days))
    covered = np.convolve([day.covered.sum() for day in days], np.ones(length), "valid")
    coverage = covered / np.convolve([len(day.rows) for day in days], np.ones(length), "valid")
    first = int(coverage.argmin())
    return {
        "first_day": days[first].day.isoformat(),
        "last_day": days[first + length - 1].day.isoformat(),
        "joint_coverage": float(coverage[first]),
    }

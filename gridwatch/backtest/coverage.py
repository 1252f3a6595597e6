"""How often a backtest's sets held what happened, and how wide they were."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.backtest.replay import Day, Replay

WORST_DAYS = 30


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

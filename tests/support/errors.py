"""Made-up forecasts with errors like real ones: persistent, correlated, heavy-tailed, tied to the level."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
from scipy.signal import lfilter

from gridwatch.backtest.replay import Replay, profile_of
from gridwatch.config.learning import LearningConfig
from gridwatch.forecasts.learned.history import LearnerSettings
from gridwatch.forecasts.pairs import Pairs
from gridwatch.tables.plants import Plant

FIRST = int(datetime(2026, 1, 1, tzinfo=UTC).timestamp())


def weather(rng, hours, series, memory=0.85, together=0.5):
    """Unit variance, by hour and series."""
    shocks = rng.standard_t(6, (hours, series + 1)) / np.sqrt(1.5)
    mixed = np.sqrt(together) * shocks[:, :1] + np.sqrt(1 - together) * shocks[:, 1:]
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], mixed, axis=0)


@dataclass
class Record:
    plants: list
    forecast: np.ndarray
    actual: np.ndarray
    band: np.ndarray | float = np.nan
    first: int = FIRST

    @property
    def start(self):
        return self.first + 3600 * np.arange(len(self.forecast))

    def replay(self, confidence=0.95, telemetry_age=None):
        """The days that were scored."""
        none, half = np.full(self.forecast.shape, np.nan), self.band / 2
        values = np.array([self.forecast, none, none, self.forecast - half, self.forecast + half])
        pairs = Pairs(self.start, self.start + 3600, UTC, values, self.actual, np.array([none, none]))
        replay = Replay(
            [profile_of(plant) for plant in self.plants],
            pairs,
            LearnerSettings.of(LearningConfig(confidence=confidence)),
            telemetry_age,
        )
        return [day for day in replay if len(day.rows)]

    def copy(self):
        return replace(self, forecast=self.forecast.copy(), actual=self.actual.copy())

    def write(self, folder):
        """The three files, as arguments for `gridwatch backtest`."""
        names = [plant.name for plant in self.plants]
        for name in ("forecast", "actual"):
            write_series(folder / f"{name}.csv", self.start, names, getattr(self, name))
        rows = [f"{plant.name},,{plant.kind},{plant.capacity_mw or ''}" for plant in self.plants]
        (folder / "plants.csv").write_text("\n".join(["name,bus,kind,capacity_mw", *rows]) + "\n")
        return [f"--{name}={folder / name}.csv" for name in ("forecast", "actual", "plants")]


def write_series(path, start, names, values):
    lines = [",".join(["time", *names])]
    for time, row in zip(start.tolist(), values.tolist(), strict=True):
        cells = ["" if value != value else f"{value:.5f}" for value in row]
        lines.append(",".join([datetime.fromtimestamp(time, UTC).isoformat(), *cells]))
    path.write_text("\n".join(lines) + "\n")


def record(days, kinds=("wind", "wind", "solar", "load"), seed=0, error=0.05, capacity=100.0):
    """`error` is a share of capacity: one number, or one for each hour and asset."""
    rng, hours, kind = np.random.default_rng(seed), 24 * days, np.array(kinds)
    sun = np.maximum(-np.cos(np.arange(hours) * np.pi / 12) - 0.01, 0)[:, None]
    level = 1 / (1 + np.exp(-weather(rng, hours, len(kinds), 0.95)))
    forecast = np.select([kind == "solar", kind == "load"], [level * sun, 1 + level], level)
    actual = forecast + error * np.sqrt(forecast) * weather(rng, hours, len(kinds))
    actual = actual.clip(0, np.where(kind == "load", np.inf, 1))
    plants = [
        Plant(f"{name}_{number}", None, name, None if name == "load" else capacity)
        for number, name in enumerate(kinds)
    ]
    return Record(plants, capacity * forecast, capacity * actual)


def coverage(days):
    return np.concatenate([day.covered for day in days]).mean()


def width(days):
    return np.concatenate([day.total_max - day.total_min for day in days]).mean()

"""What a daemon learns at one lead time, and how that is stored."""

import base64
import math
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.config.learning import LearningConfig
from gridwatch.forecasts.learned.history import History, LearnerSettings, Plants, Predictors
from gridwatch.forecasts.learned.learner import OFFSET_LIMITS, Learner
from gridwatch.forecasts.learned.levels import LEVELS, at_night
from gridwatch.forecasts.learned.prediction import Prediction
from gridwatch.forecasts.learned.swings import spans, swings_of
from gridwatch.sections import format_duration

PREFIX = "learned/"

_VERSION = 1
_STEPS_PER_RECORD = 24
_COVERAGE_BINS = 56
_OLDER_THAN_USUAL = 1.5
_FORGETTING = 0.05  # how much more slowly the usual age falls than it rises


@dataclass(frozen=True)
class LeadStatus:
    lead: str  # the longest that it serves, such as "4h"
    samples: int
    learned_assets: int
    coverage: float | None  # over the coverage window; None until enough intervals are scored
    scored: int


@dataclass(frozen=True, eq=False)
class _Promise:
    """What was expected of one step when it came within this lead time."""

    known: Floats  # [forecast | band | recent | age, asset]
    sets: Prediction


class Lead:
    """Not thread-safe, but `records` only reads values that are replaced whole."""

    def __init__(
        self, seconds: int, names: tuple[str, ...], plants: Plants, step: int, config: LearningConfig
    ) -> None:
        self.seconds, self.name = seconds, format_duration(timedelta(seconds=seconds))
        self.learner = Learner(plants, step, LearnerSettings.of(config), waits_its_turn=True)
        self.changed: set[str] = set()  # keys of records
        self._names, self._config, self._step = names, config, step
        self._key = f"{PREFIX}{self.name}/"
        self._promises: dict[int, _Promise] = {}
        self._own_times: Ints = np.zeros(0, np.int64)  # of the rows that did not come from seed files
        self._usual_age = np.full(len(names), np.nan)  # from a forecast's issue to its step, on the high side
        self._scores: dict[int, tuple[int, int]] = {}  # by the start of a bin of time: scored, covered

    def expect(self, starts: Ints, known: Floats) -> None:
        """Note the forecasts for these steps. The first that an asset has within this lead time counts."""
        fresh = {}
        for start, values in zip(starts.tolist(), known, strict=True):
            new = np.isfinite(values[0])
            if earlier := self._promises.get(start):
                new &= np.isnan(earlier.known[0])
                values = np.where(new, values, earlier.known)
            if new.any():
                fresh[start] = values
        if fresh:
            table = np.array(list(fresh.values()))
            sets = self.learner.predict(Predictors(table[:, 0], table[:, 1], table[:, 2]))
            for row, start in enumerate(fresh):
                self._promises[start] = _Promise(table[row].copy(), sets[np.array([row])])

    def forecast_for(self, start: int) -> Floats:
        promise = self._promises.get(start)
        return promise.known[0] if promise else np.full(len(self._names), np.nan)

    def settle(self, until: float, actuals: dict[int, Floats]) -> None:
        """Score and learn from the steps that began before `until`. `actuals` are from `StepMeans`."""
        for start in sorted(start for start in self._promises if start < until):
            promise = self._promises.pop(start)
            if start not in actuals:
                continue
            actual, swings = actuals[start][:1], swings_of(*actuals[start][:, None])
            history = History.of(np.array([start]), Predictors(*promise.known[:3, None]), actual, swings)
            if not len(history):
                continue
            if promise.sets.tested(actual)[0]:
                held = promise.sets.holds(*spans(self.learner.plants, actual, swings))
                self.learner.adapt(promise.sets.levels, held)
                if not at_night(promise.sets.levels)[0]:  # or the nights would hide a shortfall by day
                    self._count(start, bool(held[0]))
            self._track_age(np.where(np.isfinite(actual[0]), promise.known[3], np.nan))
            self._add(history, own=True)
            self.changed |= {self._history_key(start), self._key + "calibration"}

    def seed(self, history: History, age: float) -> None:
        self._add(history, own=False)
        seeded = np.isfinite(history.actual - history.predictors.forecast).any(axis=0)
        self._usual_age = np.where(seeded & np.isnan(self._usual_age), age, self._usual_age)

    def too_old(self, age: Floats) -> Bools:
        """Whether forecasts were issued much longer before their steps than those that were learned from."""
        return np.asarray(age > _OLDER_THAN_USUAL * np.maximum(self._usual_age, 0) + 2 * self._step)

    def _track_age(self, age: Floats) -> None:
        usual = np.where(np.isnan(self._usual_age), age, self._usual_age)
        gap = np.nan_to_num(age - usual)
        rate = min(4 * self._step / self.learner.settings.min_history, 1)
        self._usual_age = usual + rate * np.where(gap > 0, gap, _FORGETTING * gap)

    def _add(self, history: History, own: bool) -> None:
        self.learner.remember(history)
        times = np.union1d(self._own_times, history.times) if own else self._own_times
        kept = np.isin(times, self.learner.history.times)
        self._own_times = times[kept]
        self.changed |= {self._history_key(time) for time in times[~kept].tolist()}

    def _count(self, start: int, held: bool) -> None:
        window = self._config.coverage_window.total_seconds()
        length = max(int(window / _COVERAGE_BINS), 1)
        scores = {time: counts for time, counts in self._scores.items() if start - window < time <= start}
        scored, covered = scores.get(start - start % length, (0, 0))
        self._scores = scores | {start - start % length: (scored + 1, covered + held)}

    def status(self, now: float) -> LeadStatus:
        window = self._config.coverage_window.total_seconds()
        bins = [counts for time, counts in self._scores.items() if time > now - window]
        scored, covered = sum(counts[0] for counts in bins), sum(counts[1] for counts in bins)
        enough = scored >= min(
            max(self.learner.settings.min_samples, window / self._step / 4), window / self._step / 2
        )
        coverage = covered / scored if scored and enough else None
        return LeadStatus(
            self.name, len(self.learner.history), int(self.learner.ready.sum()), coverage, scored
        )

    def _history_key(self, time: int) -> str:
        return f"{self._key}{time - time % (_STEPS_PER_RECORD * self._step)}"

    def records(self, keys: set[str] | None = None) -> dict[str, Any]:
        """JSON for these keys, with None for one to delete; or every record."""
        history, length = self.learner.history, _STEPS_PER_RECORD * self._step
        own, firsts = np.isin(history.times, self._own_times), history.times - history.times % length
        records: dict[str, Any] = dict.fromkeys(keys or ())
        for first in np.unique(firsts[own]).tolist():
            if keys is None or self._history_key(first) in keys:
                part = history[own & (firsts == first)]
                records[self._history_key(first)] = {
                    "version": _VERSION,
                    "assets": list(self._names),
                    "times": part.times.tolist(),
                    "values": _packed(part.values[:, :4]),
                    "swings": _packed(part.values[:, 4:]),
                }
        if own.any() and (keys is None or self._key + "calibration" in keys):
            ages = zip(self._names, self._usual_age.tolist(), strict=True)
            records[self._key + "calibration"] = {
                "version": _VERSION,
                "confidence": self._config.confidence,
                "offset": self.learner.offset,
                "level_offsets": self.learner.level_offsets.tolist(),
                "scores": [[time, *counts] for time, counts in self._scores.items()],
                "ages": {name: age for name, age in ages if math.isfinite(age)},
            }
        return records

    def restore(self, records: dict[str, Any]) -> list[str]:
        """Take the records that are this lead time's out of `records`. Gives the keys of damaged ones."""
        skipped, parts = [], []
        for key in [key for key in records if key.startswith(self._key)]:
            record = records.pop(key)
            try:
                if record["version"] != _VERSION:
                    raise ValueError("an unknown version")
                if key == self._key + "calibration":
                    self._restore_calibration(record)
                    continue
                parts.append(part := self._history_from(record))
            except (ValueError, TypeError, LookupError, AttributeError, OverflowError):
                skipped.append(key)
                continue
            homes = {self._history_key(time) for time in part.times.tolist()}
            if homes != {key}:  # it was stored with another step
                self.changed |= homes | {key}
        if parts:
            times, rows = np.unique(np.concatenate([part.times for part in parts]), return_index=True)
            self._add(History(times, np.concatenate([part.values for part in parts])[rows]), own=True)
        return skipped

    def _history_from(self, record: Any) -> History:
        """Assets are matched by name, so they may come, go and change places."""
        names, times = record["assets"], np.array(record["times"], np.int64).ravel()
        stored = np.full((len(times), 6, len(names)), np.nan, np.float32)
        stored[:, :4] = _unpacked(record["values"]).reshape(len(times), 4, len(names))
        if "swings" in record:  # the first release kept none
            stored[:, 4:] = _unpacked(record["swings"]).reshape(len(times), 2, len(names))
        if np.isinf(stored).any() or (stored[:, 4:] < 0).any():
            raise ValueError("out of range")
        columns = {name: column for column, name in enumerate(names)}
        found = np.array([columns.get(name, -1) for name in self._names], np.int64)
        return History(times, np.where(found >= 0, stored[:, :, found], np.float32(np.nan)))

    def _restore_calibration(self, record: Any) -> None:
        ages = np.array([record["ages"].get(name, np.nan) for name in self._names], float)
        scores = {int(time): (int(scored), int(covered)) for time, scored, covered in record["scores"]}
        by_level = np.array(record.get("level_offsets", np.zeros(LEVELS)), float).reshape(LEVELS)
        if not all(
            OFFSET_LIMITS[0] <= offset <= OFFSET_LIMITS[1] for offset in (record["offset"], *by_level)
        ):
            raise ValueError("out of range")
        self._usual_age = ages
        if record["confidence"] == self._config.confidence:
            self.learner.offset, self._scores = float(record["offset"]), scores
            self.learner.level_offsets = by_level

    def keep_promises(self, earlier: "Lead") -> None:
        """Go on waiting for the steps that were expected under an earlier configuration, if it is alike."""
        if (earlier._names, earlier._step, earlier._config) == (self._names, self._step, self._config):
            self._promises = dict(earlier._promises)


def _packed(values: NDArray[np.float32]) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _unpacked(text: str) -> NDArray[np.float32]:
    return np.frombuffer(base64.b64decode(text, validate=True), "<f4")

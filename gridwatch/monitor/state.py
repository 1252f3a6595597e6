"""What a grid's sources have said: the newest of each. Taking a message twice, or late, changes nothing."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from gridwatch.errors import InputError, suggestion
from gridwatch.feeds.messages import Forecast, Schedule, Update
from gridwatch.feeds.payloads import Limits, Refusal
from gridwatch.feeds.readings import READINGS, Reading
from gridwatch.forecasts.timeline import HIGH, ISSUED, NOTHING, P_MW, START, Timeline
from gridwatch.grid.model import GridModel

Outcome = Literal["accepted", "duplicate", "late"]  # the least, by the alphabet, stands for a message
Signal = tuple[str, str, str]  # kind of element, element, and the key of one of its values

# These stay as they are until they are changed, so their sources need only report by exception.
SETTINGS = frozenset({"closed", "tap_ratio", "tap_position", "running", "vm_set_pu"})
MEASURED = frozenset({"vm_pu", "p_from_mw", "q_from_mvar"})


class Sample(NamedTuple):
    time: float
    value: float
    max_age: float | None  # the source's own, over the configured one


@dataclass(frozen=True)
class Inputs:
    """The state at one moment."""

    now: float
    forecasts: Mapping[str, Timeline]
    schedules: Mapping[str, Timeline]
    samples: Mapping[Signal, Sample]  # the last good value of each signal
    unusable: frozenset[Signal]  # too old, or flagged since
    lost: Mapping[str, Sample]  # by asset: a measurement that was relied on and has not been superseded

    def usable(self, signal: Signal) -> float | None:
        sample = self.samples.get(signal)
        return None if sample is None or signal in self.unusable else sample.value

    def measurements(self) -> dict[tuple[str, str], float]:
        """The usable voltages and flows, by kind of quantity and element."""
        return {
            (signal[2], signal[1]): sample.value
            for signal, sample in self.samples.items()
            if signal[2] in MEASURED and signal not in self.unusable
        }


class GridState:
    """Not thread-safe: `GridMonitor` holds the lock."""

    def __init__(self, model: GridModel, limits: Limits) -> None:
        self._model, self._limits = model, limits
        self._skew = limits.clock_skew.total_seconds()
        self._forecast_max_age = model.config.forecast_max_age.total_seconds()
        self._known = model.elements
        self._plausible = {asset.name: asset.plausible for asset in model.assets}
        self._taken_over = {asset.generator: asset.name for asset in model.assets if asset.generator}
        self._timelines: dict[str, dict[str, Timeline]] = {"forecast": {}, "schedule": {}}
        self._samples: dict[Signal, Sample] = {}
        self._flagged: dict[Signal, float] = {}  # when its quality was last other than good
        self._relied_on: dict[str, Sample] = {}  # by asset: the measurement that a cycle last used
        self.changed: set[str] = set()  # keys of records

    def ingest(self, update: Update, now: float) -> Outcome:
        element, body, max_age = update
        if isinstance(body, Reading):
            return self._take_reading(element, body, max_age, now)
        return self._take_timeline(element, body, max_age, now)

    def _take_reading(self, element: str, reading: Reading, max_age: float | None, now: float) -> Outcome:
        """The hot path: it makes no call for a measurement that is simply newer than the one held."""
        kind, time, values, good, _ = reading
        if element not in self._known[kind] or time > now + self._skew:
            self._require_known(kind, element)
            self._require_past(time, now)
        if not good:
            return min(self._flag((kind, element, key), time) for key in values or READINGS[kind])
        try:
            if kind != "bus":
                self._require_possible(kind, element, values)
        except Refusal:
            # By exception, a report means that the value has changed, so the one we hold is wrong.
            for key in values if max_age == math.inf else ():
                self._flag((kind, element, key), time)
            raise
        outcome: Outcome = "late"
        for key, value in values.items():
            signal, sample = (kind, element, key), tuple.__new__(Sample, (time, value, max_age))
            held = self._samples.get(signal)
            if (key in MEASURED or kind == "asset") and (held is None or time > held[0]):
                self._samples[signal], outcome = sample, "accepted"
            else:
                outcome = min(outcome, self._keep(signal, sample))
        return outcome

    def _keep(self, signal: Signal, sample: Sample) -> Outcome:
        held = self._samples.get(signal)
        if held is not None and sample.time <= held.time:
            if sample.time < held.time:
                return "late"
            if sample == held:
                return "duplicate"
        self._samples[signal] = sample
        if _shapes_the_network(signal):
            self.changed.add(_key(signal))
        return "accepted"

    def _flag(self, signal: Signal, time: float) -> Outcome:
        before = self._flagged.get(signal, -math.inf)
        if time <= before:
            return "duplicate" if time == before else "late"
        self._flagged[signal] = time
        if _shapes_the_network(signal) and signal in self._samples:
            self.changed.add(_key(signal))
        return "accepted"

    def _take_timeline(
        self, element: str, body: Forecast | Schedule, max_age: float | None, now: float
    ) -> Outcome:
        kind = "asset" if isinstance(body, Forecast) else "generator"
        self._require_known(kind, element)
        self._require_past(body.issued.timestamp(), now)
        arrived = Timeline.of(body, max_age)
        if arrived.rows[-1, START] > now + self._limits.forecast_reach.total_seconds():
            raise Refusal("future", "a point begins beyond limits.forecast_reach")
        powers = arrived.rows[:, P_MW : HIGH + 1 if kind == "asset" else P_MW + 1]
        for extreme in (np.nanmin(powers), np.nanmax(powers)):
            self._require_possible(kind, element, {"p_mw": extreme})
        held = self._timelines[body.kind].get(element, NOTHING).current(now, self._forecast_max_age)
        merged = held.merged(arrived.current(now, self._forecast_max_age)).current(
            now, self._forecast_max_age
        )
        if merged.same_as(held):
            return "duplicate" if body.issued.timestamp() in held.rows[:, ISSUED] else "late"
        if len(merged) > 2 * self._limits.forecast_points:
            raise Refusal("too_many", f"{len(merged)} points would be held for {element!r}")
        self._timelines[body.kind][element] = merged
        self.changed.add(f"{body.kind}/{element}")
        return "accepted"

    def _require_known(self, kind: str, element: str) -> None:
        if element not in self._known[kind]:
            # Only names are worth a suggestion, and searching thousands of them would hold up ingestion.
            near = kind == "asset" and len(self._known[kind]) <= 100 and len(element) <= 100
            hint = suggestion(element, self._known[kind]) if near else ""
            raise Refusal("unknown_element", f"the grid has no {kind} {element!r}{hint}")

    def _require_past(self, time: float, now: float) -> None:
        if time > now + self._skew:
            raise Refusal("future", f"stamped {time - now:.0f} s ahead, beyond limits.clock_skew")

    def _require_possible(self, kind: str, element: str, values: Mapping[str, float]) -> None:
        if kind == "asset" and "p_mw" in values:
            low, high = self._plausible[element]
            if not low <= values["p_mw"] <= high:
                asset = self._model.assets[self._model.positions[element]]
                physical = f"{asset.low:g} to {asset.high:g} MW"
                raise Refusal("impossible", f"{values['p_mw']:g} MW is far outside {element!r}'s {physical}")
        elif kind == "generator" and "p_mw" in values and element in self._taken_over:
            raise Refusal("invalid", f"generator {element!r} follows asset {self._taken_over[element]!r}")
        elif (tap := values.get("tap_position")) is not None and tap not in self._model.network.taps.get(
            element, ()
        ):
            raise Refusal("impossible", f"branch {element!r} has no tap position {tap}")

    def inputs(self, now: float) -> Inputs:
        """Also drops what has expired, and notes which measurements are in use."""
        for kind, timelines in self._timelines.items():
            for element, timeline in list(timelines.items()):
                timelines[element] = timeline.current(now, self._forecast_max_age)
                if not len(timelines[element]):
                    del timelines[element]
                    self.changed.add(f"{kind}/{element}")
        samples = dict(self._samples)
        unusable = frozenset(
            signal for signal, sample in samples.items() if self._spoilt(signal, sample, now)
        )
        forecasts, schedules = dict(self._timelines["forecast"]), dict(self._timelines["schedule"])
        return Inputs(now, forecasts, schedules, samples, unusable, self._lost(unusable, now))

    def _spoilt(self, signal: Signal, sample: Sample, now: float) -> bool:
        kind, element, key = signal
        max_age = sample.max_age
        if max_age is None and kind == "asset":
            max_age = self._model.assets[self._model.positions[element]].telemetry_max_age
        elif max_age is None:
            max_age = math.inf if key in SETTINGS else self._model.config.telemetry_max_age.total_seconds()
        return now - sample.time > max_age or self._flagged.get(signal, -math.inf) >= sample.time

    def _lost(self, unusable: frozenset[Signal], now: float) -> dict[str, Sample]:
        """A measurement outranks a forecast issued before it, even after the meter falls silent."""
        before, lost = dict(self._relied_on), {}
        for name in self._model.positions:
            signal = ("asset", name, "p_mw")
            if signal in self._samples and signal not in unusable:
                self._relied_on[name] = self._samples[signal]
            elif name in before:
                forecast = self._timelines["forecast"].get(name, NOTHING)
                row = forecast.at(np.array([now]))[0]
                if row >= 0 and forecast.rows[row, ISSUED] > before[name].time:
                    del self._relied_on[name]
                else:
                    lost[name] = before[name]
        if self._relied_on != before:
            self.changed.add("measured")
        return lost

    def record_keys(self) -> Iterator[str]:
        yield "measured"
        yield from (f"{kind}/{element}" for kind, held in self._timelines.items() for element in held)
        yield from (_key(signal) for signal in self._samples if _shapes_the_network(signal))

    def record(self, key: str) -> Any:
        """What to store under a key. None deletes it."""
        kind, _, rest = key.partition("/")
        if kind == "measured":
            return {name: _sample_json(sample) for name, sample in self._relied_on.items()} or None
        if kind in self._timelines:
            return self._timelines[kind][rest].to_json() if rest in self._timelines[kind] else None
        signal = _signal(key)
        if signal not in self._samples:
            return None
        return _sample_json(self._samples[signal]) | {"flagged": self._flagged.get(signal)}

    def restore(self, key: str, record: Any) -> None:
        """Raises for a record that is damaged, or that the configuration no longer has a place for."""
        kind, _, rest = key.partition("/")
        if kind == "measured":
            for name in record.keys() & self._model.positions.keys():
                self._relied_on[name] = _sample_from(record[name])
                self._keep(("asset", name, "p_mw"), self._relied_on[name])
        elif kind in self._timelines:
            self._adopt_timeline(kind, rest, Timeline.from_json(record))
        else:
            self._adopt(_signal(key), _sample_from(record), record["flagged"])

    def _adopt_timeline(self, kind: str, element: str, timeline: Timeline) -> None:
        self._require_known("asset" if kind == "forecast" else "generator", element)
        if kind == "schedule":
            self._require_possible("generator", element, {"p_mw": 0.0})
        self._timelines[kind][element] = timeline.merged(self._timelines[kind].get(element, NOTHING))

    def _adopt(self, signal: Signal, sample: Sample, flagged: float | None) -> None:
        kind, element, key = signal
        if kind not in READINGS or key not in READINGS[kind]:
            raise InputError("not a known kind of record")
        self._require_known(kind, element)
        self._require_possible(kind, element, {key: sample.value})
        self._keep(signal, sample)
        if flagged is not None:
            self._flag(signal, float(flagged))

    def take_over(self, earlier: "GridState") -> None:
        """Carry on from the state under an earlier configuration, dropping what no longer fits."""
        self.changed |= earlier.changed | set(earlier.record_keys())
        for signal, sample in earlier._samples.items():
            with suppress(Refusal):
                self._adopt(signal, sample, earlier._flagged.get(signal))
        for kind, timelines in earlier._timelines.items():
            for element, timeline in timelines.items():
                with suppress(Refusal):
                    self._adopt_timeline(kind, element, timeline)
        self._relied_on = {name: x for name, x in earlier._relied_on.items() if name in self._model.positions}


def _shapes_the_network(signal: Signal) -> bool:
    return signal[2] in SETTINGS or signal[0] == "generator"


def _key(signal: Signal) -> str:
    return "/".join(signal)


def _signal(key: str) -> Signal:
    kind, _, rest = key.partition("/")
    element, _, value = rest.rpartition("/")
    return kind, element, value


def _sample_json(sample: Sample) -> dict[str, Any]:
    # A source that reports by exception may die while we are down, so its word is not good for ever.
    max_age = None if sample.max_age == math.inf else sample.max_age
    return {"time": sample.time, "value": sample.value, "max_age": max_age}


def _sample_from(record: Any) -> Sample:
    max_age = record["max_age"]
    if not math.isfinite(record["value"]):
        raise ValueError("not a number")
    return Sample(float(record["time"]), record["value"], None if max_age is None else float(max_age))

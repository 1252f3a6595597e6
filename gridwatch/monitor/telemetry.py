"""The newest good value of each signal, and why some are withdrawn."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from gridwatch.bounds.meters import UNITS
from gridwatch.encoding import Json
from gridwatch.feeds.readings import READINGS, SETTINGS, Reading
from gridwatch.monitor.inputs import (
    CLOCK_PUT_BACK,
    JITTER,
    ByException,
    Outcome,
    Sample,
    Signal,
    Withdrawal,
    may_be_newer,
)

MEASURED = frozenset(UNITS)  # of the network: evidence, and not input
_TAP = ("tap_ratio", "tap_position")  # two ways to say one thing
_FROZEN_READINGS = 6
_make = tuple.__new__  # a third of the time of a named tuple's own way, 50,000 times a second
_BAD_QUALITY = "its last reading was not of good quality"
_UNHEARD = "its source reports only changes, and one may have been missed"


class Telemetry:
    def __init__(self) -> None:
        self.samples: dict[Signal, Sample] = {}
        self.withdrawn: dict[Signal, Withdrawal] = {}
        self.changed: set[Signal] = set()  # since they were last stored
        self._heard: dict[Signal, float] = {}  # when a sample that was stamped ahead arrived
        self._unchanged: dict[Signal, tuple[float, int]] = {}  # since when, and in how many readings
        self._superseded: dict[Signal, float] = {}  # a stamp from before its source's clock was put back
        self._guessed: set[Signal] = set()  # withdrawn by a message that did not show its keys
        self._by_topic: dict[str | None, set[Signal]] = {}

    def take(self, element: str, reading: Reading, max_age: float | None, topic: str, now: float) -> Outcome:
        kind, time, values, good, curtailed = reading
        if not good:
            return self.withdraw(kind, element, values, Withdrawal(min(time, now), _BAD_QUALITY))
        outcome: Outcome = "late"
        for key, value in values.items():
            signal = kind, element, key
            if key not in SETTINGS and self.renew(signal, time, value, max_age, topic, now):
                outcome = "accepted"
            else:
                outcome = min(outcome, self._keep(signal, Sample(time, value, max_age, topic), now))
            if curtailed:  # it is meant to stand still
                self._unchanged.pop(signal, None)
        return outcome

    def renew(
        self, signal: Signal, time: float, value: float, max_age: float | None, topic: str, now: float
    ) -> bool:
        """Take a measurement if it simply follows the last, from the same source. Nearly all do."""
        held = self.samples.get(signal)
        if held is None or not held[0] < time <= now or held[3] != topic or self._heard:
            return False
        self.samples[signal] = _make(Sample, (time, value, max_age, topic))
        if signal[2] not in MEASURED:
            self.changed.add(signal)
        self._count(signal, held, value)
        return True

    def _keep(self, signal: Signal, sample: Sample, now: float) -> Outcome:
        held = self.samples.get(signal)
        seen_before = sample.time == self._superseded.get(signal)
        if held and (sample[:3] == held[:3] or (seen_before and sample.time > now)):
            return "duplicate"
        backwards = held is not None and sample.time < held.time
        if held and backwards and not may_be_newer(sample.time, held.time, self._heard.get(signal), now):
            return "late"
        self.samples[signal] = sample
        self.changed.add(signal)
        self._by_topic.setdefault(sample.topic, set()).add(signal)
        if held and backwards:
            self._superseded[signal] = held.time
        if sample.time > now + (0 if signal[2] in SETTINGS else JITTER):
            self._heard[signal] = now
        elif self._heard:
            self._heard.pop(signal, None)
        self._count(signal, held, sample.value)
        if held and (backwards or seen_before) and sample.value != held.value:
            self._withdraw(signal, Withdrawal(sample.time, CLOCK_PUT_BACK))
        elif self.withdrawn:
            self._restore(signal, sample.time)
        return "accepted"

    def _count(self, signal: Signal, held: Sample | None, value: float) -> None:
        if held and value == held[1]:
            since, count = self._unchanged.get(signal) or (held[0], 1)
            self._unchanged[signal] = since, count + 1
        else:
            self._unchanged.pop(signal, None)

    def _restore(self, signal: Signal, time: float) -> None:
        alike = [(*signal[:2], key) for key in _TAP] if signal[2] in _TAP else [signal]
        for one in (*alike, *(other for other in self._guessed if other[:2] == signal[:2])):
            if one in self.withdrawn and time >= self.withdrawn[one].time:
                del self.withdrawn[one]
                self._guessed.discard(one)
                self.changed.add(one)
        if signal in self.withdrawn:
            self.samples[signal] = self.samples[signal]._replace(topic=None)

    def withdraw(self, kind: str, element: str, keys: Iterable[str], withdrawal: Withdrawal) -> Outcome:
        """With no keys: all that it has reported, and at a guess the first value that it can report."""
        signals = [(kind, element, key) for key in keys]
        if not signals:
            every = [(kind, element, key) for key in READINGS[kind]]
            signals = [signal for signal in every if signal in self.samples or signal in self.withdrawn]
            if every[0] not in signals and not (signals and withdrawal.dated):
                self._guessed.add(every[0])
                signals.append(every[0])
        return min(self._withdraw(signal, withdrawal) for signal in signals)

    def withdraw_topic(self, topic: str, keys: Iterable[str], withdrawal: Withdrawal) -> None:
        """What last came on this topic, with these keys or with any. Doing it again costs nothing."""
        came, wanted = self._by_topic.get(topic, set()), set(keys)
        for signal in [signal for signal in came if not wanted or signal[2] in wanted]:
            came.discard(signal)
            if self.samples[signal].topic == topic and self._withdraw(signal, withdrawal) == "late":
                came.add(signal)

    def withdraw_unheard(self, also: ByException | None) -> None:
        """The values that hold only while we are sure to hear of any change."""
        for signal, sample in list(self.samples.items()):
            if signal in self.withdrawn:
                continue
            if sample.max_age == math.inf or (also and also(signal, sample.topic)):
                self._withdraw(signal, Withdrawal(sample.time, _UNHEARD))

    def _withdraw(self, signal: Signal, withdrawal: Withdrawal) -> Outcome:
        held, before = self.samples.get(signal), self.withdrawn.get(signal)
        if held and not withdrawal.dated:
            withdrawal = withdrawal._replace(time=max(withdrawal.time, self.time_of(signal)))
        if held and withdrawal.time < self.time_of(signal):
            return "late"
        if before and withdrawal.time <= before.time:
            return "duplicate" if withdrawal.time == before.time else "late"
        self.withdrawn[signal] = (
            withdrawal._replace(beyond_range=True) if before and before.beyond_range else withdrawal
        )
        self.changed.add(signal)
        if held:  # so that its next reading takes the long way, which restores it
            self.samples[signal] = held._replace(topic=None)
        return "accepted"

    def time_of(self, signal: Signal) -> float:
        """A sample is no newer than its arrival, whatever its stamp."""
        return self._heard.get(signal, self.samples[signal].time)

    def changed_at(self, signal: Signal) -> float:
        """When it first had its present value."""
        return min(self._unchanged.get(signal, (math.inf, 0))[0], self.time_of(signal))

    def unchanged_for(self, signal: Signal) -> float:
        """For how long a meter has sent exactly one value, in enough readings to tell."""
        since, count = self._unchanged.get(signal, (0.0, 0))
        return self.samples[signal].time - since if count >= _FROZEN_READINGS else 0.0

    def signals(self) -> Iterator[Signal]:
        return iter(self.samples.keys() | self.withdrawn.keys())

    def record(self, signal: Signal) -> Json | None:
        sample, withdrawal = self.samples.get(signal), self.withdrawn.get(signal)
        if sample is None and withdrawal is None:
            return None
        time, value, max_age, topic = sample or (None,) * 4
        record: Json = {"time": time, "value": value, "max_age": None if max_age == math.inf else max_age}
        extras = {
            "topic": topic,
            "while_heard": max_age == math.inf,
            "heard": self._heard.get(signal),
            "superseded": self._superseded.get(signal),
            "unchanged": list(self._unchanged.get(signal, ())),
            "cause": withdrawal and withdrawal.cause,
            "beyond_range": withdrawal and withdrawal.beyond_range,
            "guessed": signal in self._guessed,
        }
        return record | {"flagged": withdrawal and withdrawal.time} | {k: x for k, x in extras.items() if x}

    def restore(self, signal: Signal, record: Any) -> None:
        """Raises for a damaged record."""
        if record["value"] is not None:
            if not math.isfinite(record["value"]):
                raise ValueError("not a number")
            max_age = (
                math.inf if record.get("while_heard") else record["max_age"] and float(record["max_age"])
            )
            sample = Sample(float(record["time"]), record["value"], max_age, record.get("topic"))
            self._keep(signal, sample, float(record.get("heard", sample.time)))
            if "superseded" in record:
                self._superseded[signal] = float(record["superseded"])
            if unchanged := record.get("unchanged"):
                self._unchanged[signal] = float(unchanged[0]), int(unchanged[1])
        if record.get("flagged") is not None:
            cause, beyond_range = str(record.get("cause", _BAD_QUALITY)), bool(record.get("beyond_range"))
            self._withdraw(signal, Withdrawal(float(record["flagged"]), cause, beyond_range))
            self._guessed |= {signal} if record.get("guessed") else set()
        self.changed.discard(signal)


def is_stored(signal: Signal) -> bool:
    """Whether it has a record of its own. Assets share one, and the rest is soon measured again."""
    return signal[2] in SETTINGS or signal[0] == "generator"

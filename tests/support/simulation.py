"""A closed loop: PYPOWER plays the true grid, its sources misbehave, and the monitor must never be fooled.

    python -m tests.support.simulation 100000    # cycles

The monitor cannot know what never reached it. So each cycle is judged on the state that the newest arrived
messages tell of, with the true value in place of any that is corrupt, expired or long frozen.
"""

import json
import random
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gridwatch.formats.matpower.statements import interpret
from tests.support.pypower import solve_with_pypower
from tests.support.small_grids import SOLAR, SPUR, room_on

MINUTE = timedelta(minutes=1)  # a cycle
MAX_AGE, FROZEN_AFTER, PLANNED = 3, 8, 30  # in cycles
FAULTS = ("drop", "delay", "repeat", "corrupt", "doubt", "freeze", "silence", "clock")
CYCLES_A_RUN = 500


class World(NamedTuple):
    solar: float
    engine: float  # generator 3, which is metered
    peaker: float  # generator 4, which has a schedule and no meter
    closed: bool  # branch 3
    tap: float


SOURCES = {
    "solar": ("telemetry/asset/pv", "p_mw"),
    "engine": ("telemetry/generator/3", "p_mw"),
    "closed": ("telemetry/branch/3", "closed"),
    "tap": ("telemetry/branch/1", "tap_ratio"),
    "meter": ("telemetry/bus/4", "vm_pu"),
}
ANALOGUE = ("solar", "engine", "meter")


@cache
def _solved(p_mw, closed, tap):
    tables = interpret(SPUR, "spur").values
    case = {name: tables[f"mpc.{name}"].copy() for name in ("bus", "gen", "branch", "baseMVA")}
    case["gen"][1, 1], case["branch"][2, 10], case["branch"][0, 8] = p_mw, closed, tap
    found = solve_with_pypower(case)
    margin = min(1.05 - found["vm_pu"].max(), found["vm_pu"].min() - 0.95, 1 - found["loading_ratio"].max())
    return float(found["vm_pu"][3]), bool(margin < -1e-3)  # beyond the meters' jitter


def solved(world):
    """The voltage at the end of the spur, and whether a limit is broken."""
    return _solved(round(world.solar + world.engine + world.peaker, 2), world.closed, world.tap)


def worlds(rng, count, calm):
    """Mostly safe, with spells of each kind of trouble."""
    usual = {
        "solar": [0.5, 0.75, 1],
        "engine": [0.25, 0.5],
        "peaker": [0, 0.25],
        "closed": [True],
        "tap": [1, 0.99],
    }
    rare = {"solar": [3, 4.5], "engine": [2, 4], "peaker": [3.5], "closed": [False], "tap": [0.93, 1.06]}
    now = {name: values[0] for name, values in usual.items()}
    for _ in range(count):
        for name in now:
            if rng.random() < (0.12 if now[name] in rare[name] else 0.06):
                now[name] = rng.choice((rare if not calm and rng.random() < 0.15 else usual)[name])
        yield World(**now)


@dataclass
class Message:
    source: str
    sent: int
    topic: str
    text: str
    value: object  # None if it is corrupt or doubtful


class Simulation:
    def __init__(self, folder, seed, cycles, faults=FAULTS, calm=False, metered=True, look_ahead="0s"):
        """A meter on the spur would show up most other faults, so many runs go without."""
        self.sources = {name: where for name, where in SOURCES.items() if metered or name != "meter"}
        settings = {"look_ahead": look_ahead, "step": "15m", "learning": {"enabled": False}}
        settings |= {"telemetry_max_age": f"{MAX_AGE}m", "telemetry_frozen_after": f"{FROZEN_AFTER}m"}
        self.room = room_on(
            folder, SPUR, {"mismatch_delay": "3m"}, asset=[SOLAR | {"curtailable": False}], **settings
        )
        self.rng, self.faults, self.start = random.Random(seed), faults, self.room.now.replace(second=0)
        self.worlds = list(worlds(self.rng, cycles + PLANNED, calm))
        self.cycles, self.counts = cycles, Counter()
        self.on_the_way = []  # (cycle of arrival, message)
        self.spells = {}  # by source: a fault that lasts, its end, and the value that it is stuck at
        self.words = {}  # by source: the messages that were the newest when they arrived

    def run(self):
        """Yields each cycle, with whether the grid was known to break a limit, and the verdict."""
        for cycle, world in enumerate(self.worlds[: self.cycles]):
            self.room.now = self.start + cycle * MINUTE
            for message in (*self._plans(cycle), *self._readings(cycle, world)):
                self._post(message, cycle)
            for _, message in (item for item in self.on_the_way if item[0] == cycle):
                self.room.send(message.topic, message.text)
                words = self.words.setdefault(message.source, [])
                words += [message] if not words or message.sent > words[-1].sent else []
            self.on_the_way = [item for item in self.on_the_way if item[0] > cycle]
            snapshot = self.room.cycle("1s")
            self.room.save()
            if self.rng.random() < 0.02:
                self.counts["restarts"] += 1
                assert self.room.restart() == []
            broken, knowable = solved(world)[1], self._knowable(cycle, world)
            self.counts.update(cycles=1, broken=broken, safe=snapshot.verdict == "safe")
            self.counts["broken, and nothing that arrived showed it"] += broken and snapshot.verdict == "safe"
            yield cycle, knowable, snapshot

    def _knowable(self, cycle, world):
        told = {name: self._word(name, cycle) for name in SOURCES}
        meter = told.pop("meter")
        known = world._replace(**{name: value for name, value in told.items() if value is not None})
        # What has never reported is as the file has it.
        filed = {"solar": world.solar, "engine": 0, "peaker": 0, "closed": True, "tap": 1}
        known = known._replace(**{name: filed[name] for name in World._fields if name not in self.words})
        return solved(known)[1] or (meter is not None and not 0.949 < meter < 1.051)

    def _word(self, source, cycle):
        """Its last value, if that is valid, fresh and not frozen."""
        words = self.words.get(source)
        if not words or source not in ANALOGUE:
            return words[-1].value if words else None
        same = 0
        while same < len(words) and words[-1 - same].value == words[-1].value:
            same += 1
        frozen = source != "meter" and same >= 6 and words[-1].sent - words[-same].sent >= FROZEN_AFTER
        return None if frozen or cycle - words[-1].sent >= MAX_AGE else words[-1].value

    def _plans(self, cycle):
        """They are right, whatever their age. Either is corrupt now and then."""
        if cycle % 5:
            return
        ahead = list(enumerate(self.worlds[cycle : cycle + PLANNED], cycle))
        for source, topic, values in (
            ("forecast", "forecast/pv", lambda w: {"p_min_mw": w.solar - 0.1, "p_max_mw": w.solar + 0.1}),
            ("peaker", "schedule/4", lambda w: {"p_mw": w.peaker}),
        ):
            times = ((self.start + k * MINUTE, values(world)) for k, world in ahead)
            points = [{"start": start, "end": start + MINUTE, **more} for start, more in times]
            yield self._message(source, cycle, topic, {"issued": self.room.now, "points": points}, True)

    def _readings(self, cycle, world):
        for source, (topic, key) in self.sources.items():
            value = solved(world)[0] if source == "meter" else getattr(world, source)
            if source in ANALOGUE:
                value += self.rng.uniform(-1e-5, 1e-5)
            elif cycle % 20 and value == getattr(self.worlds[cycle - 1], source):
                continue  # by exception
            if self.spells.get(source, ("", 0))[1] <= cycle:
                fault = self._fault(
                    0.03, ("freeze", "silence", "clock") if source in ANALOGUE else ("clock",)
                )
                self.spells[source] = fault, cycle + (self.rng.randint(2, 25) if fault else 1), value
            spell, _, stuck = self.spells[source]
            if spell != "silence":
                value, time = (
                    stuck if spell == "freeze" else value,
                    self.room.now + 3 * MINUTE * (spell == "clock"),
                )
                yield self._message(source, cycle, topic, {"time": time, key: value}, value)

    def _message(self, source, cycle, topic, document, value):
        fault, key = self._fault(0.1, ("corrupt", "doubt")), list(document)[1]
        stamp = next(iter(document))
        if fault == "doubt" and source in SOURCES:
            document, value = document | {"quality": self.rng.choice(["bad", "uncertain"])}, None
        text = json.dumps(document, default=datetime.isoformat)
        if fault == "corrupt":
            spoilt = self.rng.choice([
                {key: "?"}, {key: float("nan")}, {key: 4e7}, {key: None}, {stamp: "noon"},
                {stamp: self.room.now + 20 * MINUTE}, None,
            ])  # fmt: skip
            text = (
                json.dumps(document | spoilt, default=datetime.isoformat)
                if spoilt
                else text[: len(text) // 2]
            )
            value = None
        return Message(source, cycle, topic, text, value)

    def _post(self, message, cycle):
        # A stamp that is both wrong and late cannot be told from a right one.
        wrong_clock = self.spells.get(message.source, ("",))[0] == "clock"
        fault = self._fault(0.15, ("drop",) if wrong_clock else ("drop", "delay", "repeat"))
        late = [cycle + self.rng.randint(1, 6)]
        arrivals = {None: [cycle], "drop": [], "delay": late, "repeat": [cycle, *late]}[fault]
        self.on_the_way += [(arrival, message) for arrival in arrivals]

    def _fault(self, chance, kinds):
        fault = self.rng.choice(kinds)
        if self.rng.random() < chance and fault in self.faults:
            self.counts[fault] += 1
            return fault
        return None


def false_all_clears(simulation):
    return (
        cycle for cycle, knowable, snapshot in simulation.run() if knowable and snapshot.verdict == "safe"
    )


if __name__ == "__main__":
    totals = Counter()
    with tempfile.TemporaryDirectory() as temporary:
        for number in range(int(sys.argv[1]) // CYCLES_A_RUN):
            faults = random.Random(number).sample(FAULTS, 2 + number % 7)
            one = Simulation(
                Path(temporary), 1000 + number, CYCLES_A_RUN, faults,
                metered=number % 3 == 0, look_ahead="15m" if number % 5 == 0 else "0s",
            )  # fmt: skip
            for found in false_all_clears(one):
                totals["false all-clears"] += 1
                print(f"seed {1000 + number}, cycle {found}: a false all-clear", flush=True)
            totals.update(one.counts)
    print(dict(totals))
    sys.exit(bool(totals["false all-clears"]))

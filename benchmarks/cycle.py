"""Time a whole daemon cycle: the 123-bus feeder, 70 plants, 96 steps, witnesses and remedies on.

    GRIDWATCH_REFERENCE_DATA=... python benchmarks/cycle.py [--rounds 9]

Each plant's forecast is its reference range times a profile, with noise that makes every step of every
issue different. "A solar day" follows the sun. "Every step at risk" stays at the full reference range.
The processor time runs from the first message's bytes to the encoded assessment and alerts.
"""

import argparse
import csv
import gc
import json
import statistics
import time
from datetime import UTC, datetime, timedelta

import numpy as np
from cases import reference_data

from gridwatch.config.schema import Config
from gridwatch.encoding import quick_json
from gridwatch.feeds.messages import decode
from gridwatch.grid.model import load_model
from gridwatch.monitor.monitor import GridMonitor
from gridwatch.service.mqtt.alerts import AlertPayloads

STEPS = 96
MIDNIGHT = datetime(2027, 6, 1, tzinfo=UTC)
KEYS = ("p_mw", "p_min_mw", "p_max_mw")
PROFILES = {
    "A solar day": np.clip(np.sin((np.arange(STEPS) / 4 - 5) / 14 * np.pi), 0.02, None),
    "Every step at risk": np.ones(STEPS),
}


def configuration(data, plants):
    assets = [
        {"name": plant["name"], "bus": plant["bus"], "kind": "solar", "capacity_mw": float(plant["p_max_mw"])}
        for plant in plants
    ]
    network = str(data / "data/feeders/ieee123_balanced.m")
    grid = {"name": "ieee123", "network": network, "look_ahead": "24h", "vm_min_pu": 0.9, "vm_max_pu": 1.05}
    return Config.model_validate({"grid": [grid | {"asset": assets}]})


def forecasts(plants, profile, now, rng):
    edges = [(MIDNIGHT + timedelta(minutes=15 * step)).isoformat() for step in range(STEPS + 1)]
    for plant in plants:
        values = np.outer(profile * rng.uniform(0.9, 1, STEPS), [float(plant[key]) for key in KEYS]).tolist()
        points = [
            {"start": edges[step], "end": edges[step + 1], **dict(zip(KEYS, row, strict=True))}
            for step, row in enumerate(values)
        ]
        yield f"forecast/{plant['name']}", json.dumps({"issued": now.isoformat(), "points": points}).encode()


def telemetry(plants, profile, now, rng):
    for plant in plants:
        reading = {"time": now.isoformat(), "p_mw": float(plant["p_mw"]) * profile[0] * rng.uniform(0.9, 1)}
        yield f"telemetry/asset/{plant['name']}", json.dumps(reading).encode()


def timed_cycle(monitor, alerts, limits, messages, now):
    began = time.process_time()
    for topic, payload in messages:
        monitor.ingest(decode(topic, payload, limits), now)
    snapshot = monitor.cycle(now)
    quick_json(snapshot.to_dict())  # both as the daemon encodes them
    alerts.of(snapshot.alarms)
    return time.process_time() - began, snapshot


def main():
    gc.freeze()  # as `gridwatch run` does
    gc.set_threshold(100_000)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--rounds", type=int, default=9, help="timed cycles of each kind, after one to warm up"
    )
    rounds = parser.parse_args().rounds
    data = reference_data()
    with (data / "reference/ieee123_seventy_plants/injections.csv").open() as file:
        plants = list(csv.DictReader(file))
    config = configuration(data, plants)
    print("| Day | What changed | Median, ms | Slowest, ms | Steps recomputed | Steps proven | Alarms |")
    print("|---|---|---|---|---|---|---|")
    for day, profile in PROFILES.items():
        monitor = GridMonitor(load_model(config.grids[0]), config.alarms, config.limits)
        rng, now, alerts = np.random.default_rng(0), MIDNIGHT, AlertPayloads()
        for change, source in (("Every forecast", forecasts), ("Telemetry only", telemetry)):
            times = []
            for _ in range(rounds + 1):
                now += timedelta(seconds=1)
                took, snapshot = timed_cycle(
                    monitor, alerts, config.limits, list(source(plants, profile, now, rng)), now
                )
                times.append(1000 * took)
            proven = sum(step.guarantee == "proven" for step in snapshot.steps)
            print(
                f"| {day} | {change} | {statistics.median(times[1:]):.0f} | {max(times[1:]):.0f} "
                f"| {snapshot.recomputed} | {proven} of {len(snapshot.steps)} | {len(snapshot.alarms)} |"
            )


if __name__ == "__main__":
    main()

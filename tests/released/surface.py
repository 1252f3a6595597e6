"""All that a program may rely on, a line for each, found by running the product.

python -m tests.released.surface >> tests/released/surface.txt    # at a release: adds what is new
"""

import argparse
import io
import json
import re
import sys
import tempfile
from contextlib import redirect_stdout
from datetime import UTC, datetime, timedelta
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import get_args

from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

import gridwatch
from gridwatch.cli.main import COMMANDS, main
from gridwatch.config.schema import Config
from tests.service.rig import ALARM, AT_ONCE, PV, InProcess, grid, risky
from tests.support.daemon import forecast, stamp
from tests.support.monitor import EXAMPLES
from tests.support.mosquitto import Mosquitto

RELEASED = Path(__file__).with_name("surface.txt")
GRID = "/api/v1/grids/feeder"
ROUTES = [
    "/healthz", "/readyz", "/api/v1/status", "/api/v1/grids", "/api/v1/alarms", "/api/v1/journal", GRID,
    f"{GRID}/alarms", f"{GRID}/bounds/vm_pu?step=1", f"{GRID}/bounds/loading_ratio", f"{GRID}/bounds/vm_pu/3",
    "/api/v1/studies", f"{GRID}/studies",
]  # fmt: skip
TELEMETRY = {
    "asset/pv": {"p_mw": 1.0, "q_mvar": 0.0},
    "bus/1": {"vm_pu": 1.0},
    "branch/2": {"closed": True, "tap_ratio": 1.0, "p_from_mw": -0.9, "q_from_mvar": 0.03},
    "generator/1": {"running": True, "vm_set_pu": 1.0},
}


def paths(document, prefix=""):
    """Each key, under those above it."""
    if isinstance(document, dict):
        for key, value in document.items():
            yield prefix + key
            yield from paths(value, f"{prefix}{key}.")
    elif isinstance(document, list):
        for item in document:
            yield from paths(item, prefix)


def _keys(annotation, prefix=""):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield prefix + (field.alias or name)
            yield from _keys(field.annotation, f"{prefix}{field.alias or name}.")
    for inner in get_args(annotation):
        yield from _keys(inner, prefix)


def _flags(name, parser):
    for action in parser._actions:
        for flag in action.option_strings:
            yield f"flag {name} {flag}"
            yield from (f"flag {name} {flag} {choice}" for choice in action.choices or ())
        if isinstance(action, argparse._SubParsersAction):
            for word, inner in action.choices.items():
                yield from _flags(f"{name} {word}", inner)


def declared():
    for name in COMMANDS:
        import_module(f"gridwatch.cli.{name}").configure(parser := argparse.ArgumentParser())
        yield from _flags(name, parser)
    yield from (f"configuration {key}" for key in _keys(Config))
    yield from (f"python {name}" for name in gridwatch.__all__ if getattr(gridwatch, name))
    for position, argument in enumerate(signature(gridwatch.bound).parameters.values()):
        by_position = argument.kind is argument.POSITIONAL_OR_KEYWORD
        yield f"python bound {argument.name}" + (f" at {position}" if by_position else "")


def printed(folder):
    (folder / "grid.toml").write_text(grid(folder))
    hours = [datetime(2027, 6, 1, tzinfo=UTC) + timedelta(hours=hour) for hour in range(24)]
    rows = (f"{hour.isoformat()},1,0.5,{4 if hour.hour == 12 else 1.5}" for hour in hours)
    (folder / "pv.csv").write_text("\n".join(["time,pv,pv_min,pv_max", *rows]))
    (folder / "set.csv").write_text("name,bus,p_mw,p_min_mw,p_max_mw\npv,3,1,0.5,4\n")
    feeder, series = "feeder.m --injections set.csv", "grid.toml --forecast pv.csv"
    study = f"study {series} --day 2027-06-01 --workers 1 --out {folder}/out"
    for command in (
        f"bound {feeder}",
        f"compare {feeder} --method proven",
        f"reserve {EXAMPLES}/networks/transmission.m --injections {EXAMPLES}/transmission-injections.csv",
        f"backtest {series} --actual pv.csv --ranges-out {folder}/ranges.csv",
        study,
        study,  # the second run has changes
    ):
        name, *words = (str(folder / word) if (folder / word).is_file() else word for word in command.split())
        with redirect_stdout(io.StringIO()) as output:
            main([name, *words, "--json"])
        yield from (f"json {name} {key}" for key in paths(json.loads(output.getvalue())))
    for file in (folder / "ranges.csv", *(folder / "out").glob("*.csv")):
        header = file.read_text("utf-8-sig").splitlines()[0]
        yield from (f"csv {file.name} {column}" for column in header.split(","))


def served(folder):
    schedule = '[[grid.study]]\nname = "ahead"\nday = "tomorrow"\nat = "00:00"\n'
    settings = AT_ONCE + grid(folder, extra='step = "6h"') + schedule
    ahead = risky(-1)
    ahead["points"][0]["end"] = stamp(50 * 3600)
    with Mosquitto(folder) as broker, broker.client("gridwatch/#") as client:
        client.publish(PV, ahead, retain=True)
        with InProcess(folder, broker.port, settings) as daemon:
            run = client.wait_for("gridwatch/feeder/study/ahead")
            client.wait_for("gridwatch/feeder/notification")
            for source, values in TELEMETRY.items():
                client.publish(f"gridwatch/feeder/telemetry/{source}", {"time": stamp(), **values})
            client.publish(
                "gridwatch/feeder/telemetry/batch", {"time": stamp(), "readings": [{"bus": 1, "vm_pu": 1}]}
            )
            client.publish("gridwatch/feeder/schedule/1", forecast(0.0))
            daemon.wait_for(lambda: len(daemon.get(GRID)["inputs"]) == len(TELEMETRY) + 2)
            assert not daemon.metric("gridwatch_rejections_total")
            for action, body in (("acknowledge", {}), ("shelve", {"duration": "1h"}), ("unshelve", {})):
                status, answer = daemon.post(f"{ALARM}/{action}", body | {"by": "a", "comment": "b"})
                yield from (f"route {ALARM}/{action} {status} {key}" for key in paths(answer))
            for route in ROUTES:
                yield from (f"route {route} {key}" for key in paths(daemon.get(route)))
            yield from (f"route {GRID}/studies/ID {key}" for key in paths(daemon.get(run["result"])))
            assert "<html" in daemon.get(run["report"]) and "<html" in daemon.get("/")
            for family in text_string_to_metric_families(daemon.get("/metrics")):
                yield f"metric {family.name} {family.type}"
                yield from (
                    f"metric {family.name} label {key}" for one in family.samples for key in one.labels
                )
        for heard in client.messages:
            topic = re.sub("status/.*", "status/INSTANCE", heard.topic)
            if re.search("/(status/|assessment|alert/bus-3|notification|study/)", topic):
                yield from (f"topic {topic} {key}" for key in paths(heard.payload))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        lines = {*declared(), *printed(Path(first)), *served(Path(second))}
    sys.stdout.writelines(f"{line}\n" for line in sorted(lines - set(RELEASED.read_text().splitlines())))

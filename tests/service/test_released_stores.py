"""What any release stored opens, whole, in this one. Each format version has a dump in `stores/`."""

import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

from gridwatch.config.load import load_config
from gridwatch.encoding import to_json
from gridwatch.grid.model import load_model
from gridwatch.monitor.monitor import GridMonitor
from gridwatch.service.clock import Clock
from gridwatch.service.database import FILE_NAME, MIGRATIONS
from tests.service.rig import InProcess, alarm_of

WRITTEN = datetime(2027, 6, 1, 10, tzinfo=UTC)


@pytest.mark.parametrize("version", range(1, len(MIGRATIONS) + 1))
def test_a_released_store_opens_whole(tmp_path, broker, settings, caplog, version):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state" / FILE_NAME)) as store:
        store.executescript((Path(__file__).parent / "stores" / f"{version}.sql").read_text())
    with InProcess(tmp_path, broker.port, settings, clock=Clock(WRITTEN.replace(minute=5))) as daemon:
        daemon.wait_until_ready()
        alarm = alarm_of(daemon)
        assert alarm["active"] and alarm["acknowledged"] and alarm["witness"]["p_mw"] == {"pv": 4.9}
        spare = daemon.get("/api/v1/grids/feeder/bounds/p_from_mw/3")["steps"][0]
        assert spare["nominal"] < -0.1  # closed by telemetry
        journal = daemon.get("/api/v1/journal?alarm=bus-3-overvoltage")["entries"]
        assert [entry["event"] for entry in journal] == ["acknowledged", "raised"]
        assert journal[0]["by"] == "night shift"
    assert "no longer fit" not in caplog.text and "damaged" not in caplog.text


@pytest.mark.parametrize("version", range(1, len(MIGRATIONS) + 1))
def test_every_stored_record_comes_back_with_all_its_values(tmp_path, settings, version):
    with closing(sqlite3.connect(":memory:")) as store:
        store.executescript((Path(__file__).parent / "stores" / f"{version}.sql").read_text())
        rows = store.execute("SELECT key, value FROM state WHERE grid = 'feeder'").fetchall()
    stored = {key: json.loads(value.replace('Z"', '+00:00"')) for key, value in rows}
    (tmp_path / "gridwatch.toml").write_text(settings)
    config = load_config(tmp_path / "gridwatch.toml")
    monitor = GridMonitor(load_model(config.grids[0]), config.alarms, config.limits)
    assert monitor.restore(stored, WRITTEN) == [] and len(stored) >= 3
    assert set(leaves(stored)) <= set(leaves(json.loads(to_json(monitor.export()))))


def leaves(document, path=()):
    if isinstance(document, dict | list):
        for key, value in document.items() if isinstance(document, dict) else enumerate(document):
            yield from leaves(value, (*path, key))
    elif document is not None:
        yield path, document

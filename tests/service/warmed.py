"""Loaded once by a fork server, so that a test can start real daemon processes without the usual seconds."""

import tempfile
from datetime import UTC, datetime
from pathlib import Path

import gridwatch.service.daemon  # noqa: F401
from gridwatch.feeds.messages import Forecast, Update
from gridwatch.service.settings import load_settings
from gridwatch.service.shard import Shard
from tests.service.rig import grid, risky

with tempfile.TemporaryDirectory() as folder:
    config = Path(folder) / "gridwatch.toml"
    config.write_text(grid(Path(folder)))
    _, (monitor,) = load_settings(config, Shard())
    monitor.ingest([Update("pv", Forecast.model_validate(risky()))], datetime.now(UTC))
    monitor.cycle(datetime.now(UTC))  # loads all that a proof, a witness and a remedy need

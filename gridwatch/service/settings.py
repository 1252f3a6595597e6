"""All that a configuration refers to, read and checked before any of it takes effect."""

from dataclasses import dataclass, field
from pathlib import Path

from gridwatch.config.load import blaming, load_config
from gridwatch.config.schema import Config
from gridwatch.errors import InputError
from gridwatch.grid.model import load_model
from gridwatch.monitor.monitor import GridMonitor
from gridwatch.service.alertmanager import Target
from gridwatch.service.mqtt.broker import Broker
from gridwatch.service.shard import Shard
from gridwatch.service.tls import Tls


@dataclass(frozen=True)
class Settings:
    config: Config
    broker: Broker
    alertmanagers: tuple[Target, ...]
    token: str | None = field(repr=False)


def load_settings(path: Path, shard: Shard) -> tuple[Settings, list[GridMonitor]]:
    """With a fresh monitor for each of the shard's grids: making one reads and checks the grid's files."""
    config = load_config(path)
    with blaming(path):
        pushing = config.alertmanager
        trust = Tls(pushing.ca_file)
        if pushing.ca_file:
            trust.context()
        token = _header_safe(pushing.token(), "alertmanager.token") if pushing.urls else None
        settings = Settings(
            config,
            Broker.of(config.mqtt),
            tuple(Target(url, pushing.resend.total_seconds(), token, trust) for url in pushing.urls),
            _header_safe(config.http.token(), "http.token"),
        )
        models = map(load_model, shard.of(config.grids))
        return settings, [GridMonitor(model, config.alarms, config.limits) for model in models]


def _header_safe(token: str | None, place: str) -> str | None:
    if token is not None and not (token.strip() and token.isascii() and token.isprintable()):
        raise InputError("a token must be one line of printable ASCII", place=place)
    return token and token.strip()

"""All that a configuration refers to, read and checked before any of it takes effect."""

from base64 import b64encode
from dataclasses import dataclass, field
from pathlib import Path

from gridwatch.config.load import blaming, load_config
from gridwatch.config.schema import Config
from gridwatch.config.service import AlertmanagerConfig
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
        broker, token = Broker.of(config.mqtt), _header_safe(config.http.token(), "http.token")
        settings = Settings(config, broker, _targets(config.alertmanager), token)
        models = map(load_model, shard.of(config.grids))
        return settings, [GridMonitor(model, config.alarms, config.limits) for model in models]


def _targets(config: AlertmanagerConfig) -> tuple[Target, ...]:
    if not config.urls:
        return ()
    if config.username:
        authorization = "Basic " + b64encode(f"{config.username}:{config.password()}".encode()).decode()
    else:
        token = _header_safe(config.token(), "alertmanager.token")
        authorization = f"Bearer {token}" if token else ""
    tls = Tls.of(config)
    return tuple(Target(url, config.resend.total_seconds(), authorization, tls) for url in config.urls)


def _header_safe(token: str | None, place: str) -> str | None:
    if token is not None and not (token.strip() and token.isascii() and token.isprintable()):
        raise InputError("a token must be one line of printable ASCII", place=place)
    return token and token.strip()

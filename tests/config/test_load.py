import re
from datetime import timedelta
from typing import get_args

import pytest
from pydantic import BaseModel

from gridwatch.config.load import load_config
from gridwatch.config.schema import Config
from gridwatch.errors import InputError
from gridwatch.sections import format_duration, parse_duration
from tests.support.data import ROOT

MINIMAL = """\
[mqtt]
port = 1883

[[grid]]
name = "Süd"
network = "feeder.m"
timezone = "Europe/Berlin"
interval = "60s"

[[grid.asset]]
name = "pv_18"
bus = 18
kind = "solar"
capacity_mw = 1.2
"""


def load(tmp_path, text=MINIMAL, encoding="utf-8"):
    (tmp_path / "gridwatch.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "gridwatch.toml")


def test_paths_are_beside_the_file_and_servers_are_on_loopback(tmp_path):
    config = load(tmp_path)
    assert (config.grids[0].network, config.state.directory) == (tmp_path / "feeder.m", tmp_path / "state")
    assert (config.http.host, config.grids[0].assets[0].bus) == ("127.0.0.1", "18")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_is_the_same_file(tmp_path, encoding):
    assert load(tmp_path, MINIMAL.replace("\n", "\r\n"), encoding) == load(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "capacity_mw",
            "capacity",
            "grid 'Süd', asset 'pv_18', capacity: unknown key (did you mean 'capacity_mw'?)",
        ),
        ("network", "Netwrok", "Netwrok: unknown key (did you mean 'network'?)"),
        ("[mqtt]", "[mqqt]", "mqqt: unknown key (did you mean 'mqtt'?)"),
        ("grid.asset", "grid.assets", "assets: unknown key (did you mean 'asset'?)"),
        ("[[grid.asset]]", "[grid.asset]", "needs double brackets: [[grid.asset]]"),
        ("1883", "true", "mqtt.port: must be a whole number, not True"),
        ("1883", "", "line 2, column 8: not valid TOML"),
        ("1.2", "nan", "capacity_mw: must be a finite number"),
        ("1.2", "-1.2", "capacity_mw: must be greater than 0, not -1.2"),
        ("capacity_mw = 1.2", "", "asset 'pv_18': capacity_mw is missing"),
        ("bus = 18", "bus = 18\ngenerator = 2", "feeder, pick, not bus and generator"),
        ('"solar"', '"solr"', "kind: must be 'solar', 'wind', 'load' or 'other', not 'solr'"),
        ('"60s"', "60", "interval: 60 is not a duration"),
        ('"60s"', '"0s"', "interval: must be longer than zero"),
        ('interval = "60s"', 'step = "7m"', "divides a day"),
        ("Berlin", "Berln", "unknown time zone 'Europe/Berln' (did you mean 'Europe/Berlin'?)"),
        ("Süd", "a/b", "goes into topics"),
        ('"feeder.m"', '"C:\\grids\\feeder.m"', "single quotes"),
        (MINIMAL, "", "at least one [[grid]]"),
        (MINIMAL, MINIMAL + MINIMAL[MINIMAL.index("[[grid.asset") :], "2 assets are named 'pv_18'"),
    ],
    ids=lambda value: value[:20],
)
def test_an_error_names_the_file_the_place_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        load(tmp_path, MINIMAL.replace(old, new))
    assert str(caught.value).startswith(str(tmp_path / "gridwatch.toml")) and "\n" not in str(caught.value)


def test_a_secret_in_the_file_is_refused_without_being_repeated(tmp_path):
    with pytest.raises(InputError, match="use password_env or password_file") as caught:
        load(tmp_path, MINIMAL.replace("port = 1883", 'password = "hunter2"'))
    assert "hunter2" not in str(caught.value)


def test_secrets_come_from_a_file_or_the_environment_and_are_not_kept(tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("hunter2\n")
    keys = 'username = "u"\npassword_file = "secret"\n[http]\ntoken_env = "TEST_TOKEN"'
    config = load(tmp_path, MINIMAL.replace("port = 1883", keys))
    with pytest.raises(InputError, match="TEST_TOKEN is not set"):
        config.http.token()
    monkeypatch.setenv("TEST_TOKEN", "hunter3")
    assert (config.mqtt.password(), config.http.token()) == ("hunter2", "hunter3")
    assert "hunter" not in repr(config)


@pytest.mark.parametrize(
    ("text", "seconds"), [("250ms", 0.25), ("1h30m", 5400), ("15 min", 900), ("0.5d", 43200)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == parse_duration(format_duration(timedelta(seconds=seconds)))
    assert parse_duration(text).total_seconds() == seconds


def keys_of(annotation):
    if get_args(annotation):
        return {key for inner in get_args(annotation) for key in keys_of(inner)}
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return set()
    fields = annotation.model_fields.items()
    return {key for name, field in fields for key in {field.alias or name} | keys_of(field.annotation)}


def test_every_key_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    assert {key for key in keys_of(Config) if not re.search(rf"[`.\[]{key}[`\]]|\b{key} =", manual)} == set()

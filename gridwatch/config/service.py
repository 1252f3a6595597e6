"""The sections about the outside world: the broker, HTTP, the store, Alertmanager and metrics."""

import os
import re
import socket
from datetime import timedelta
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, field_validator, model_validator

from gridwatch.errors import InputError
from gridwatch.sections import Count, Flag, Period, RelativePath, Section

Role = Literal["read", "operate"]


def read_secret(key: str, variable: str | None, file: Path | None) -> str | None:
    """The secret behind `<key>_env` or `<key>_file`. It is read on demand, so no section ever holds one."""
    if variable is not None:
        if not os.environ.get(variable):
            raise InputError(f"the environment variable {variable} is not set", place=f"{key}_env")
        return os.environ[variable]
    if file is None:
        return None
    try:
        secret = file.read_text(encoding="utf-8-sig").strip("\r\n")
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}", place=f"{key}_file") from None
    except UnicodeError:
        raise InputError(f"{file} is not UTF-8 text", place=f"{key}_file") from None
    if not secret:
        raise InputError(f"{file} is empty", place=f"{key}_file")
    return secret


def header_safe(token: str | None, place: str) -> str | None:
    if token is not None and not (token.strip() and token.isascii() and token.isprintable()):
        raise InputError("a token must be one line of printable ASCII", place=place)
    return token and token.strip()


def _one_source(section: Section, key: str) -> None:
    if getattr(section, f"{key}_env") is not None and getattr(section, f"{key}_file") is not None:
        raise ValueError(f"give {key}_env or {key}_file, not both")


class Login(Section):
    """How to log in to a server, and whom to trust for its certificate."""

    table: ClassVar[str]

    username: str | None = None
    password_env: str | None = None
    password_file: RelativePath | None = None
    ca_file: RelativePath | None = None
    cert_file: RelativePath | None = None
    key_file: RelativePath | None = None
    key_password_env: str | None = None
    key_password_file: RelativePath | None = None

    def key_password(self) -> str | None:
        return read_secret(f"{self.table}.key_password", self.key_password_env, self.key_password_file)

    def password(self) -> str | None:
        return read_secret(f"{self.table}.password", self.password_env, self.password_file)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        _one_source(self, "password")
        _one_source(self, "key_password")
        if (self.password_env or self.password_file) and not self.username:
            raise ValueError("a password needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class MqttConfig(Login):
    table = "mqtt"

    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[Count, Field(le=65535)] = 1883
    prefix: str = "gridwatch"
    instance: str = Field(default_factory=socket.gethostname)
    keepalive: Period = timedelta(seconds=30)
    persistent_session: Flag = True
    tls: Flag = False

    @model_validator(mode="before")
    @classmethod
    def _tls_defaults(cls, table: object) -> object:
        """Naming a certificate turns TLS on, and TLS has its own port."""
        if isinstance(table, dict) and table.get("tls", "ca_file" in table or "cert_file" in table):
            return {"tls": True, "port": 8883} | table
        return table

    @field_validator("prefix")
    @classmethod
    def _topic(cls, prefix: str) -> str:
        if not all(prefix.split("/")) or set(prefix) & set("+#") or not prefix.isprintable():
            raise ValueError("must be a topic with no empty level, + or #")
        return prefix

    @field_validator("instance")
    @classmethod
    def _topic_level(cls, instance: str) -> str:
        if not instance or set(instance) & set("/+#") or not instance.isprintable():
            raise ValueError("must be a name without /, + or #")
        return instance

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("a certificate is given, but tls = false")
        return self


class UserConfig(Section):
    name: str
    role: Role = "read"
    token_env: str | None = None
    token_file: RelativePath | None = None

    def token(self) -> str | None:
        return read_secret(f"http.user[{self.name}].token", self.token_env, self.token_file)

    @field_validator("name")
    @classmethod
    def _plain(cls, name: str) -> str:
        if not (0 < len(name) <= 200 and name.isprintable()) or ":" in name or name != name.strip():
            raise ValueError("must be 1 to 200 printable characters, with no colon, and no space at an end")
        return name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _one_source(self, "token")
        return self


def _some_hosts(text: object) -> IPv4Network | IPv6Network:
    try:
        network = ip_network(text if isinstance(text, str) else "")
    except ValueError:
        raise ValueError(
            f'{text!r} is not an address or a network, as in "10.0.0.5" or "10.0.0.0/28"'
        ) from None
    if network.prefixlen == 0:
        raise ValueError(f"{text!r} would let anyone take any name; give the proxy's own address")
    return network


class ProxyConfig(Section):
    """A proxy that signs people in, and passes the name on."""

    addresses: tuple[Annotated[IPv4Network | IPv6Network, BeforeValidator(_some_hosts)], ...] = Field(
        min_length=1
    )
    header: str
    role: Role = "read"  # of a name that is no user's

    @field_validator("header")
    @classmethod
    def _header_name(cls, header: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9_-]+", header):
            raise ValueError('must be the name of a header, such as "X-Forwarded-User"')
        return header


class HttpConfig(Section):
    listen: str = "127.0.0.1:9477"
    token_env: str | None = None
    token_file: RelativePath | None = None
    anonymous: Literal["read", "metrics", "none"] = "read"  # what is open to a stranger
    users: tuple[UserConfig, ...] = Field(default=(), alias="user")
    proxy: ProxyConfig | None = None

    @property
    def host(self) -> str:
        return self.listen.rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.listen.rpartition(":")[2])

    @property
    def url(self) -> str:
        """Where a client on the same host finds the server."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"

    def token(self) -> str | None:
        return read_secret("http.token", self.token_env, self.token_file)

    @field_validator("listen")
    @classmethod
    def _address(cls, listen: str) -> str:
        host, _, port = listen.rpartition(":")
        if not host.strip("[]") or not port.isdecimal() or int(port) > 65535:
            raise ValueError(f'{listen!r} is not an address and a port, as in "127.0.0.1:9477"')
        return listen

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _one_source(self, "token")
        names = [user.name for user in self.users]
        for user in self.users:
            if names.count(user.name) > 1:
                raise ValueError(f"two users are called {user.name!r}")
            if not (user.token_env or user.token_file or self.proxy):
                raise ValueError(f"user {user.name!r} needs token_env or token_file, since there is no proxy")
        if self.anonymous != "read" and not (self.token_env or self.token_file or self.users or self.proxy):
            raise ValueError(f'with anonymous = "{self.anonymous}", nobody could read: add a user or a token')
        return self


class StateConfig(Section):
    directory: RelativePath = Field(default=Path("state"), validate_default=True)
    retention: Period = timedelta(days=90)  # of the journal and of studies


class AlertmanagerConfig(Login):
    table = "alertmanager"

    urls: tuple[str, ...] = ()  # every instance; none turns the push off
    alerts: Literal["alarms", "groups"] = "alarms"  # what one alert there stands for
    resend: Period = timedelta(seconds=60)
    token_env: str | None = None
    token_file: RelativePath | None = None

    def token(self) -> str | None:
        return read_secret("alertmanager.token", self.token_env, self.token_file)

    @field_validator("urls")
    @classmethod
    def _addresses(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        for parts in map(urlsplit, urls):
            if "@" in parts.netloc:
                raise ValueError(
                    "an address may not hold a password; use username, with password_env or password_file"
                )
            if parts.scheme not in ("http", "https") or not parts.hostname:
                raise ValueError('each must be an address such as "http://127.0.0.1:9093"')
        return tuple(url.rstrip("/") for url in urls)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _one_source(self, "token")
        if self.username and (self.token_env or self.token_file):
            raise ValueError("give a username or a token, not both")
        if self.username and (":" in self.username or not (self.password_env or self.password_file)):
            raise ValueError("a username needs password_env or password_file, and may hold no colon")
        if self.cert_file and self.urls and all(urlsplit(url).scheme == "http" for url in self.urls):
            raise ValueError("a client certificate is given, but no address is https")
        return self


class MetricsConfig(Section):
    max_elements: Annotated[int, Field(strict=True, ge=0)] = 200  # buses, and as many branches, per grid

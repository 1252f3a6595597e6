"""Pushes alerts to Alertmanager's v2 API: to every instance, at each change, and again on a timer."""

import asyncio
import logging
import ssl
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import aiohttp
from yarl import URL

from gridwatch.encoding import Json
from gridwatch.errors import InputError
from gridwatch.service.tls import Tls

log = logging.getLogger(__name__)

RESENDS_TO_EXPIRY = 4  # as Prometheus does: three may be lost before an alert resolves by itself
REQUEST_SECONDS = 10.0
FIRST_RETRY_SECONDS = 1.0

Identity = frozenset[tuple[str, str]]


@dataclass(frozen=True)
class Notice:
    labels: Mapping[str, str]  # its identity: a new severity resolves one alert and fires another
    annotations: Mapping[str, str]
    since: datetime


@dataclass(frozen=True)
class Target:
    url: str
    resend_seconds: float
    authorization: str = field(default="", repr=False)  # the header's value
    tls: Tls = field(default_factory=Tls)

    def __str__(self) -> str:
        return str(URL(self.url).with_user(None).with_query(None))


class Pusher:
    """One for each instance, so that one that hangs delays no other. Its time is Alertmanager's: the real."""

    def __init__(self, target: Target, firing: Callable[[], Iterable[Notice]]) -> None:
        self.target = target
        self.problem: str | None = None
        self.successes = self.failures = 0
        self._firing = firing
        self._context: ssl.SSLContext | None = None
        self._told: dict[Identity, Notice] = {}
        self._changed = asyncio.Event()

    def wake(self) -> None:
        self._changed.set()

    async def run(self) -> None:
        """Stopping resolves nothing: the alarms still stand, and a restart in time renews them."""
        timeout = aiohttp.ClientTimeout(total=REQUEST_SECONDS)
        retry = FIRST_RETRY_SECONDS
        async with aiohttp.ClientSession(timeout=timeout) as session:
            while True:
                self._changed.clear()
                await self._push(session)
                pause = min(retry, self.target.resend_seconds) if self.problem else self.target.resend_seconds
                retry = 2 * pause if self.problem else FIRST_RETRY_SECONDS
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._changed.wait()

    async def _push(self, session: aiohttp.ClientSession) -> None:
        now = datetime.now(UTC)
        expiry = now + timedelta(seconds=RESENDS_TO_EXPIRY * self.target.resend_seconds)
        firing = {frozenset(notice.labels.items()): notice for notice in self._firing()}
        self._told |= firing
        alerts = [_alert(notice, now, expiry if key in firing else now) for key, notice in self._told.items()]
        if not alerts:
            return
        problem = await self._post(session, alerts)
        if problem is None:
            self.successes += 1
            self._told = firing
        else:
            self.failures += 1
            if problem != self.problem:
                log.warning("%s. Trying again", problem)
        self.problem = problem

    async def _post(self, session: aiohttp.ClientSession, alerts: list[Json]) -> str | None:
        url = URL(self.target.url)
        url = url.with_path(url.path.rstrip("/").removesuffix("/api/v2/alerts") + "/api/v2/alerts")
        headers = {"Authorization": self.target.authorization} if self.target.authorization else {}
        try:
            if self._context is None or self.problem:  # a certificate may have been renewed since
                self._context = self.target.tls.context()
            post = session.post(url, json=alerts, headers=headers, ssl=self._context, allow_redirects=False)
            async with post as response:
                if (status := response.status) >= 300:
                    advice = ": check the user name and password, or the token" if status == 401 else ""
                    return f"Alertmanager at {self.target} answered {status} {response.reason}{advice}"
        except InputError as error:
            return f"cannot reach Alertmanager at {self.target}: {error}"
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            # The text of other errors may quote the request, and so the token.
            is_connecting = isinstance(error, aiohttp.ClientConnectorError)
            cause = error.__cause__ if is_connecting and error.__cause__ else type(error).__name__
            return f"cannot reach Alertmanager at {self.target}: {cause}{_advice(error, url)}"
        return None


def _advice(error: Exception, url: URL) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "; check alertmanager.ca_file"
    # TLS 1.3 turns a client's certificate down only after the handshake, by hanging up.
    hung_up = isinstance(error, aiohttp.ClientOSError | aiohttp.ServerDisconnectedError)
    connected = isinstance(error, aiohttp.ClientSSLError) or not isinstance(
        error, aiohttp.ClientConnectorError
    )
    if hung_up and connected and url.scheme == "https":
        return "; if it wants a client certificate, check alertmanager.cert_file"
    return ""


def _alert(notice: Notice, now: datetime, ends: datetime) -> Json:
    return {
        "labels": {name: value for name, value in notice.labels.items() if value},
        "annotations": dict(notice.annotations),
        "startsAt": min(notice.since, now - timedelta(milliseconds=1)).isoformat(),  # never in the future
        "endsAt": ends.isoformat(),
    }

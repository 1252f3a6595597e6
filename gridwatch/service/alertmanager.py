"""Pushes alerts to Alertmanager's v2 API: to every instance, at each change, and again on a timer."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import aiohttp
from yarl import URL

from gridwatch.encoding import Json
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
    token: str | None = field(default=None, repr=False)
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
        self._told: dict[Identity, Notice] = {}
        self._changed = asyncio.Event()

    def wake(self) -> None:
        self._changed.set()

    async def run(self) -> None:
        """Stopping resolves nothing: the alarms still stand, and a restart in time renews them."""
        connector = aiohttp.TCPConnector(ssl=self.target.tls.context())
        timeout = aiohttp.ClientTimeout(total=REQUEST_SECONDS)
        retry = FIRST_RETRY_SECONDS
        async with aiohttp.ClientSession(connector=connector, timeout=timeout) as session:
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
        headers = {"Authorization": f"Bearer {self.target.token}"} if self.target.token else {}
        try:
            async with session.post(url, json=alerts, headers=headers, allow_redirects=False) as response:
                if response.status >= 300:
                    return f"Alertmanager at {self.target} answered {response.status} {response.reason}"
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            # The text of other errors may quote the request, and so the token.
            cause = (
                error.os_error if isinstance(error, aiohttp.ClientConnectorError) else type(error).__name__
            )
            return f"cannot reach Alertmanager at {self.target}: {cause}"
        return None


def _alert(notice: Notice, now: datetime, ends: datetime) -> Json:
    return {
        "labels": {name: value for name, value in notice.labels.items() if value},
        "annotations": dict(notice.annotations),
        "startsAt": min(notice.since, now - timedelta(milliseconds=1)).isoformat(),  # never in the future
        "endsAt": ends.isoformat(),
    }

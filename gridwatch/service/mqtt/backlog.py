"""Dates the forecasts that have no time of issue, and that the broker may have queued.

Both connections subscribe to them. One that the live connection hears was sent just now. One that only the
persistent session brings was sent while we were not listening, and is dated to when that began.
"""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Iterator
from typing import NamedTuple

TWIN_SECONDS = 0.25  # for which the session's copy waits for the live one
MOST_TWINS = 10_000


class Held(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    sent: float | None  # at the earliest
    until: float


class Backlog:
    def __init__(self, heard_until: float | None) -> None:
        self.heard_until = heard_until  # nothing that was sent before is still to come
        self._deaf_since = heard_until  # likewise, when a connection was last lost; None if never known
        self._held: deque[Held] = deque()
        self._twins: Counter[int] = Counter()

    def note_heard(self, until: float) -> None:
        self.heard_until = max(until, self.heard_until or until)

    def note_live(self, topic: str, payload: bytes, now: float) -> None:
        self.note_heard(now)
        if len(self._twins) >= MOST_TWINS:
            del self._twins[next(iter(self._twins))]
        self._twins[hash((topic, payload))] += 1

    def connection_lost(self) -> None:
        # The session's copies now get the date of the last live one, so their order must settle it.
        if self._deaf_since != self.heard_until:
            self._twins.clear()
        self._deaf_since = self.heard_until

    def hold(self, topic: str, payload: bytes, retained: bool) -> None:
        self._held.append(Held(topic, payload, retained, self._deaf_since, time.monotonic() + TWIN_SECONDS))

    def release(self) -> Iterator[Held]:
        """In order, those that have waited and were not heard live."""
        while self._held:
            first = self._held[0]
            key = hash((first.topic, first.payload))
            if not first.retained and key in self._twins:
                self._held.popleft()
                self._twins[key] -= 1
                if not self._twins[key]:
                    del self._twins[key]
            elif first.retained or time.monotonic() >= first.until:
                yield self._held.popleft()
            else:
                return

    async def wait(self) -> None:
        """Until all that is held now can be released."""
        if self._held:
            await asyncio.sleep(self._held[-1].until - time.monotonic() + 0.001)

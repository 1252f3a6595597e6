"""What must outlive the process. Writes are gathered in memory, and committed together off the event loop.

A store that cannot be written never stops its callers: the writes wait, reads still see them, and
`problem` says what is wrong.
"""

import asyncio
import json
import logging
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from gridwatch.encoding import Json, quick_json, to_json
from gridwatch.service.database import Database, Rows, Statement, is_damage

log = logging.getLogger(__name__)
T = TypeVar("T")

DAEMON = ""  # in place of a grid's name, for what belongs to no grid
MOST_UNWRITTEN = 50_000  # journal entries and documents that wait for a failed store
RETRY_SECONDS, STALLED_AFTER = 1.0, 5.0
STALLED = "the store's disk does not answer"


@dataclass(frozen=True)
class JournalQuery:
    grid: str | None = None
    alarm: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    before: int | None = None  # an entry's `sequence`, to page back from
    limit: int = 100


class Store:
    """To be used from the event loop only."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.problem: str | None = None
        self.failures = 0
        self.set_aside: list[Path] = []
        self._database = Database(directory, self.set_aside.append)
        self._thread = ThreadPoolExecutor(1, "store")
        self._unwritten: dict[tuple[object, ...], Statement] = {}
        self._turn = asyncio.Lock()
        self._retry_at = 0.0
        self._sequence = 0

    async def open(self) -> None:
        """Raises InputError if another daemon has the directory, or a newer version wrote it."""
        try:
            await self._in_thread(self._database.open)
        except (OSError, sqlite3.Error) as error:
            await self._failed(error)
        latest = "SELECT max(id) FROM journal UNION ALL SELECT max(id) FROM outbox"
        self._sequence = max((row[0] or 0 for row in await self._read(latest)), default=0)

    async def close(self) -> None:
        self._retry_at = 0.0
        await self.flush()
        if self.problem != STALLED:
            await self._in_thread(self._database.close)
        self._thread.shutdown(wait=False)

    # A grid's state: forecasts, switch positions, alarms, learned errors.

    def put(self, grid: str, key: str, value: object) -> None:
        """A value of None deletes the key."""
        self._unwritten["state", grid, key] = (
            ("DELETE FROM state WHERE grid = ? AND key = ?", (grid, key))
            if value is None
            else ("REPLACE INTO state VALUES (?, ?, ?)", (grid, key, quick_json(value)))
        )

    async def state(self, grid: str) -> Json:
        found = {}
        for key, text in await self._read("SELECT key, value FROM state WHERE grid = ?", grid):
            if (value := await self._parsed(text)) is not None:
                found[key] = value
        return found

    # The journal.

    def record(self, grid: str, alarm: str, when: datetime, entry: Json) -> None:
        number = self.next_number()
        row = (number, when.timestamp(), grid, alarm, to_json(entry))
        self._unwritten["journal", number] = ("REPLACE INTO journal VALUES (?, ?, ?, ?, ?)", row)

    async def journal(self, query: JournalQuery) -> list[Json]:
        """Newest first."""
        conditions = {
            "grid = ?": query.grid,
            "alarm = ?": query.alarm,
            "time >= ?": query.since and query.since.timestamp(),
            "time < ?": query.until and query.until.timestamp(),
            "id < ?": query.before,
        }
        given = {condition: value for condition, value in conditions.items() if value is not None}
        sql = f"SELECT id, entry FROM journal WHERE {' AND '.join(given) or 1} ORDER BY id DESC LIMIT ?"
        rows = await self._read(sql, *given.values(), query.limit)
        return [{"sequence": number} | entry for number, text in rows if (entry := await self._parsed(text))]

    # Messages that the broker has yet to confirm.

    def enqueue(self, number: int, topic: str, payload: str, retain: bool) -> None:
        row = (number, topic, payload, retain)
        self._unwritten["outbox", number] = ("REPLACE INTO outbox VALUES (?, ?, ?, ?)", row)

    def dequeue(self, number: int) -> None:
        self._unwritten["outbox", number] = ("DELETE FROM outbox WHERE id = ?", (number,))

    async def queued(self) -> Rows:
        return await self._read("SELECT id, topic, payload, retain FROM outbox ORDER BY id")

    # Documents, such as a study's result. They expire with the journal.

    def put_document(self, grid: str, kind: str, key: str, when: datetime, body: bytes) -> None:
        row = (grid, kind, key, when.timestamp(), body)
        self._unwritten["documents", grid, kind, key] = ("REPLACE INTO documents VALUES (?, ?, ?, ?, ?)", row)

    async def document(self, grid: str, kind: str, key: str) -> bytes | None:
        sql = "SELECT body FROM documents WHERE grid = ? AND kind = ? AND key = ?"
        rows = await self._read(sql, grid, kind, key)
        return bytes(rows[0][0]) if rows else None

    async def documents(self, grid: str, kind: str, limit: int = 1000) -> dict[str, bytes]:
        """By key, newest first."""
        sql = (
            "SELECT key, body FROM documents WHERE grid = ? AND kind = ? ORDER BY time DESC, key DESC LIMIT ?"
        )
        return dict(await self._read(sql, grid, kind, limit))

    def expire(self, before: datetime) -> None:
        for table in ("journal", "documents"):
            self._unwritten["expiry", table] = (f"DELETE FROM {table} WHERE time < ?", (before.timestamp(),))

    async def flush(self) -> bool:
        """Commit what was written so far, and tell whether it is on the disk. Never waits for long."""
        if not self._unwritten and not self.problem:
            return True
        if self.problem == STALLED:
            return False
        commit = asyncio.create_task(self._commit())
        await asyncio.wait([commit], timeout=STALLED_AFTER)
        if not commit.done() and not self.problem:
            log.error("%s. Monitoring goes on, and changes wait in memory", STALLED)
            self.problem = STALLED
        return commit.done() and commit.result()

    async def _commit(self) -> bool:
        async with self._turn:
            if self.problem and time.monotonic() < self._retry_at:
                return False
            batch = dict(self._unwritten)
            try:
                await self._in_thread(lambda: self._database.write(batch.values()))
            except Exception as error:
                await self._failed(error)
                return False
            for key, statement in batch.items():
                if self._unwritten.get(key) is statement:
                    del self._unwritten[key]
            if self.problem == STALLED or (self.problem and batch):
                log.info("the store can be written again, and has caught up")
                self.problem = None
            return True

    async def _read(self, sql: str, *values: object) -> Rows:
        unwritten = [] if await self.flush() else list(self._unwritten.values())
        try:
            return await self._in_thread(lambda: self._database.read((sql, values), unwritten))
        except (OSError, sqlite3.Error) as error:
            await self._failed(error)
            return []

    async def _parsed(self, text: str) -> Any:
        try:
            return json.loads(text)
        except (ValueError, TypeError):
            self.failures += 1
            log.error("the store holds a record that cannot be read; it is left out")
            return None

    async def _failed(self, error: Exception) -> None:
        self.failures += 1
        if is_damage(error):
            with suppress(OSError):
                await self._in_thread(lambda: self._database.set_aside(error))
                self.problem = None
                return
        problem = f"the store in {self.directory} cannot be used: {error}"
        if problem != self.problem:
            log.error("%s. Monitoring goes on, and changes wait in memory. Is the disk full?", problem)
        self.problem, self._retry_at = problem, time.monotonic() + RETRY_SECONDS
        history = [key for key in self._unwritten if key[0] != "state"]
        for key in islice(history, max(len(history) - MOST_UNWRITTEN, 0)):
            del self._unwritten[key]

    def next_number(self) -> int:
        """Rising, and clear of the rows of a file that could not be read at the start."""
        self._sequence = max(self._sequence + 1, time.time_ns() // 1000)
        return self._sequence

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

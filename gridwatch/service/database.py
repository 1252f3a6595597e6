"""The SQLite file in the state directory: its lock, its versions, and what to do when it is damaged."""

import errno
import fcntl
import logging
import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gridwatch.errors import InputError

log = logging.getLogger(__name__)

FILE_NAME = "gridwatch.sqlite3"
APPLICATION_ID = 0x47525754  # "GRWT"
LOCK_PATIENCE = 2.0  # seconds for a daemon that was just killed to let go

# One entry for each version. A released entry never changes: add another.
MIGRATIONS = (
    """
    CREATE TABLE state (grid TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (grid, key));
    CREATE TABLE outbox (id INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload TEXT NOT NULL, retain INTEGER);
    CREATE TABLE journal (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, grid TEXT, alarm TEXT, entry TEXT NOT NULL
    );
    CREATE INDEX journal_by_alarm ON journal (grid, alarm);
    CREATE INDEX journal_by_time ON journal (time);
    CREATE TABLE documents (
        grid TEXT, kind TEXT, key TEXT, time REAL NOT NULL, body BLOB NOT NULL, PRIMARY KEY (grid, kind, key)
    );
    CREATE INDEX documents_by_time ON documents (time);
    """,
    # Records gained keys that withdraw an input. A release that ignored them would trust it, so must refuse.
    "",
)

Statement = tuple[str, Sequence[object]]
Rows = list[tuple[Any, ...]]


class DamageError(sqlite3.DatabaseError):
    """The file is not a sound store."""


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    undecodable = "Could not decode" in str(error)
    return (
        isinstance(error, DamageError)
        or undecodable
        or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    )


class Database:
    """Blocking, and for one thread at a time. It opens when it is first used, and again after a failure."""

    def __init__(self, directory: Path, on_set_aside: Callable[[Path], None]) -> None:
        self.directory, self.path = directory, directory / FILE_NAME
        self._on_set_aside = on_set_aside
        self._lock: int | None = None
        self._connection: sqlite3.Connection | None = None

    def open(self) -> sqlite3.Connection:
        """Raises InputError where the user must step in, and OSError or sqlite3.Error where time may help."""
        if self._connection is None:
            if self._lock is None:
                self._lock = _lock(self.directory)
            try:
                _inspect(self.path)
            except sqlite3.DatabaseError as error:
                if not is_damage(error):
                    raise
                self.set_aside(error)
            self._connection = _connect(self.path)
        return self._connection

    def write(self, statements: Iterable[Statement]) -> None:
        """All of them or none."""
        connection = self.open()
        with connection:
            for sql, values in statements:
                connection.execute(sql, values)

    def read(self, query: Statement, unwritten: Iterable[Statement] = ()) -> Rows:
        """The answer as if `unwritten` had been written, which takes no room on the disk."""
        if self._connection is None:
            with closing(_connect(":memory:")) as empty:
                return _read(empty, query, unwritten)
        return _read(self._connection, query, unwritten)

    def set_aside(self, cause: Exception) -> None:
        """Keep a damaged file under a new name, so that the next use starts an empty one."""
        kept = self.path.with_name(f"{FILE_NAME}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}")
        for suffix in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{kept}{suffix}")
        self._disconnect()  # only now: closing first would fold the log into the damaged file
        log.error("the store is damaged (%s). It is kept as %s, and a new one is started", cause, kept)
        self._on_set_aside(kept)

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _disconnect(self) -> None:
        if self._connection is not None:
            with suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None


def _read(connection: sqlite3.Connection, query: Statement, unwritten: Iterable[Statement]) -> Rows:
    try:
        for sql, values in unwritten:
            connection.execute(sql, values)
        return connection.execute(*query).fetchall()
    finally:
        connection.rollback()


def _lock(directory: Path) -> int:
    """The kernel lets go of the lock when the process ends, however it ends."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        handle = os.open(directory / "lock", os.O_RDWR | os.O_CREAT, 0o644)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"cannot be used as the state directory: {error.strerror}", directory) from error
    deadline = time.monotonic() + LOCK_PATIENCE
    while True:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        except BlockingIOError:
            if time.monotonic() > deadline:
                holder = os.read(handle, 20).decode(errors="replace").strip() or "unknown"
                os.close(handle)
                cause = f"this state directory is locked: it is in use by another daemon (process {holder})"
                raise InputError(cause, directory) from None
            time.sleep(0.05)
    with suppress(OSError):
        os.ftruncate(handle, 0)
        os.write(handle, f"{os.getpid()}\n".encode())
    return handle


def _inspect(path: Path) -> None:
    """Read-only, so that a file found wanting stays exactly as it was."""
    if not path.exists():
        return
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as connection:
        (owner,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        (tables,) = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()
        if version > len(MIGRATIONS):
            raise InputError(
                f"a newer gridwatch wrote this store (version {version}; this one reads up to "
                f"{len(MIGRATIONS)}). Upgrade, or choose another state directory",
                path,
            )
        if tables and owner != APPLICATION_ID:
            raise DamageError("it is not a gridwatch store")
        (finding,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        if finding != "ok":
            raise DamageError(" ".join(finding.split()))


def _connect(path: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=2.0, check_same_thread=False)
    try:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA journal_size_limit = 16777216")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        for number, script in enumerate(MIGRATIONS[version:], version + 1):
            marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {number};"
            connection.executescript(f"BEGIN; {script} {marks} COMMIT;")
    except sqlite3.Error:
        connection.close()
        raise
    return connection

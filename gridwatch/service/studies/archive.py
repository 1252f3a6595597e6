"""Finished runs in the daemon's store: a summary and the compressed files of each."""

import json
from datetime import date, datetime

from gridwatch.encoding import Json, to_json
from gridwatch.service.store import Store
from gridwatch.study.schedule import Run

_SUMMARY, _FILE, _DONE = "study", "study-file", "study-done"
_DAYS_DONE = 8
_LISTED = 500  # runs per grid; older ones stay in the store, and are still served by their id


class Archive:
    """Of one grid."""

    def __init__(self, store: Store, grid: str) -> None:
        self._store, self._grid = store, grid
        self.summaries: list[Json] = []  # the latest due first; replaced, never changed
        self._done: dict[str, dict[date, datetime]] = {}

    async def load(self) -> None:
        for key, body in (await self._store.documents(self._grid, _SUMMARY, _LISTED)).items():
            self._list(json.loads(body) | {"id": key})
        for name, done in (await self._store.documents(self._grid, _DONE)).items():
            self._done[name] = {
                date.fromisoformat(day): datetime.fromisoformat(due) for day, due in json.loads(done).items()
            }

    def done(self, study: str) -> dict[date, datetime]:
        """For each of the last days studied, when its latest stored run was due."""
        return self._done.get(study, {})

    def add(self, run: Run, summary: Json, files: dict[str, bytes], day_end: datetime) -> None:
        """All in one transaction. Retention counts from the end of the day, so no run is due twice."""
        name = run.schedule.name
        self._done[name] = done = dict(sorted((self.done(name) | {run.day: run.due}).items())[-_DAYS_DONE:])
        record = {day.isoformat(): due for day, due in done.items()}
        latest_end = day_end + (max(done) - run.day)
        self._store.put_document(self._grid, _DONE, name, latest_end, to_json(record).encode())
        self._store.put_document(self._grid, _SUMMARY, run.id, day_end, to_json(summary).encode())
        for file, body in files.items():
            self._store.put_document(self._grid, _FILE, f"{run.id}/{file}", day_end, body)
        self._list(summary)

    def _list(self, summary: Json) -> None:
        # An id ends in its due time, in UTC.
        ordered = sorted(
            [summary, *self.summaries], key=lambda one: one["id"].rpartition("-")[2], reverse=True
        )
        self.summaries = ordered[:_LISTED]

    def latest(self, study: str) -> Json | None:
        return next((summary for summary in self.summaries if summary["study"] == study), None)

    def last_of_day(self, day: date) -> Json | None:
        """By any schedule."""
        runs = [summary for summary in self.summaries if summary["day"] == day.isoformat()]
        return max(runs, key=lambda summary: datetime.fromisoformat(summary["made_at"]), default=None)

    async def file(self, run: str, name: str) -> bytes | None:
        """Compressed."""
        return await self._store.document(self._grid, _FILE, f"{run}/{name}")

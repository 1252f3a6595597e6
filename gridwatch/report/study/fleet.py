"""The studies of many grids, summed up."""

import json
from datetime import date, datetime

from gridwatch.encoding import Json
from gridwatch.report.spreadsheet import csv_bytes
from gridwatch.report.study.files import RESULT
from gridwatch.security.result import Verdict, weakest, worst
from gridwatch.study.result import FORMAT

_COLUMNS = ("grid", "verdict", "guarantee", "curtailment_mwh", "steps_without_remedy", "complete", "message")


class FleetResult:
    """Takes the grids' results in any order, and keeps little of each."""

    def __init__(self, day: date, grids: list[str]) -> None:
        self._day, self._position = day, {grid: position for position, grid in enumerate(grids)}
        self._summaries: dict[str, Json] = {}
        self._steps: dict[tuple[datetime, datetime], Json] = {}
        self._refused = False

    def add(self, summary: Json, steps: list[Json]) -> None:
        grid = summary["grid"]
        self._summaries[grid] = summary
        for step in steps:
            own = {key: step[key] for key in ("start", "end", "verdict", "guarantee")} | {"grid": grid}
            span = datetime.fromisoformat(step["start"]), datetime.fromisoformat(step["end"])
            both = [self._steps.get(span, own), own]
            worse = max(both, key=lambda one: (one["verdict"].rank, -self._position[one["grid"]]))
            self._steps[span] = worse | _overall(both)

    def refuse(self, grid: str, cause: str) -> None:
        self._summaries[grid] = {"grid": grid, **_NO_ANSWER, "message": cause}
        self._refused = True

    def to_dict(self) -> Json:
        """Each step has the verdict and the name of its worst grid."""
        grids = [self._summaries[grid] for grid in self._position]
        steps = [self._steps[span] for span in sorted(self._steps)]
        if self._refused:
            steps = [step | _overall([step, _NO_ANSWER]) for step in steps]
        return {
            "format": FORMAT,
            "day": self._day.isoformat(),
            **_overall(grids),
            "steps": steps,
            "grids": grids,
        }


_NO_ANSWER: Json = {"verdict": Verdict.UNKNOWN, "guarantee": "estimated"}


def _overall(parts: list[Json]) -> Json:
    return {
        "verdict": worst(part["verdict"] for part in parts),
        "guarantee": weakest(part["guarantee"] for part in parts),
    }


def fleet_files(result: Json) -> dict[str, bytes]:
    return {
        "grids.csv": csv_bytes(_COLUMNS, ([grid.get(key) for key in _COLUMNS] for grid in result["grids"])),
        RESULT: json.dumps(result, allow_nan=False).encode() + b"\n",
    }

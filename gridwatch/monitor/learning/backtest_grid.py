"""Judge a backtest's sets on a grid: what was warned of, against the AC power flow at the actual values."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.problem import Problem
from gridwatch.errors import InputError, suggestion
from gridwatch.monitor.learning.backtest import Day
from gridwatch.monitor.learning.files import Pairs, mean_over
from gridwatch.monitor.model import Dispatch, GridModel
from gridwatch.network.model import Network
from gridwatch.security.assess import assess_network
from gridwatch.security.result import CaseResult, Verdict
from gridwatch.sets.covers import CoverCache
from gridwatch.tables.series import Series, instant

_SOLVER_NOISE = 1e-6  # relative; two solves of one point agree no better
_COUNTS = (
    "intervals", "proven", "inside_set", "inside_set_and_proven", "missed_inside_set", "unsolved",
    "unsolved_called_safe",
)  # fmt: skip


@dataclass
class Tally:
    warned: int = 0  # real violations that were warned of
    missed: int = 0
    false_warnings: int = 0

    def add(self, warned: Bools, happened: Bools) -> None:
        self.warned += int(np.sum(warned & happened))
        self.missed += int(np.sum(~warned & happened))
        self.false_warnings += int(np.sum(warned & ~happened))


@dataclass
class Record:
    """Of one way to warn. A limit counts once in each interval; an interval counts if any limit does."""

    limits: Tally = field(default_factory=Tally)
    intervals: Tally = field(default_factory=Tally)

    def add(self, warned: Bools, happened: Bools) -> None:
        self.limits.add(warned, happened)
        self.intervals.add(np.asarray(warned.any()), np.asarray(happened.any()))


class Schedules:
    """The conventional generators' output and commitment, by the pairs' intervals."""

    def __init__(self, model: GridModel, pairs: Pairs, output: Series | None, running: Series | None) -> None:
        self._model = model
        self.known = np.ones(len(pairs.start), bool)  # the intervals that the files cover
        self._output, self._running = (self._by_generator(series, pairs) for series in (output, running))

    def _by_generator(self, series: Series | None, pairs: Pairs) -> dict[str, Floats]:
        if series is None:
            return {}
        values = mean_over(series, series.p_mw, pairs.start, pairs.end)
        self.known &= np.isfinite(values).any(axis=1)
        generators = (self._generator(name, series.source) for name in series.names)
        return dict(zip(generators, values.T, strict=True))

    def _generator(self, column: str, source: str) -> str:
        table = self._model.network.generators
        if column in table.positions:
            return column
        if table.names.count(column) == 1:
            return table.ids[table.names.index(column)]
        cause = (
            "several generators have this name"
            if column in table.names
            else "the network has no such generator"
        )
        raise InputError(
            cause + suggestion(column, set(table.names) - {column}), source, f"column {column!r}"
        )

    def network(self, row: int) -> Network:
        """A generator that an asset took over follows its forecast, but keeps its commitment."""
        taken_over = {asset.generator for asset in self._model.assets}
        dispatch = {}
        for generator in self._output.keys() | self._running.keys():
            p_mw, on = (_given(values.get(generator), row) for values in (self._output, self._running))
            dispatch[generator] = Dispatch(
                p_mw=None if generator in taken_over else p_mw,
                running=(True if p_mw else None) if on is None else on > 0,
            )
        return self._model.dispatched(self._model.network, dispatch)


def _given(values: Floats | None, row: int) -> float | None:
    return None if values is None or np.isnan(values[row]) else float(values[row])


class GridReplay:
    def __init__(self, model: GridModel, pairs: Pairs, schedules: Schedules) -> None:
        self._model, self._pairs, self._schedules = model, pairs, schedules
        self._covers = CoverCache()
        self._counts: Counter[str] = Counter()
        self._verdicts: Counter[str] = Counter()
        self._escapes: list[dict[str, Any]] = []
        self._records = {"gridwatch": Record(), "witnessed": Record(), "plain_power_flow": Record()}

    def solvable(self, days: Sequence[Day]) -> Iterator[tuple[Day, int]]:
        """The scored intervals that have a schedule, and a forecast and an actual for every asset."""
        usable = self._schedules.known & np.isfinite(self._pairs.forecast - self._pairs.actual).all(axis=1)
        return ((day, index) for day in days for index in np.flatnonzero(usable[day.rows]).tolist())

    def judge(self, day: Day, index: int) -> None:
        model, pairs, row = self._model, self._pairs, int(day.rows[index])
        start, end = instant(pairs.start[row]), instant(pairs.end[row])
        network = model.timetable.apply(self._schedules.network(row), start, end)
        sets = day.sets
        injections = model.injections(
            pairs.forecast[row], sets.lower[index], sets.upper[index], sets.region(index)
        )
        result = assess_network(network, injections, model.options, covers=self._covers)
        values = np.concatenate([pairs.actual[row], np.zeros(len(model.deviations))])
        real = Problem(network, replace(injections, forecast=values), model.options, result.start).nominal
        inside, proven = injections.region.contains(values), result.guarantee == "proven"
        self._verdicts[result.verdict] += 1
        self._counts.update(
            intervals=1, proven=proven, inside_set=inside, inside_set_and_proven=inside and proven
        )
        if real is None:
            self._counts.update(unsolved=1, unsolved_called_safe=result.verdict == Verdict.SAFE)
            if inside and proven:
                self._escapes.append({"time": start.isoformat(), "kind": None, "element": None})
            return
        measured = real.readout.values
        happened = crossing(result.catalogue, measured, measured)
        for name, warned in _warnings(result).items():
            self._records[name].add(warned, happened)
            if name == "gridwatch" and inside:
                self._counts.update(missed_inside_set=int(np.sum(happened & ~warned)))
        if inside and proven:
            slack = _SOLVER_NOISE * (1 + np.abs(measured))
            for position in np.flatnonzero(
                (measured < result.lower - slack) | (measured > result.upper + slack)
            ):
                kind, element = result.catalogue.kinds[position], result.catalogue.elements[position]
                self._escapes.append({"time": start.isoformat(), "kind": kind, "element": element})

    def summary(self) -> dict[str, Any]:
        counts = self._counts
        return {
            "name": self._model.config.name,
            **{name: int(counts[name]) for name in _COUNTS},
            "proven_share": counts["proven"] / counts["intervals"] if counts["intervals"] else None,
            "verdicts": {verdict.value: self._verdicts[verdict] for verdict in Verdict},
            "outside_proven_bounds": self._escapes,
            "warnings": {name: asdict(record) for name, record in self._records.items()},
        }


def _warnings(result: CaseResult) -> dict[str, Bools]:
    """By side and quantity, for each way to warn."""
    catalogue, ranks = result.catalogue, result.ranks
    limited = np.isfinite([catalogue.limit_low, catalogue.limit_high])
    return {
        "gridwatch": limited & (ranks != Verdict.SAFE.rank),
        "witnessed": ranks >= Verdict.AT_RISK.rank,
        "plain_power_flow": ranks == Verdict.VIOLATED.rank,
    }

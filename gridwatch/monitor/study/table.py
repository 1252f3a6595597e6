"""A day's bounds as one table of steps by quantities, and the risks that it holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.result import SIDES, Side, Witness
from gridwatch.monitor.study.plan import Key
from gridwatch.monitor.study.step import StepResult, Watched
from gridwatch.security.result import VERDICTS, Verdict

# Margins that count as equally close, so that voltages and loadings can be ranked together.
NEAR = {"vm_pu": 0.01, "loading_ratio": 0.1}

_CONDITIONS = {("vm_pu", "low"): "undervoltage", ("vm_pu", "high"): "overvoltage"}


@dataclass(frozen=True, eq=False)
class Table:
    """Arrays end in [step, quantity], with NaN for no value. Those with two sides begin with low, high."""

    keys: tuple[Key, ...]
    names: tuple[str, ...]
    nominal: Floats
    bounds: Floats
    limits: Floats
    ranks: Ints

    @cached_property
    def side_margins(self) -> Floats:
        return _margins(self.bounds, self.limits)

    @cached_property
    def margins(self) -> Floats:
        return np.asarray(self.side_margins.min(axis=0))

    @cached_property
    def closeness(self) -> Floats:
        """Margins in units of NEAR, and +inf where one says nothing, as at a source held on its limit."""
        held = (self.bounds[1] - self.bounds[0] < 1e-6) & (np.abs(self.margins) < 1e-6)
        scaled = self.margins / [NEAR[kind] for kind, _ in self.keys]
        return np.where(held | np.isnan(scaled), np.inf, scaled)

    @cached_property
    def worst_first(self) -> Ints:
        """The quantities that have a margin to show."""
        least = self.closeness.min(axis=0, initial=np.inf)
        return np.argsort(least, kind="stable")[: np.isfinite(least).sum()]

    def verdict(self, step: int, column: int) -> Verdict:
        return VERDICTS[int(self.ranks[:, step, column].max())]

    def label(self, column: int) -> str:
        return label(self.keys[column], self.names[column])


def label(key: Key, name: str = "") -> str:
    kind, element = key
    noun = "branch" if kind in ("loading_ratio", "p_from_mw", "q_from_mvar") else "bus"
    return f"{noun} {element}" + (f" ({name})" if name and name != element else "")


def _margins(bounds: Floats, limits: Floats) -> Floats:
    return np.stack([bounds[0] - limits[0], limits[1] - bounds[1]])


def tabulate(results: Sequence[StepResult]) -> Table:
    """Where the network changes within a step, each side of a quantity shows the state that is worse."""
    lists = dict.fromkeys(state.watched for result in results for state in result.states)
    names = {key: name for watched in lists for key, name in zip(watched.keys, watched.names, strict=True)}
    column_of = {key: column for column, key in enumerate(names)}
    columns: dict[Watched, Ints] = {
        watched: np.array([column_of[key] for key in watched.keys], np.int64) for watched in lists
    }
    shape = len(results), len(names)
    nominal, (bounds, limits) = np.full(shape, np.nan), np.full((2, 2, *shape), np.nan)
    ranks = np.full((2, *shape), -1)
    for step, result in enumerate(results):
        for state in result.states:
            at, values, own = columns[state.watched], state.values, state.watched.limits
            before = _margins(bounds[:, step, at], limits[:, step, at])
            worse = np.isnan(before) | (_margins(values[1:], own) < before)
            bounds[:, step, at] = np.where(worse, values[1:], bounds[:, step, at])
            limits[:, step, at] = np.where(worse, own, limits[:, step, at])
            nominal[step, at] = np.where(worse.any(axis=0), values[0], nominal[step, at])
            ranks[:, step, at] = np.maximum(ranks[:, step, at], state.ranks)
    ranks[ranks < 0] = Verdict.UNKNOWN.rank
    return Table(tuple(names), tuple(names.values()), nominal, bounds, limits, ranks)


@dataclass(frozen=True, eq=False)
class Risk:
    """One limit over the whole day. Its figures are those of its worst step."""

    key: Key
    name: str
    side: Side
    verdict: Verdict
    steps: tuple[int, ...]
    worst_step: int
    nominal: float
    bound: float
    limit: float
    witness: Witness | None

    @property
    def condition(self) -> str:
        return _CONDITIONS.get((self.key[0], self.side), "overload")

    @property
    def id(self) -> str:
        return f"{'bus' if self.key[0] == 'vm_pu' else 'branch'}-{self.key[1]}-{self.condition}"

    @property
    def margin(self) -> float:
        return -abs(self.bound - self.limit)


def risks_of(table: Table, results: Sequence[StepResult]) -> list[Risk]:
    """Every limit that is or may be broken, the worst first."""
    at_stake = (table.ranks != Verdict.SAFE.rank) & (table.ranks != Verdict.UNKNOWN.rank)
    risks = []
    for side, column in np.argwhere(at_stake.any(axis=1)).tolist():
        steps = np.flatnonzero(at_stake[side, :, column])
        ranks, key = table.ranks[side, steps, column], table.keys[column]
        step = int(steps[np.lexsort((table.side_margins[side, steps, column], -ranks))[0]])
        found = [state.witnesses.get((key, SIDES[side])) for state in results[step].states]
        furthest = max if side else min
        risks.append(
            Risk(
                key,
                table.names[column],
                SIDES[side],
                VERDICTS[ranks.max()],
                tuple(steps.tolist()),
                step,
                float(table.nominal[step, column]),
                float(table.bounds[side, step, column]),
                float(table.limits[side, step, column]),
                furthest(filter(None, found), key=lambda witness: witness.value, default=None),
            )
        )
    return sorted(risks, key=lambda risk: (-risk.verdict.rank, risk.margin / NEAR[risk.key[0]]))

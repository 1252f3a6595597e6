"""The linear program behind a remedy, in cvxpy.

Compiling it costs several times as much as solving it. So it has parameters, its rows are padded to a
few sizes, and each thread keeps the programs that it has compiled.
"""

import logging
import threading
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gridwatch.arrays import Floats

log = logging.getLogger(__name__)

_LEAST_ROWS = 8
_MOST_PARAMETERS = 5000  # beyond it, compiling for reuse costs more than it saves
_KEPT = 32
_EXCESS_COST = 1e5
_TIE_BREAK = 1e-4
_compiled = threading.local()


@dataclass(frozen=True)
class Proposal:
    x: Floats
    excess: float  # by how much the rows must be broken; 0 if they can all hold


def load_solver() -> Any:
    import cvxpy

    return cvxpy


@cache
def _warn_if_absent() -> None:
    cp = load_solver()
    if cp.HIGHS not in cp.installed_solvers():
        log.error("no remedy can be found, since cvxpy cannot load HiGHS. Run: pip install --upgrade highspy")


def least_cost(cost: Floats, rows: Floats, room: Floats) -> Proposal | None:
    """Minimise cost·x over 0 ≤ x ≤ 1 with rows·x ≤ room, or come as near as can be. None on failure.

    Few of a grid's rows bind, so the worst are tried first, and others join when they are broken.
    """
    chosen = np.zeros(len(room), bool)
    solution: Proposal | None = Proposal((cost < 0).astype(float), 0.0)
    while solution is not None:
        broken = np.where(chosen, 0, rows @ solution.x - room - solution.excess)
        if not (broken > 1e-9).any():
            break
        size = 4 * int(chosen.sum()) or _LEAST_ROWS
        slack = np.where(chosen, -np.inf, -broken)
        chosen[np.argsort(slack, kind="stable")[:size]] = True
        solution = _program(size, len(cost)).solve(cost, rows[chosen], room[chosen])
    return solution


def utmost(cost: Floats, rows: Floats, room: Floats, nearest: Floats) -> Floats:
    """Where the rows cannot all hold: use every lever on the broken ones, and make none worse than `nearest`.

    `nearest` minimises only the worst excess, so it leaves levers unused if none of them moves that row.
    """
    reached = rows @ nearest
    relief = rows[reached > room].sum(axis=0)
    aim = relief / (np.abs(relief).max(initial=0) or 1) + _TIE_BREAK * cost
    solution = least_cost(aim, rows, np.maximum(room, reached) + 1e-7)
    return nearest if solution is None else solution.x


class _Program:
    def __init__(self, height: int, width: int) -> None:
        cp = load_solver()
        self._cost, self._room = cp.Parameter(width), cp.Parameter(height)
        self._rows = cp.Parameter((height, width))
        self._x, self._excess = cp.Variable(width, bounds=[0, 1]), cp.Variable(nonneg=True)
        self._problem = cp.Problem(
            cp.Minimize(self._cost @ self._x + _EXCESS_COST * self._excess),
            [self._rows @ self._x <= self._room + self._excess],
        )

    def solve(self, cost: Floats, rows: Floats, room: Floats) -> Proposal | None:
        cp = load_solver()
        padding = self._room.size - len(room)
        self._cost.value = cost
        self._rows.value = np.vstack([rows, np.zeros((padding, len(cost)))])
        self._room.value = np.concatenate([room, np.ones(padding)])
        try:
            # No warm start: the answer must not depend on what this worker solved before.
            self._problem.solve(
                solver=cp.HIGHS, warm_start=False, ignore_dpp=self._rows.size > _MOST_PARAMETERS,
                presolve="off", threads=1,
            )  # fmt: skip
        except cp.SolverError:
            _warn_if_absent()
            return None
        if self._problem.status != cp.OPTIMAL:
            return None
        return Proposal(np.clip(self._x.value, 0, 1), max(float(self._excess.value), 0.0))


def _program(height: int, width: int) -> _Program:
    kept: dict[tuple[int, int], _Program] = _compiled.__dict__.setdefault("programs", {})
    if (height, width) not in kept:
        if len(kept) >= _KEPT:
            del kept[next(iter(kept))]
        kept[height, width] = _Program(height, width)
    return kept[height, width]

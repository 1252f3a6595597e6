"""The results of many steps as one table, of steps by quantities."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.limits import NEAR
from gridwatch.encoding import Json, finite
from gridwatch.powerflow.catalogue import Catalogue
from gridwatch.security.result import STAKES, VERDICTS
from gridwatch.security.step import Key
from gridwatch.security.step_result import StepResult
from gridwatch.wording import label


@dataclass(frozen=True, eq=False)
class Bands:
    """Arrays end in [step, quantity], with NaN for no value. Those with two sides begin with low, high."""

    results: Sequence[StepResult]
    keys: tuple[Key, ...]
    names: tuple[str, ...]
    nominal: Floats
    bounds: Floats
    limits: Floats
    stakes: Ints  # the worst verdict by which a limit is at stake in some case, or 0
    firm_stakes: Ints  # the same, of the cases that are not supposed
    verdicts: Ints  # by step and quantity, the worst of any case. All three are positions in VERDICTS

    @classmethod
    def of(cls, results: Sequence[StepResult], kinds: Collection[str] = NEAR.keys()) -> Self:
        """Where a step has several cases, each side of a quantity shows the one that is nearest its limit."""
        catalogues = dict.fromkeys(case.catalogue for result in results for case in result.cases)
        names, places = _columns(catalogues, kinds)
        table = np.full((5, len(results), len(names)), np.nan)
        table[3], table[4] = -np.inf, np.inf  # a rating may hold for some steps only
        stakes = np.zeros((2, len(results), len(names)), np.int64)
        firm, verdicts = np.zeros_like(stakes), np.zeros_like(stakes[0])
        for step, result in enumerate(results):
            for case in result.cases:
                catalogue, (positions, at) = case.catalogue, places[case.catalogue]
                arrays = case.nominal, case.lower, case.upper, catalogue.limit_low, catalogue.limit_high
                own = np.array([array[positions] for array in arrays])
                if case is not result.cases[0]:
                    held = table[:, step, at]
                    before = _margins(held[1:3], held[3:])
                    nearer = np.isnan(before) | (_margins(own[1:3], own[3:]) < before)
                    own = np.where([nearer.any(axis=0), *nearer, *nearer], own, held)
                table[:, step, at] = own
                stakes[:, step, at] = np.maximum(stakes[:, step, at], STAKES[case.ranks[:, positions]])
                if not case.supposed:  # these come first
                    firm[:, step, at] = stakes[:, step, at]
                verdicts[step, at] = np.maximum(verdicts[step, at], case.verdicts[positions])
        return cls(
            results,
            tuple(names),
            tuple(names.values()),
            table[0],
            table[1:3],
            table[3:],
            stakes,
            firm,
            verdicts,
        )

    @cached_property
    def columns(self) -> dict[Key, int]:
        return {key: column for column, key in enumerate(self.keys)}

    def label(self, column: int) -> str:
        return label(*self.keys[column], self.names[column])

    @cached_property
    def side_margins(self) -> Floats:
        """Negative beyond the limit."""
        return _margins(self.bounds, self.limits)

    @cached_property
    def margins(self) -> Floats:
        return np.asarray(self.side_margins.min(axis=0))

    @cached_property
    def closeness(self) -> Floats:
        """Margins in units of NEAR, and +inf where one says nothing, as at a source held on its limit."""
        silent = (self.bounds[1] - self.bounds[0] < 1e-6) & (np.abs(self.margins) < 1e-6)
        silent[[result.evidence.beyond_data for result in self.results]] = True
        scaled = self.margins / [NEAR[kind] for kind, _ in self.keys]
        return np.where(silent | np.isnan(scaled), np.inf, scaled)

    @cached_property
    def worst_first(self) -> Ints:
        """The quantities that have a margin to show."""
        least = self.closeness.min(axis=0, initial=np.inf)
        return np.argsort(least, kind="stable")[: np.isfinite(least).sum()]

    def least_margin(self, step: int, kind: str) -> Json | None:
        closeness = np.where([key[0] == kind for key in self.keys], self.closeness[step], np.inf)
        if not np.isfinite(closeness).any():
            return None
        column = int(closeness.argmin())
        return self.to_dict(step, column) | {"margin": float(self.margins[step, column])}

    def to_dict(self, step: int, column: int) -> Json:
        figures = self.nominal[step, column], *self.bounds[:, step, column], *self.limits[:, step, column]
        keys = "nominal", "lower", "upper", "limit_low", "limit_high"
        return {
            "element": self.keys[column][1],
            "name": self.names[column],
            **dict(zip(keys, map(finite, figures), strict=True)),
            "verdict": VERDICTS[self.verdicts[step, column]],
        }


def _columns(
    catalogues: Collection[Catalogue], kinds: Collection[str]
) -> tuple[dict[Key, str], dict[Catalogue, tuple[Ints, Ints]]]:
    """Every quantity's name; and for each catalogue, its positions of those kinds with their columns."""
    names: dict[Key, str] = {}
    columns: dict[Key, int] = {}
    places = {}
    for catalogue in catalogues:
        positions = np.r_[*(catalogue.spans[kind] for kind in kinds)]
        own = {
            (catalogue.kinds[at], catalogue.elements[at]): catalogue.names[at] for at in positions.tolist()
        }
        names |= own
        places[catalogue] = (
            positions,
            np.array([columns.setdefault(key, len(columns)) for key in own], np.int64),
        )
    return names, places


def _margins(bounds: Floats, limits: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.stack([bounds[0] - limits[0], limits[1] - bounds[1]])

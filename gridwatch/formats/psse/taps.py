"""A winding at any ratio or angle: its impedance correction, and the positions of its tap changer."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import radians

import numpy as np

from gridwatch.formats.psse.sections import RawFile
from gridwatch.network.model import TapSetting

_ROUNDING = 1e-5


@dataclass(frozen=True)
class Correction:
    """A factor on the impedance: a broken line, flat beyond its ends."""

    points: tuple[float, ...]
    factors: tuple[complex, ...]

    def factor(self, ratio: float, degrees: float) -> complex:
        by_angle = self.points[0] < 0.5 or self.points[-1] > 1.5
        return complex(np.interp(degrees if by_angle else ratio, self.points, self.factors))


def corrections_of(raw: RawFile) -> dict[int, Correction]:
    tables, width = {}, 3 if raw.version >= 34 else 2
    for entry in raw.entries("impedance correction"):
        records = [raw.record(line, "impedance correction") for line in entry]
        number, *values = (
            each.parsed(text or "0", "a point") for each in records for text in each.fields or [""]
        )
        if any(values[len(values) - len(values) % width :]):
            raise records[0].error(f"version {raw.version} has {width} numbers for each point of a table")
        rows = [values[at : at + width] for at in range(0, len(values) - width + 1, width)]
        points = {row[0]: complex(*row[1:]) for row in rows if any(row[1:])}  # zeros fill the line
        if number in tables:
            raise records[0].error(f"table {number:g} is defined twice")
        if points:
            tables[int(number)] = Correction(tuple(sorted(points)), tuple(points[t] for t in sorted(points)))
    return tables


@dataclass(frozen=True)
class TappedWinding:
    """A bus with the magnetising admittance, a ratio, the impedance, and a second, fixed ratio."""

    ratio: float
    degrees: float
    impedance: complex
    magnetising: complex
    far_ratio: float
    correction: Correction | None

    def setting(self, ratio: float, degrees: float) -> TapSetting:
        factor = self.correction.factor(ratio, degrees) if self.correction else 1
        turns, impedance = ratio / self.far_ratio, self.impedance * factor * self.far_ratio**2
        return TapSetting(turns, radians(degrees), impedance, self.magnetising * turns**2, 0j)


class Positions(Mapping[int, TapSetting]):
    """Even steps, counted from 0. A winding that stands between two has a further position there.

    A large file has millions, so they are worked out on first use.
    """

    def __init__(self, winding: TappedWinding, low: float, high: float, count: int, shifts: bool) -> None:
        self._winding, self._shifts = winding, shifts
        self._low, self._step, self._count = low, (high - low) / (count - 1), count
        self._present = winding.degrees if shifts else winding.ratio
        self._at = bisect_left(range(count), self._present - _ROUNDING, key=self._value)
        self._on_a_step = self._at < count and self._value(self._at) <= self._present + _ROUNDING

    def _value(self, step: int) -> float:
        return self._low + step * self._step

    @cached_property
    def _settings(self) -> dict[int, TapSetting]:
        winding, values = self._winding, [self._value(step) for step in range(self._count)]
        values[self._at : self._at + self._on_a_step] = [self._present]
        return {
            at: winding.setting(winding.ratio, value)
            if self._shifts
            else winding.setting(value, winding.degrees)
            for at, value in enumerate(values)
        }

    def __getitem__(self, position: int) -> TapSetting:
        return self._settings[position]

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return self._count + (not self._on_a_step)

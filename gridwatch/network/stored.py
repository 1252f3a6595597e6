"""The solution that a network file holds, against which its reading can be checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridwatch.arrays import Floats


@dataclass(frozen=True, eq=False)
class StoredState:
    vm: Floats  # by bus; NaN where the file has none
    va: Floats
    # Positions by branch and steps by shunt, where the solution has others than the file's settings.
    taps: Mapping[str, int]
    steps: Mapping[str, int]

    @classmethod
    def of(cls, vm: Floats, va: Floats, taps: Mapping[str, int], steps: Mapping[str, int]) -> Self | None:
        """None for a flat start, and for the result of a DC power flow."""
        known = (vm > 0) & np.isfinite(vm) & np.isfinite(va)
        if not known.any() or np.ptp(vm[known]) == 0 or np.ptp(va[known]) == 0:
            return None
        return cls(np.where(known, vm, np.nan), np.where(known, va, np.nan), taps, steps)

"""The extremes that real AC solutions inside the set have reached."""

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.compiled import kernel
from gridwatch.powerflow.catalogue import Catalogue


class Findings:
    """Arrays have two rows, for the low side and the high side, and run over the catalogue."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.points: list[Floats] = []
        self.unsolved: list[Floats] = []
        self.reached = np.empty((2, len(catalogue)))
        self.reached[0], self.reached[1] = np.inf, -np.inf
        self.source = np.full((2, len(catalogue)), -1)  # which point reached it
        self.searched = np.zeros((2, len(catalogue)), bool)

    def note(self, values: Floats, measured: Floats | None) -> None:
        if measured is None:
            self.unsolved.append(values)
            return
        _extend(measured, len(self.points), self.reached, self.source)
        self.points.append(values)

    def holding(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """These bounds, widened to hold every solution found."""
        return np.minimum(lower, self.reached[0]), np.maximum(upper, self.reached[1])


@kernel
def _extend(measured: Floats, point: int, reached: Floats, source: Ints) -> None:
    for k, value in enumerate(measured):
        if value < reached[0, k]:
            reached[0, k], source[0, k] = value, point
        if value > reached[1, k]:
            reached[1, k], source[1, k] = value, point

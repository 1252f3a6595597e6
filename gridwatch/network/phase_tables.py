"""The buses and branches of a three-phase network, where one name may stand for several rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from gridwatch.arrays import Floats
from gridwatch.errors import InputError
from gridwatch.network.model import Branches, Buses

UNBALANCE_MAX = 0.02


@dataclass(frozen=True, eq=False)
class PhaseBuses(Buses):
    """A row for each whole bus (`675`), each of its nodes (`675.1`) and each pair of them (`675.1.2`).

    Those whose voltage is not reported are internal.
    """

    unbalance_max: Floats  # +inf but for a whole bus with three phases

    @cached_property
    def addresses(self) -> Mapping[str, int]:
        """The voltages that are reported."""
        return {name: row for name, row in self.positions.items() if not self.internal[row]}

    def position(self, element: str) -> int:
        """In any letter case, and with the nodes in any order."""
        bus, *nodes = element.lower().split(".")
        nodes = [node for node in nodes if node != "0"]
        if sorted(nodes) == ["1", "2", "3"] and all(f"{bus}.{node}" in self.positions for node in nodes):
            nodes = []
        names = (".".join([bus, *order]) for order in (nodes, nodes[::-1]))
        return super().position(next((name for name in names if name in self.positions), element.lower()))

    def rows_of(self, element: str) -> list[int]:
        """Those that are reported: each phase, for a whole bus."""
        row = self.position(element)
        if not self.internal[row]:
            return [row]
        bus = self.ids[row].partition(".")[0]
        own = [at for name, at in self.addresses.items() if name.startswith(f"{bus}.")]
        if self.ids[row] != bus or not own:
            reported = ", ".join(self.ids[at] for at in own) or "none"
            raise InputError(f"the voltage {element!r} is not reported. At that bus, these are: {reported}")
        return own


@dataclass(frozen=True, eq=False)
class PhaseBranches(Branches):
    """A row for each conductor, as in `line.650632.1`. Its ratings bound its current."""

    @cached_property
    def _conductors(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for row, name in enumerate(self.ids):
            found.setdefault(name.rpartition(".")[0], []).append(row)
        return found

    @cached_property
    def addresses(self) -> Mapping[str, int]:
        """Whole lines and transformers too, each at its first conductor."""
        return {**{name: rows[0] for name, rows in self._conductors.items()}, **self.positions}

    def position(self, element: str) -> int:
        if rows := self._conductors.get(element.lower()):
            raise InputError(f"name one conductor of {element!r}, such as {self.ids[rows[0]]!r}")
        return super().position(element.lower())

    def rows_of(self, element: str) -> list[int]:
        return self._conductors.get(element.lower()) or [self.position(element)]

    def rated(self, element: str, rating: float) -> Self:
        """Its conductors share the rating, as the current that it means at 1 pu."""
        rows = self.rows_of(element)
        return self.changed(rows, from_rating=rating / len(rows), to_rating=rating / len(rows))

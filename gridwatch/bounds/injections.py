"""What is uncertain in a network: named inputs, where each one enters, and the set they lie in."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.sets.convex import InputSet, Zonotope


@dataclass(frozen=True)
class Input:
    """One uncertain number, in MW (or Mvar, if `reactive`). It adds to what the network has.

    Each unit of it injects `weights[k]` MVA at `buses[k]`: 1 + j·q_per_p for a plant, negative shares
    for a load spread over an area, j for reactive power that moves by itself.
    """

    name: str  # an asset's active and reactive inputs share its name
    buses: tuple[str, ...]
    weights: tuple[complex, ...]
    reactive: bool = False
    origin: tuple[str, str] | None = field(default=None, compare=False)  # file and place, for messages
    # For each of `buses`, the element whose power this is and whose controls it obeys, if any.
    loads: tuple[str, ...] = ()
    generators: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Injections:
    inputs: tuple[Input, ...]  # pass the same tuple again, and its placement on a network is reused
    forecast: Floats
    region: InputSet

    @classmethod
    def none(cls) -> Self:
        return cls((), np.zeros(0), Zonotope(np.zeros(0), np.zeros(0)))

    def scenario(self, values: Floats) -> "Scenario":
        return Scenario(self.inputs, values)


@dataclass(frozen=True, eq=False)
class Scenario:
    """One value for each input: a point that anyone can replay."""

    inputs: tuple[Input, ...]
    values: Floats

    @cached_property
    def p_mw(self) -> dict[str, float]:
        return self._named(reactive=False)

    @cached_property
    def q_mvar(self) -> dict[str, float]:
        """Only the reactive power that moves by itself, on top of what follows active power."""
        return self._named(reactive=True)

    def _named(self, reactive: bool) -> dict[str, float]:
        pairs = zip(self.inputs, self.values.tolist(), strict=True)
        return {item.name: value for item, value in pairs if item.reactive == reactive}

    def to_dict(self) -> dict[str, dict[str, float]]:
        reactive = self.q_mvar
        return {"p_mw": self.p_mw} | ({"q_mvar": reactive} if reactive else {})

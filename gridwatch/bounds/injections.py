"""What is uncertain in a network: named inputs, where each one enters, and the set they lie in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.powerflow.devices.interface import Signal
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

    def signals(self, base_mva: float) -> list[tuple[Signal, float]]:
        """What each unit of it adds to the signals that devices may follow."""
        powers = [complex(weight) / base_mva for weight in self.weights]
        loads, generators = (list(zip(own, powers, strict=False)) for own in (self.loads, self.generators))
        return [
            *((("load_p", load), power.real) for load, power in loads),
            *((("load_q", load), power.imag) for load, power in loads),
            *((("generator_p", generator), power.real) for generator, power in generators),
        ]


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
    source_vm_pu: Mapping[str, float] = field(default_factory=dict)  # by bus, where it is uncertain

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

    def to_dict(self) -> dict[str, Any]:
        further = {"q_mvar": self.q_mvar, "source_vm_pu": dict(self.source_vm_pu)}
        return {"p_mw": self.p_mw} | {key: values for key, values in further.items() if values}

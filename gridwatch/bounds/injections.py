"""What is uncertain in a network: named inputs, where each one enters, and the set they lie in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.meters import Measurement
from gridwatch.network.derived import derived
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
    # A group has an input for its total. Under the same name, each member may have one for how far it departs
    # from its share.
    role: Literal["single", "total", "departure"] = "single"

    @property
    def is_output(self) -> bool:
        """It is the active power of what it is named for."""
        return not self.reactive and self.role != "departure"

    @property
    def members(self) -> tuple[str, ...]:
        return self.generators or self.loads

    @cached_property
    def shares(self) -> Floats:
        """Of its active power, by bus."""
        weights = np.real(self.weights)
        return np.asarray(weights / weights.sum(), float)

    def weights_without(self, tripped: frozenset[str]) -> tuple[complex, ...]:
        if tripped.isdisjoint(self.generators):
            return self.weights
        return tuple(w * (name not in tripped) for name, w in zip(self.generators, self.weights, strict=True))

    def signals(self, base_mva: float) -> list[tuple[Signal, float]]:
        """What each unit of it adds to the signals that devices may follow."""
        if not (self.loads or self.generators):
            return []
        powers = [complex(weight) / base_mva for weight in self.weights]
        loads, generators = (list(zip(own, powers, strict=False)) for own in (self.loads, self.generators))
        return [
            *((("load_p", load), power.real) for load, power in loads),
            *((("load_q", load), power.imag) for load, power in loads),
            *((("generator_p", generator), power.real) for generator, power in generators),
        ]


class Roles:
    """Where the groups are among some inputs."""

    def __init__(self, inputs: tuple[Input, ...]) -> None:
        self._inputs = inputs  # so that their id is not reused
        totals = {
            item.name: row for row, item in enumerate(inputs) if item.role == "total" and item.is_output
        }
        owners = np.array(
            [totals[item.name] if item.role == "departure" else row for row, item in enumerate(inputs)],
            np.int64,
        )
        is_departure = owners != np.arange(len(inputs))
        self.leading: Ints = np.flatnonzero(~is_departure)  # the inputs that are no departures
        self.owners: Ints = np.searchsorted(self.leading, owners)  # of those, each input itself or its total
        # By the position of a group's total: the positions of its members' departures, and their shares.
        self.groups: dict[int, tuple[Ints, Floats]] = {}
        for total in dict.fromkeys(owners[is_departure].tolist()):
            rows = np.flatnonzero(is_departure & (owners == total))
            shares = dict(zip(inputs[total].members, inputs[total].shares.tolist(), strict=True))
            self.groups[total] = rows, np.array([shares[inputs[row].members[0]] for row in rows.tolist()])


def roles_of(inputs: tuple[Input, ...]) -> Roles:
    return derived(Roles, id(inputs), lambda: Roles(inputs))


@dataclass(frozen=True, eq=False)
class Injections:
    inputs: tuple[Input, ...]  # pass the same tuple again, and its placement on a network is reused
    forecast: Floats
    region: InputSet
    measurements: tuple[Measurement, ...] = ()  # only the points whose solutions agree with these count
    # The inputs whose forecast is only a stand-in, by position: whether the set has their whole range.
    unforecast: Mapping[int, bool] = field(default_factory=dict)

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
    tap_positions: Mapping[str, int] = field(default_factory=dict)  # by branch, where it has a control
    shunt_steps: Mapping[str, int] = field(default_factory=dict)
    hunting: tuple[str, ...] = ()  # elements that find no rest here, and only pass through these positions

    @cached_property
    def p_mw(self) -> dict[str, float]:
        return self._named(reactive=False)

    @cached_property
    def q_mvar(self) -> dict[str, float]:
        """Only the reactive power that moves by itself, on top of what follows active power."""
        return self._named(reactive=True)

    @property
    def settings(self) -> list[str]:
        """The sources' voltages and the positions of taps and shunts, in words."""
        return [
            *(f"the source at bus {bus} at {vm:.4f} pu" for bus, vm in self.source_vm_pu.items()),
            *(f"the tap of {branch} at position {at}" for branch, at in self.tap_positions.items()),
            *(f"shunt {shunt} at step {at}" for shunt, at in self.shunt_steps.items()),
        ]

    def _named(self, reactive: bool) -> dict[str, float]:
        rows = roles_of(self.inputs).leading
        pairs = zip(rows.tolist(), self.values[rows].tolist(), strict=True)
        return {self.inputs[row].name: value for row, value in pairs if self.inputs[row].reactive == reactive}

    @cached_property
    def members(self) -> dict[str, dict[str, float]]:
        """By group, then by generator or load: its output or its consumption, in MW."""
        found: dict[str, dict[str, float]] = {}
        for item, value in zip(self.inputs, self.values.tolist(), strict=True):
            if item.role == "departure":
                found[item.name][item.members[0]] += value
            elif item.role == "total" and item.is_output:
                found[item.name] = dict(zip(item.members, (item.shares * value).tolist(), strict=True))
        return found

    def to_dict(self) -> dict[str, Any]:
        further = {
            "q_mvar": self.q_mvar,
            "members": self.members,
            "source_vm_pu": dict(self.source_vm_pu),
            "tap_positions": dict(self.tap_positions),
            "shunt_steps": dict(self.shunt_steps),
            "hunting": list(self.hunting),
        }
        return {"p_mw": self.p_mw} | {key: values for key, values in further.items() if values}

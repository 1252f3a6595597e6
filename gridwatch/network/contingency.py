"""Contingencies, and the network that each one leaves."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from gridwatch.errors import InputError
from gridwatch.network.circuit import circuit_of
from gridwatch.network.derived import derived
from gridwatch.network.model import Network


@dataclass(frozen=True)
class Contingency:
    """Elements that fail together."""

    name: str
    branches: tuple[str, ...] = ()
    generators: tuple[str, ...] = ()


@dataclass(frozen=True)
class Criterion:
    """The contingencies that a grid must withstand, and the limits that hold after one."""

    listed: tuple[Contingency, ...] | None = None  # None for each branch in service, alone
    emergency_factor: float = 1.0
    vm_min: float | None = None  # None for each bus's normal limit
    vm_max: float | None = None

    def __post_init__(self) -> None:
        figures = {"factor": self.emergency_factor, "vm_min_pu": self.vm_min, "vm_max_pu": self.vm_max}
        for name, value in figures.items():
            if value is not None and not (isinstance(value, int | float) and 0 < value < inf):
                raise InputError(f"the emergency {name} must be a number above 0, not {value!r}")
        if (self.vm_min or 0) >= (self.vm_max or inf):
            raise InputError(f"the emergency vm_min_pu, {self.vm_min}, is not below vm_max_pu, {self.vm_max}")

    def contingencies(self, network: Network) -> tuple[Contingency, ...]:
        if self.listed is not None:
            return self.listed
        return derived(circuit_of(network), "each branch", lambda: _each_branch(network))


def _each_branch(network: Network) -> tuple[Contingency, ...]:
    names = (network.branches.ids[row] for row in np.flatnonzero(circuit_of(network).from_node >= 0))
    return tuple(Contingency(f"out_{name}", (name,)) for name in names)


def in_emergency(network: Network, criterion: Criterion) -> Network:
    """Still whole, but with the limits that hold after a contingency."""
    limits = criterion.emergency_factor, criterion.vm_min, criterion.vm_max
    return derived(network, ("emergency", *limits), lambda: _with_limits(network, *limits))


def _with_limits(network: Network, factor: float, vm_min: float | None, vm_max: float | None) -> Network:
    branches, buses = network.branches, network.buses
    branches = replace(
        branches, from_rating=branches.from_emergency * factor, to_rating=branches.to_emergency * factor
    )
    given = {name: value for name, value in {"vm_min": vm_min, "vm_max": vm_max}.items() if value}
    return replace(network, branches=branches, buses=buses.changed(np.arange(len(buses)), **given))


def without(network: Network, contingency: Contingency) -> Network:
    branches = [network.branches.position(name) for name in contingency.branches]
    generators = [network.generators.position(name) for name in contingency.generators]
    return replace(
        network,
        branches=network.branches.changed(branches, closed=False),
        generators=network.generators.changed(generators, running=False),
        tripped=network.tripped.union(contingency.generators),
    )

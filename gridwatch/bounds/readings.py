"""What meters would read at an operating point, and how that follows from the coordinates about it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gridwatch.arrays import Floats
from gridwatch.bounds.interface import AnyAnchor
from gridwatch.bounds.meters import Measurement
from gridwatch.bounds.problem import Anchor
from gridwatch.errors import InputError
from gridwatch.network.model import Network

_LEAST_ERROR = 1e-6  # an equation cannot be met exactly


class Meters:
    """Measurements, placed on a network."""

    def __init__(self, network: Network, measurements: Sequence[Measurement]) -> None:
        self.measurements = tuple(measurements)
        self.kinds = np.array([each.kind for each in measurements])
        self.values = np.array([each.value for each in measurements], float)
        self.errors = np.array([max(each.error, _LEAST_ERROR) for each in measurements])
        places = np.array([_place(network, each) for each in measurements])
        self.buses, self.branches = places[:, :2].T.astype(np.int64)
        self.bases = places[:, 2]

    def without(self, meter: int) -> Meters:
        others = copy(self)
        others.errors = np.where(np.arange(len(self.errors)) == meter, np.inf, self.errors)
        return others


def place_of(network: Network, kind: str, element: str) -> tuple[int, int, float]:
    """A meter's bus, its branch or else -1, and what 1 pu is in its unit."""
    if kind == "vm_pu":
        bus = network.buses.position(element)
        if network.wiring and (phases := network.buses.rows_of(element)) != [bus]:
            raise InputError(f"name one phase of bus {element!r}, such as {network.buses.ids[phases[0]]!r}")
        return bus, -1, 1.0
    branch = network.branches.position(element)
    bus = int(network.branches.from_bus[branch])
    if kind != "i_from_ka":
        return bus, branch, network.base_mva
    if not network.buses.base_kv[bus] > 0:
        raise InputError(f"a current needs a base voltage, and bus {network.buses.ids[bus]!r} has none")
    return bus, branch, network.base_ka(bus)


def _place(network: Network, measurement: Measurement) -> tuple[int, int, float]:
    try:
        return place_of(network, measurement.kind, measurement.element)
    except InputError as error:
        raise InputError(error.cause, *(measurement.origin or ())) from None


class AnyReadings(ABC):
    """About one anchor."""

    def __init__(self, meters: Meters, anchor: AnyAnchor) -> None:
        self.meters, self.anchor = meters, anchor

    @cached_property
    @abstractmethod
    def per_unit(self) -> Floats: ...

    @cached_property
    @abstractmethod
    def slopes(self) -> Floats:
        """Of `misses`, by input."""

    @cached_property
    def misses(self) -> Floats:
        """From each measured value, in units of its error."""
        return np.asarray((self.per_unit * self.meters.bases - self.meters.values) / self.meters.errors)

    @property
    def agree(self) -> bool:
        return bool(np.all(np.abs(self.misses) <= 1))


class Readings(AnyReadings):
    """On a balanced network. Rows are in per unit, over the anchor's coordinates."""

    anchor: Anchor

    def __init__(self, meters: Meters, anchor: Anchor) -> None:
        super().__init__(meters, anchor)
        readout, at = anchor.readout, anchor.readout.places.layout
        nodes = anchor.point.model.circuit.node_of_bus[meters.buses]
        self.live = nodes >= 0
        self.vm = np.where(self.live, anchor.point.vm[nodes], 1.0)
        ends = np.append(readout.places.from_end, -1)[meters.branches]
        self.power = np.append(readout.end_power, 0)[ends]
        self.nu_rows = at.nu_rows(nodes.clip(0))
        p_rows = at.size + ends.clip(0)
        self._columns = np.column_stack([self.nu_rows, p_rows, p_rows + len(readout.end_power)])
        self._width = at.size + 2 * len(readout.end_power)

    def _by_kind(self, vm: Floats | float, p: Floats | float, q: Floats | float, i: Floats) -> Floats:
        kinds = self.meters.kinds
        chosen = np.select([kinds == "vm_pu", kinds == "p_from_mw", kinds == "q_from_mvar"], [vm, p, q], i)
        return np.asarray(chosen * self.live, float)

    @cached_property
    def per_unit(self) -> Floats:
        """A meter without supply reads nothing."""
        return self._by_kind(self.vm, self.power.real, self.power.imag, np.abs(self.power) / self.vm)

    def _rows(self, by_nu: Floats, by_p: Floats, by_q: Floats) -> csr_array[np.float64]:
        weights = np.column_stack([by_nu, by_p, by_q])
        rows, columns = np.nonzero(weights)
        return csr_array(
            (weights[rows, columns], (rows, self._columns[rows, columns])), (len(weights), self._width)
        )

    @cached_property
    def rows(self) -> csr_array[np.float64]:
        """The first-order change in each reading."""
        along = np.exp(1j * np.angle(self.power)) / self.vm
        return self._rows(
            self._by_kind(self.vm / 2, 0, 0, -self.per_unit / 2),
            self._by_kind(0, 1, 0, along.real),
            self._by_kind(0, 0, 1, along.imag),
        )

    def turned_power(self, turn: complex) -> csr_array[np.float64]:
        """Of the power at each current's meter, the part along its value here (1), or across it (1j)."""
        direction = turn * np.exp(1j * np.angle(self.power))
        by_p, by_q = (self._by_kind(0, 0, 0, part) for part in (direction.real, direction.imag))
        return self._rows(np.zeros(len(by_p)), by_p, by_q)

    @cached_property
    def slopes(self) -> Floats:
        found = np.empty((len(self.vm), len(self.anchor.values)))
        for run, state in self.anchor.effects():
            found[:, run] = np.asarray(self.rows @ self.anchor.readout.flows.extend(state))
        found *= (self.meters.bases / self.meters.errors)[:, None]
        return np.nan_to_num(found, posinf=0, neginf=0)

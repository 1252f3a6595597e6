"""From ranges of the complex voltages, in rectangular coordinates, to ranges of the reported quantities.

Let a be the change in each node's voltage. A current is linear in a, and a power is its linear part plus
a·conj(ΔI). So a method needs only to bound linear functions of a; `affine` and `lmi` both do.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.powerflow.quantities import Readout, modulus_range

Range: TypeAlias = tuple[Floats, Floats]
Rows: TypeAlias = "sparse.csr_array[np.complex128]"

_DIRECTIONS = 16


class VoltageChanges(Protocol):
    def span(self, rows: Rows) -> Range:
        """The range of Re(row·a), for each row."""

    def magnitude_span(self, rows: Rows) -> Range:
        """The same for the rows that decide |V|, which may deserve more effort."""

    def modulus(self, rows: Rows) -> Floats:
        """A bound on |row·a|. It only enters the error terms."""


def largest_modulus(span: Callable[[complex], Range]) -> Floats:
    """A bound on |z| from the range of Re(turn·z): the corners of a polygon around it."""
    turns = np.exp(1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    reach = np.max([np.abs(span(turn)).max(axis=0) for turn in turns], axis=0)
    return np.asarray(reach / np.cos(np.pi / (2 * _DIRECTIONS)))


def scaled(factors: Complexes, rows: Rows) -> Rows:
    return sparse.csr_array(rows.multiply(factors[:, None]))


def enclose(
    readout: Readout, changes: VoltageChanges, response: Range, imbalance: Range, output: Range | None = None
) -> Range:
    """Over the catalogue.

    The generators' changes come from the method. Each end of `response` has a row for P and one for Q,
    over the controlled nodes, `imbalance` runs over the islands, and `output` over the devices' outputs.
    """
    places = readout.places
    at, spans = places.layout, places.catalogue.spans
    coordinates = np.zeros((2, at.size + len(places.flow_edges)))
    for side in range(2):
        coordinates[side, at.output] = 0 if output is None else output[side]
        coordinates[side, at.p], coordinates[side, at.q] = response[side]
        coordinates[side, at.imbalance] = imbalance[side]
    bounds = np.array(readout.ranges(coordinates[0], coordinates[1], exact=False))

    for kind, by_node in zip(("vm_pu", "va_deg"), _voltages(readout, changes), strict=True):
        bounds[:, spans[kind]] = np.where(places.bus_nodes >= 0, by_node[:, places.bus_nodes], np.nan)
    ends = _Ends(readout, changes)
    from_ends = places.from_end
    for kind, turn in (("p_from_mw", 1), ("q_from_mvar", -1j)):
        bounds[:, spans[kind]] = ends.power(from_ends, np.full(len(from_ends), turn)) * places.base_mva
    bounds[:, spans["loading_ratio"]] = ends.loading()
    return bounds[0], bounds[1]


def _picking(nodes: Ints, weights: Complexes, size: int) -> Rows:
    """Row k is weights[k] times node nodes[k], or nothing where that is -1."""
    live = np.flatnonzero(nodes >= 0)
    return sparse.csr_array((weights[live], (live, nodes[live])), shape=(len(nodes), size))


def _voltages(readout: Readout, changes: VoltageChanges) -> tuple[Floats, Floats]:
    point, size = readout.point, len(readout.point.vm)
    rows = _picking(np.arange(size), np.exp(-1j * point.va), size)
    along, across = point.vm + np.array(changes.magnitude_span(rows)), np.array(changes.span(-1j * rows))
    turned = np.arctan2(across[:, None], along[None])
    angle = np.where(along[0] > 0, [turned[0].min(axis=0), turned[1].max(axis=0)], [[-np.pi], [np.pi]])
    return modulus_range(along, across), np.degrees(point.va + angle)


class _Ends:
    """The branch ends that `QuantityMap` lists."""

    def __init__(self, readout: Readout, changes: VoltageChanges) -> None:
        places, point, size = readout.places, readout.point, len(readout.point.vm)
        self._places, self._changes = places, changes
        self._own = _picking(places.own, np.ones(len(places.own), complex), size)
        from_other = _picking(places.other, places.y_other.conj(), size)
        self._through = scaled(places.y_own.conj(), self._own) + from_other
        voltage = point.vm * np.exp(1j * point.va)
        self._voltage, self._current = self._own @ voltage, self._through @ voltage
        self._error = changes.modulus(self._own) * changes.modulus(self._through)

    def power(self, ends: Ints, turn: Complexes) -> Floats:
        """The range of Re(turn·S)."""
        voltage, current = turn * self._voltage[ends], self._current[ends]
        rows = scaled(turn * current.conj(), self._own[ends]) + scaled(voltage.conj(), self._through[ends])
        low, high = self._changes.span(rows)
        error = self._error[ends]
        return np.asarray((voltage * current.conj()).real + np.array([low - error, high + error]))

    def loading(self) -> Floats:
        places = self._places
        ends = np.arange(len(places.own))[places.rated_ends]
        by_power, by_current = ends[~places.by_current], ends[places.by_current]
        size = np.empty((2, len(ends)))

        turn = np.exp(-1j * np.angle(self._voltage * self._current.conj()))[by_power]
        along, across = self.power(by_power, turn), self.power(by_power, -1j * turn)
        size[:, ~places.by_current] = modulus_range(along, across)
        current = self._current[by_current]
        rows = scaled(np.exp(-1j * np.angle(current)), self._through[by_current])
        along, across = np.array([self._changes.span(rows), self._changes.span(-1j * rows)])
        size[:, places.by_current] = modulus_range(np.abs(current) + along, across)
        return places.worse(size / places.ratings)

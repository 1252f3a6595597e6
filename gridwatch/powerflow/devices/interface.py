"""What a device is to Newton's method and to the proof.

A device is all the equipment of one kind, as a vector of *outputs* u. Each output injects direction·u at a
node, senses one variable x, and obeys a law that joins u and x. About a point, the law is a line and a
remainder r, for any *droop*:

    Δu + droop·Δx = r,        or with infinite droop,        Δx = r.

The line is the device's part of the Jacobian. Newton's method takes the tangent and r = 0. The proof may
take any line, and needs the range of r. A law may have *regimes*, between which an outer loop switches.

A law may also depend on the inputs, through one *signal* z for each output. Then the right side of its line
is r + gain·Δz.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import singledispatch
from typing import ClassVar, NamedTuple

import numpy as np

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.network.circuit import Circuit
from gridwatch.powerflow.layout import Layout

# What inputs can move besides the nodes' powers: a kind and an element. The kinds "load_p", "load_q" and
# "generator_p" are the per-unit power that the inputs inject, at 1 pu, on behalf of that load or generator.
Signal = tuple[str, str | int]
_ROUNDING: Floats = np.array([[-1e-13], [1e-13]])


class DevicePoint(NamedTuple):
    """An operating point, with the outputs and the regimes of one device."""

    vm: Floats
    va: Floats
    imbalance: Floats
    output: Floats
    regime: Ints
    signal: Floats  # empty for a device that has none


class Surroundings(NamedTuple):
    """For a device whose law reaches beyond its own rows."""

    state: Floats  # the whole box
    proven: bool  # the box is known to hold the solutions, so the law need not be continuous
    # dx/du among the tap changers and switched shunts: at the point, and once generators have run out.
    leverage: Sequence[Floats]
    # One of those and a side: only the states count in which its voltage is in the band (0), or else it is
    # at its lowering (-1) or its raising end (1).
    only: tuple[int, int] | None = None


class DeviceBox(NamedTuple):
    """What the proof knows of one device's outputs. Ranges have two rows: low and high."""

    point: DevicePoint
    droop: Floats
    stiffness: Floats  # k
    sensed: Floats  # the range of Δx
    t: Floats  # the range of Δu − k·Δx
    signal: Floats  # the range of Δz
    around: Surroundings


class Device(ABC):
    nodes: Ints
    direction: Complexes
    # A law with a vertical part is no function of x. If u falls as x rises, it is one of t for any k > 0,
    # and any droop but −k is sound. This asks for the network's du/dx as k, at a solve each; else k is 0.
    needs_stiffness: ClassVar[bool] = False
    broadcasts: ClassVar[bool] = False  # `remainder` also takes ranges by side, box and output
    signals: Sequence[Signal] = ()  # one for each output, or none at all
    # By output, the generator whose reported power includes it. Its direction is then 1 or j.
    generators: Ints | None = None

    def stiff(self) -> Bools:
        return np.full(len(self.nodes), self.needs_stiffness)

    def sensed(self, layout: Layout) -> Ints:
        """The row of each x: a node's θ or ν, an imbalance, an output, or its signal. Its own ν is cheap."""
        return layout.nu_rows(self.nodes)

    @abstractmethod
    def impose(self, point: DevicePoint) -> None:
        """Put the point on the law of its regimes, in place: set each output, or else what it holds."""

    @abstractmethod
    def tangent(self, point: DevicePoint) -> Floats:
        """The droop of the law at this point."""

    @abstractmethod
    def remainder(self, box: DeviceBox) -> Floats:
        """The range of r over the box, in any regime. r must be a continuous function of Δx and t."""

    def gain(self, point: DevicePoint) -> Floats:
        """The weight of each signal in the lines about this point. Any is sound, and du/dz is the tangent."""
        return np.zeros(len(self.signals))

    def switchings(self, point: DevicePoint) -> Iterable[Ints]:
        """Regimes to try in place of those of this solution, the best first. None if it is at rest."""
        return ()

    def first_regimes(self, remembered: Ints) -> Ints:
        """To start from, given those that its nodes had in a solution of this or another network."""
        return np.zeros_like(remembered)

    def last_resort(self) -> Ints:
        """The regimes to start from when all other starts have failed."""
        return np.zeros_like(self.nodes)

    def first_droop(self, point: DevicePoint) -> Floats:
        """The line that the proof tries first."""
        return self.tangent(point)

    def next_droop(self, box: DeviceBox) -> Floats:
        """The line to try after a proof has failed, given about the box that one needs."""
        return box.droop

    def narrowing_droops(self, box: DeviceBox) -> Sequence[Floats]:
        """Lines with which to bound the solutions in a proven box again. The results are intersected."""
        return ()

    def allowed(self, box: DeviceBox) -> tuple[Floats, Floats] | None:
        """The ranges of Δx and Δu that the law itself allows in a proven box, if it knows any."""
        return None


def line(droop: Floats) -> tuple[Floats, Floats]:
    """The weights of Δu and of Δx in r."""
    held = np.isinf(droop)
    return 1.0 - held, np.where(held, 1.0, droop)


def padded(ranges: Floats) -> Floats:
    """A little wider than the rounding in a law, which could otherwise keep a proof from closing."""
    return ranges + _ROUNDING


def extremes(values: Floats) -> Floats:
    """The range of each column."""
    return padded(np.array([values.min(axis=0), values.max(axis=0)]))


def unlike(box: DeviceBox, droops: Floats) -> list[Floats]:
    """Those of these rows of droops that differ enough from the box's own to be worth a proof."""
    apart = np.abs(droops - box.droop).sum(axis=1)
    return list(droops[apart > 0.1 * np.abs(box.droop).sum() + 1e-12])


def by_urgency(regime: Ints, wanted: Ints, urgency: Floats, count: int) -> Iterator[Ints]:
    """Switch the `count` most urgent outputs. That can cycle or overshoot, so then try ever fewer."""
    rank = np.argsort(np.argsort(-urgency, kind="stable"))
    while count:
        yield np.where(rank < count, wanted, regime)
        count //= 2


@singledispatch
def device_for(settings: object, circuit: Circuit) -> Device:
    """Build one of `Network.device_settings`. A device's file registers the type of its settings here."""
    raise TypeError(f"no device is registered for {type(settings).__name__}")

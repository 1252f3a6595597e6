"""The proof for grids in which many generators may reach their reactive limits.

A generator's voltage sags once it is at its upper limit, and rises at its lower one. No one line fits both.
So the equations are written on the chords of both halves of each law, and the two boxes are intersected.

Only the first lines need to map the generators' own remainders into themselves. At a fixed point they then
obey their laws, so the second lines describe the same state. docs/proof.md has the argument.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.problem import Anchor
from gridwatch.bounds.proof.diagonals import Diagonals
from gridwatch.bounds.proof.enclosure import Expansion
from gridwatch.bounds.proof.general_form import SINGLE_PRECISION
from gridwatch.bounds.proof.intervals import common
from gridwatch.bounds.proof.regimes import narrow
from gridwatch.bounds.proof.remainders import device_boxes
from gridwatch.powerflow.devices.interface import DeviceBox
from gridwatch.powerflow.newton import is_plausible, solve_on_rungs

_EXPLORING = (2, 6)  # rough rounds before each choice of anchor and lines


def intersection_after(expansion: Expansion, out_of_time: Callable[[], bool]) -> Expansion | None:
    """One that fits the box which a proof needs. The other devices stay on the lines of this expansion."""
    at, solved = expansion.linear.layout, expansion.anchor
    for stage, rounds in enumerate(_EXPLORING, 1):
        remainders = np.zeros((2, at.remainders.stop - at.remainders.start))
        for _ in range(rounds):
            if out_of_time() or not expansion.is_regular:
                return None
            box = expansion.narrowest(expansion.settled(remainders, rough=True), rough=True)
            if (implied := expansion.remainders(box)) is None:
                return None
            remainders = implied
        anchor = _in_the_middle(solved, expansion, remainders)
        expansion = Intersection(anchor, expansion, box, remainders, thorough=stage == len(_EXPLORING))
    return expansion


def _in_the_middle(solved: Anchor, expansion: Expansion, remainders: Floats) -> Anchor:
    """Losses only lower the voltages, so a box hangs below the solution. The remainders are least about a
    point in its middle: one with half of those losses. That it is no solution shows in its mismatch.
    """
    at, point, rho = expansion.linear.layout, solved.point, np.arange(len(expansion.linear.layout.near_nu))
    cause = expansion.linear.joint_cause(len(rho) + rho, at.split(remainders)[1].mean(axis=0))
    extra = point.injection - point.model.injection + cause[at.nodes, 0].view(complex)
    moved = solve_on_rungs(point.model, extra, point, point.rungs)
    if moved is None or not is_plausible(moved.circuit, moved.va):
        return solved
    return Anchor(
        solved.readout.places, expansion.placement, solved.values, replace(moved, injection=point.injection)
    )


class Intersection(Expansion):
    """On the chords of the upper halves. Its boxes are cut by those on the lower halves."""

    _BOLD_ROUNDS, _WIDENING, _TIGHTENING_ROUNDS = 0, 0.004, 8

    def __init__(
        self, anchor: Anchor, former: Expansion, box: Floats, remainders: Floats, thorough: bool
    ) -> None:
        """The lines fit this box and these remainders of the former expansion."""
        devices = anchor.point.model.devices
        self._limit, self._pv, droops = devices.reactive_limit, devices.pv, np.tile(former.droop, (2, 1))
        if generators := device_boxes(former.linear, box).get(self._limit):
            droops[:, self._pv] = self._limit.half_chords(generators)
        self._diagonals = Diagonals(devices.layout, box, remainders)
        given, how = (anchor, former.placement, former.region), (None, self._diagonals.rows, thorough)
        super().__init__(*given, droops[0], *how)
        other = None if np.array_equal(*droops) else Expansion(*given, droops[1], *how)
        self._other = other if other and other.is_regular else None

    def remainders(self, box: Floats, proven: bool = False) -> Floats | None:
        found = super().remainders(box, proven)
        if found is not None:
            self._diagonals.narrow(found, box)
        return found

    def allowed(self, remainders: Floats, rough: bool = False) -> Floats:
        """The rows of t are not cut: the generators' remainders must close on the first lines alone."""
        box, t = self.narrowest(remainders, rough), self.linear.layout.t
        box[:, t] = self.on_own_lines(remainders, rough)[:, t]
        return box

    def narrowest(self, remainders: Floats, rough: bool) -> Floats:
        return self._common(lambda each, own: each.on_own_lines(own, rough), remainders, rough)

    def coordinates(self, remainders: Floats) -> Floats:
        return self._common(Expansion.coordinates, remainders, rough=False)

    def _common(
        self, box_of: Callable[[Expansion, Floats], Floats], remainders: Floats, rough: bool
    ) -> Floats:
        if self._other is None:
            return box_of(self, remainders)
        at, generators = self.linear.layout, self._narrowed(self._other, remainders, rough)
        first = box_of(self, self._with(remainders, generators))
        box = common(first, box_of(self._other, self._with(remainders, self._on(self._other, generators))))
        box[:, at.t] = first[:, at.t]  # other lines have another stiffness, and so another t
        box[:, at.t][:, self._pv] = generators.t
        nu = at.nu_rows(self._limit.nodes)
        box[:, nu] = common(box[:, nu], self._limit.allowed(generators)[0])
        return box

    def _narrowed(self, other: Expansion, remainders: Floats, rough: bool) -> DeviceBox:
        """Where on their laws the generators can be, by both kinds of line in turn."""
        generators = device_boxes(self.linear, self.on_own_lines(remainders, rough))[self._limit]
        lines, t = (other, self), generators.t.copy()
        ranges = [self._limit.remainder(self._on(each, generators)) for each in lines]
        active = np.flatnonzero(np.any(ranges, axis=(0, 1)))
        systems = [
            each.among(active, self._with(remainders, self._on(each, generators)), rough) for each in lines
        ]
        laws, couplings, fixed = (np.array(part) for part in zip(*systems, strict=True))
        own = np.ascontiguousarray(t[:, active])
        narrow(laws, couplings, fixed, SINGLE_PRECISION + max(each.margin for each in lines), own)
        t[:, active] = own
        return generators._replace(t=t)

    def _on(self, lines: Expansion, generators: DeviceBox) -> DeviceBox:
        return self._limit.on_lines(generators, lines.droop[self._pv], lines.linear.stiffness[self._pv])

    def _with(self, remainders: Floats, generators: DeviceBox) -> Floats:
        found = remainders.copy()
        self.linear.layout.split(found)[2][:, self._pv] = self._limit.remainder(generators)
        return found

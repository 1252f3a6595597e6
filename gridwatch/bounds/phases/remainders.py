"""How far the three-phase equations depart from their linear part. docs/three-phase.md derives each formula.

Every remainder is a complex number, which lies in a rectangle plus a disc. There is one for each port, one
for each coupling, and a real one for each controller.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from gridwatch.arrays import Bools, Complexes, Floats
from gridwatch.bounds.proof.intervals import OUTWARD
from gridwatch.network.derived import derived
from gridwatch.network.phase_circuit import Sparse
from gridwatch.powerflow.phases.equations import PhaseModel, scaled, unit
from gridwatch.powerflow.phases.gauges import times
from gridwatch.powerflow.phases.jacobian import Jacobian
from gridwatch.powerflow.quantities import modulus_range
from gridwatch.sets.convex import InputSet

_MOST_CHANGE = 0.6  # of a port's voltage. The formulas hold below 1, and nothing closes near that
_FEW_NUMBERS = 20_000


class Remainders(NamedTuple):
    box: Floats  # by side (low, high), by part (along, across), and by remainder
    disc: Floats

    def holds(self, other: "Remainders") -> bool:
        inside = (self.box[0] <= other.box[0]) & (other.box[1] <= self.box[1])
        return bool(inside.all() and (other.disc <= self.disc).all())

    def widened(self, share: float) -> "Remainders":
        room = share * (self.box[1] - self.box[0]) / 2 + 1e-13
        return Remainders(self.box + room * OUTWARD[..., None], self.disc * (1 + share) + 1e-13)

    def joined(self, other: "Remainders") -> "Remainders":
        box = np.stack([np.minimum(self.box[0], other.box[0]), np.maximum(self.box[1], other.box[1])])
        return Remainders(box, np.maximum(self.disc, other.disc))


class Loading(NamedTuple):
    """What the inputs of a region do to the terms' powers, beside an anchor's."""

    slopes: Sparse  # by input
    reach: Floats  # the most that the linear part moves each term's power
    bends: Floats  # the range of each follower's departure from its line, by term


def loading_of(jacobian: Jacobian, region: InputSet) -> Loading:
    point, demand = jacobian.point, jacobian.point.model.demand
    chords, bends, offset = [], np.zeros((2, len(demand.port))), region.centre - point.values
    for each in demand.followers:
        now, (below, above) = each.output(point.values), region.spread(each.by_input[None])
        low, high = each.output(region.centre) + below[0], each.output(region.centre) + above[0]
        chords.append(each.chord(low, high))
        bend = each.departure(low, high, chords[-1]) - each.size(now) + chords[-1] * now
        bends[:, each.terms] = bend[:, None]
    slopes = demand.power_slopes(chords)
    return Loading(slopes, _reach(slopes, region, offset), bends)


def _reach(rows: Sparse, region: InputSet, offset: Floats) -> Floats:
    """The largest modulus of each complex row times the inputs' change."""
    found, moving = np.zeros(rows.shape[0]), np.flatnonzero(np.diff(rows.indptr))
    if len(moving):
        own = rows.toarray()[moving] if np.prod(rows.shape) < _FEW_NUMBERS else rows[moving].toarray()
        found[moving] = modulus_range(
            *(np.array(region.spread(part)) + part @ offset for part in (own.real, own.imag))
        )[1]
    return found


class _Sites(NamedTuple):
    """The first two have a row for each remainder, over the state. The others are over the unknowns."""

    phasors: Sparse  # that it depends on
    equations: Sparse  # that it enters. A controller's has none there
    fixing: Sparse  # but enters its own equation: along each remainder, and then across each
    levels: Sparse


def _sites_of(model: PhaseModel) -> _Sites:
    across, count = model.demand.across, len(model.controllers)
    phasors = vstack([across, model.circuit.sensing, model.controllers.sensed], "csr")
    own = eye_array(model.size - model.nodes + count, model.size, k=model.nodes, format="csr")
    levels = eye_array(count, 2 * model.size + count, k=2 * model.size, format="csr")
    before, after = (csr_array((phasors.shape[0] - less, levels.shape[1])) for less in (count, 0))
    return _Sites(phasors, vstack([across, own], "csr"), vstack([before, levels, after], "csr"), levels)


class RemainderLaws:
    """About one Jacobian. The *watched* rows are all that the remainders depend on."""

    def __init__(self, jacobian: Jacobian, loading: Loading, region: InputSet, band: Floats) -> None:
        """A pinned controller keeps its voltage in `band`, and any other may stand on any rung."""
        point, model = jacobian.point, jacobian.point.model
        demand, controllers = model.demand, model.controllers
        self.jacobian, self._loading, self.band, self._laws = jacobian, loading, band, demand.laws
        self._ports, self._count = len(point.volts), len(controllers)
        coupled: Complexes = model.circuit.sensing @ point.state
        self._sites = sites = derived(model, "remainder sites", lambda: _sites_of(model))
        turns = np.concatenate([1 / point.volts, unit(coupled).conj(), unit(point.sensed).conj()])
        self._phasors = len(turns)
        # t is what a pinned controller's level would be if its own voltage stayed.
        self.give: Floats = jacobian.by_controller()[2 * model.size :].diagonal() * jacobian.pinned
        self.watched: Sparse = model.real_rows(scaled(sites.phasors, turns))
        if self._count:
            t = sites.levels - scaled(point.sensing, self.give)
            self.watched = vstack([self.watched, sites.levels, t], "csr")
        now = controllers.levels(point.rungs)
        self.travel = (
            np.stack([controllers.levels(0 * point.rungs), controllers.levels(controllers.tops)]) - now
        )
        self._start = controllers.levels(controllers.starts) - now

        self._values = self._laws.values(point.x)
        self._line = self._values - jacobian.slopes * point.x
        own, self._others = jacobian.stiffness
        self._drawn, self._own, self._apart = np.abs([jacobian.drawn, own, own - jacobian.drawn])
        self._turning = np.abs(own / 2 - jacobian.drawn) + self._own / 2
        by_port = demand.gather @ scaled(loading.slopes, self._values)
        self._moved = _reach(by_port, region, region.centre - point.values)
        self._frames = self._port_frames()
        turn = self._frames[demand.port].conj()
        self._directions = [
            (each * turn).view(float).reshape(-1, 2).T for each in (point.powers, demand.fixed)
        ]
        self.causes = self._causes(unit(coupled))

    def _port_frames(self) -> Complexes:
        """Each rectangle lies along the port's largest term that follows the voltage or a plant's output."""
        point, demand = self.jacobian.point, self.jacobian.point.model.demand
        follows = (self.jacobian.slopes != 0) | demand.laws.pieced | self._loading.bends.any(axis=0)
        powers = np.where(point.powers != 0, point.powers, demand.fixed)
        frames, order = np.ones(self._ports, complex), np.argsort(np.abs(powers) * follows, kind="stable")
        frames[demand.port[order]] = unit(powers[order])
        return frames

    def _causes(self, coupling_frames: Complexes) -> Sparse:
        """For one unit of each remainder along its frame, in a column, and then across it."""
        point, sites = self.jacobian.point, self._sites
        turns = np.concatenate([-self._frames / point.volts.conj(), coupling_frames, np.zeros(self._count)])
        return (point.model.real_rows(scaled(sites.equations, turns.conj())) + sites.fixing).T

    def split(self, watched: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The ranges along, across, of the levels, and of t."""
        ends = np.cumsum([self._phasors, self._phasors, self._count])
        along, across, levels, t = np.hsplit(watched, ends)
        return along, across, levels, t

    def x_ranges(self, watched: Floats) -> Floats:
        along, across, _, _ = self.split(watched)
        point, ports = self.jacobian.point, self._ports
        relative = modulus_range(1 + along[:, :ports], across[:, :ports])
        return np.asarray((point.model.demand.senses @ (relative * np.abs(point.volts)).T).T)

    def linear(self, watched: Floats) -> Remainders:
        """Only the controllers', which are no small terms."""
        t = self.split(watched)[3]
        box = np.zeros((2, 2, self._phasors))
        box[:, 0, self._phasors - self._count :] = self._of_controllers(np.zeros(self._count), t)
        return Remainders(box, np.zeros(self._phasors))

    def exact(self, watched: Floats) -> Remainders | None:
        """Over these ranges of the watched rows. None where the formulas do not hold."""
        along, across, levels, t = self.split(watched)
        ports, last = self._ports, self._phasors - self._count
        sensed = np.abs(self.jacobian.point.sensed) + along[0, last:]
        found = self._of_ports(along[:, :ports], across[:, :ports], self.x_ranges(watched))
        if found is None or not np.all(sensed > 0):
            return None
        box, disc = np.zeros((2, 2, self._phasors)), np.zeros(self._phasors)
        box[..., :ports], disc[:ports] = found
        spread = self.jacobian.point.model.controllers.spread
        gammas = np.sort(levels.clip(*self.travel) @ spread.T, axis=0)
        box[:, 0, ports:last], box[:, 1, ports:last] = (
            times(gammas, x[:, ports:last]) for x in (along, across)
        )
        box[:, 0, last:] = self._of_controllers((across[:, last:] ** 2).max(axis=0) / (2 * sensed), t)
        return Remainders(box, disc)

    def _of_ports(self, a: Floats, b: Floats, x: Floats) -> tuple[Floats, Floats] | None:
        laws, gather, loading = self._laws, self.jacobian.point.model.demand.gather, self._loading
        most_a, most_b = np.abs(a).max(axis=0), np.abs(b).max(axis=0)
        rho = np.hypot(most_a, most_b)
        if not (np.all(rho < _MOST_CHANGE) and np.all(x[0] >= laws.floor)):
            return None
        values = laws.departures(x, np.zeros(x.shape[1]))
        segments = laws.departures(x, self.jacobian.slopes) - self._line, times(loading.bends, values)
        by_term = sum(
            np.sort(own[:, None] * way, axis=0) for own, way in zip(segments, self._directions, strict=True)
        )
        box = (gather @ np.reshape(by_term, (4, -1)).T).T.reshape(2, 2, -1)
        cross = gather @ (loading.reach * np.abs(values - self._values).max(axis=0))
        e = np.hypot(*np.abs(box).max(axis=0)) + cross
        own = np.minimum(self._turning * rho, self._apart * most_a + self._drawn * most_b)
        ell = self._moved + own + self._others @ most_a
        bulge = most_b**2 / (2 * (1 + a[0]))
        bulge = self._own * bulge + self._others @ bulge
        return box, cross + (bulge + (ell + e) * rho) / (1 + a[0])

    def in_band(self, bulge: Floats) -> Floats:
        """The range along each controller's voltage, whose magnitude is up to `bulge` more."""
        return np.asarray(self.band - np.abs(self.jacobian.point.sensed) - bulge * [[1], [0]])

    def _of_controllers(self, bulge: Floats, t: Floats) -> Floats:
        pinned, measured = self.jacobian.pinned, self.jacobian.point.model.controllers.measured
        give = np.where(pinned, self.give, 1)
        found = self.in_band(bulge).clip(*((end - t[::-1]) / give for end in self.travel))
        standing = (self._start - t[::-1]) / give
        found = np.where(
            measured, [np.minimum(found[0], standing[0]), np.maximum(found[1], standing[1])], found
        )
        return np.where(pinned, found, self.travel)


def steady(leverage: Floats, candidates: Bools) -> Bools:
    """Those that can be pinned together: each helps its own voltage, by more than the others can undo.

    That makes the leverage an H-matrix, so the levels that meet any targets are unique.
    """
    chosen = candidates & (leverage.diagonal() > 1e-3)
    while chosen.sum() > 1:
        own = np.abs(leverage[np.ix_(chosen, chosen)])
        values, vectors = np.linalg.eig(own / own.diagonal()[:, None] - np.eye(len(own)))
        if values.real.max() < 0.9:
            break
        chosen[np.flatnonzero(chosen)[np.abs(vectors[:, values.real.argmax()]).argmax()]] = False
    return np.asarray(chosen)

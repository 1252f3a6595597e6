"""What every bounding method takes and gives: `bound(problem) -> Bounds`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csc_array

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.bounds.injections import Injections, Input, Scenario
from gridwatch.bounds.interface import AnyProblem, Ladder
from gridwatch.bounds.options import Options
from gridwatch.bounds.placement import Placement, placement_of
from gridwatch.bounds.regulation import Travel, travel_of
from gridwatch.bounds.result import Shortfall
from gridwatch.bounds.sources import source_errors
from gridwatch.bounds.spread import blank_blocks, runs, spread
from gridwatch.bounds.supply import overdraft_reason
from gridwatch.network.circuit import unsupplied
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.powerflow import complementarity
from gridwatch.powerflow.adjoint import pull_back
from gridwatch.powerflow.catalogue import Catalogue
from gridwatch.powerflow.devices.band import Rests
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.model import Model, model_of
from gridwatch.powerflow.newton import is_plausible, nearby_start, solve, solve_on_rungs, solve_overdrawn
from gridwatch.powerflow.point import OperatingPoint, Start
from gridwatch.powerflow.quantities import QuantityMap, Readout, quantity_map_of
from gridwatch.sets.convex import InputSet
from gridwatch.sets.covers import CoverCache

_MOST_EFFECTS_KEPT = 100_000  # for each of up to a few hundred anchors


@dataclass(frozen=True, eq=False)
class Bounds:
    """Over the catalogue, with NaN where there is no supply."""

    lower: Floats
    upper: Floats
    proven: bool = False
    reason: str | None = None  # why it is not proven
    assumptions: tuple[str, ...] = ()
    doubtful: bool = False  # a proof was tried and failed, which is often a sign of collapse nearby
    rests: tuple[Rests, ...] = ()  # where the regulators can be, in each part of the set

    @classmethod
    def none(cls, catalogue: Catalogue, reason: str) -> "Bounds":
        nothing = np.full(len(catalogue), np.nan)
        return cls(nothing, nothing, reason=reason)


class Anchor:
    """A point of the inputs and its operating point, to linearise about."""

    def __init__(
        self, places: QuantityMap, placement: Placement, values: Floats, point: OperatingPoint
    ) -> None:
        self.values, self.point = values, point
        self.readout = Readout(places, point)
        self._placement = placement
        self._all_effects: tuple[Ints, Floats] | None = None

    @cached_property
    def linear(self) -> Linearisation:
        return Linearisation(self.point)

    def effects(self) -> Iterator[tuple[Ints, Floats]]:
        """The state per unit of each input, in blocks of inputs."""
        if self._all_effects is not None:
            yield self._all_effects
            return
        for run, state in blank_blocks(self.linear.layout.size, np.arange(len(self.values))):
            self.linear.respond(self._placement.put(state, run, np.ones(len(run))))
            if len(run) == len(self.values) and self._effects_are_few:
                self._all_effects = run, state
            yield run, state

    def gradients(self, positions: Ints) -> Floats:
        """d quantity / d input, a row for each of these positions in the catalogue."""
        return self._by_input(positions, self.readout.rows, self.readout.weights)

    def state_gradients(self, rows: Ints) -> Floats:
        """The same for these rows of the state."""
        weights = partial(self.readout.flows.weights_of, size=self.linear.layout.size)
        return self._by_input(rows, lambda state, own: state[own], weights)

    def _by_input(
        self, wanted: Ints, read: Callable[[Floats, Ints], Floats], weights: Callable[[Ints], Floats]
    ) -> Floats:
        """With a solve for each input, or with a transposed one for each row, whichever is less work."""
        found = np.empty((len(wanted), len(self.values)))
        if self._effects_are_few or 2 * len(wanted) >= len(self.values):
            for run, state in self.effects():
                found[:, run] = read(state, wanted)
            return found
        for run in runs(self.linear.layout.size, np.arange(len(wanted))):
            found[run] = self._placement.gradients(pull_back(self.linear, weights(wanted[run])))
        return found

    def along(self, positions: Ints, moves: "csc_array[np.float64]") -> Floats:
        """`gradients` times this matrix, whose columns are changes in the inputs."""
        if self._effects_are_few or 2 * len(positions) < moves.shape[1]:
            return np.asarray(self.gradients(positions) @ moves)
        found, causes = np.empty((len(positions), moves.shape[1])), self._placement.cause @ moves
        for run in runs(self.linear.layout.size, np.arange(moves.shape[1])):
            found[:, run] = self.readout.rows(self.linear.respond(causes[:, run].toarray("C")), positions)
        return found

    @property
    def _effects_are_few(self) -> bool:
        return self.linear.layout.size * len(self.values) <= _MOST_EFFECTS_KEPT

    def slopes(self, positions: Ints) -> Floats:
        """Gradients to search along. A held voltage has none, but will fall where what holds it rises."""
        at, places, held = self.linear.layout, self.readout.places, np.isinf(self.linear.droop)
        found = self.gradients(positions)
        if held.any():
            holder = np.full(at.size + len(places.flow_edges), -1)
            holder[self.point.model.devices.sensed[held]] = at.rows(at.output)[held]
            rows = holder[places.coordinate[positions]]
            if (rows >= 0).any():
                found[rows >= 0] = -self.state_gradients(rows[rows >= 0])
        return np.nan_to_num(found, posinf=0, neginf=0)

    def linear_range(self, region: InputSet) -> tuple[Floats, Floats]:
        """The range of each quantity over the region, in the linear model about this point."""
        low, high = spread(self.linear, self.readout.flows, self._placement, region, with_t=False)
        if not np.array_equal(region.centre, self.values):
            cause = self._placement.add(self.linear.blank(1), (region.centre - self.values)[:, None])
            offset = self.readout.flows.extend(self.linear.respond(cause))[:, 0]
            low, high = low + offset, high + offset
        return self.readout.ranges(low, high, exact=False)


def model_for(network: Network, options: Options, inputs: Sequence[Input] = ()) -> Model:
    """A generator whose output is one of these inputs has nothing more to give to the balance."""
    model = model_of(network, options.balance, options.q_limits, options.p_limits)
    if not (options.p_limits and (model.shared or len(model.circuit.stand_ins))):
        return model
    fed = {name for item in inputs if not item.reactive for name in item.generators}
    table, sharing = network.generators, np.flatnonzero(model.generator_participation).tolist() if fed else []
    rows = [row for row in sharing if table.ids[row] in fed]
    if not rows:
        return model
    pinned = table.changed(rows, p_min=table.p[rows], p_max=table.p[rows])
    return model_for(derived(network, ("fed", *rows), lambda: replace(network, generators=pinned)), options)


class Problem(AnyProblem[Anchor, OperatingPoint]):
    """Of a balanced network."""

    def __init__(
        self,
        network: Network,
        injections: Injections,
        options: Options,
        start: Start | None = None,
        covers: CoverCache | None = None,
        out_of_time: Callable[[], bool] | None = None,
    ) -> None:
        self.model = model_for(network, options, injections.inputs)
        self.places = quantity_map_of(network, self.model)
        self.placement = placement_of(network, self.model.circuit, injections.inputs, self.model.devices)
        ladder = None
        if stepped := self.model.devices.stepped:
            measured = np.array([each.measured for each in stepped.regulators])
            ladder = Ladder(stepped.counts, stepped.starts, measured, stepped.band)
        super().__init__(network, injections, options, self.places.catalogue, ladder, covers, out_of_time)
        self.shortfall: Complexes | None = None  # by node, at the last point that `insist` could not solve
        self._start: Start | OperatingPoint | None = start
        self._most_starts = None if options.persist else 1 + options.witnesses

    @property
    def size(self) -> int:
        return self.model.circuit.size

    def model_at(self, values: Floats) -> Model:
        return self.model.with_signal(self.placement.signal(values))

    def scenario(self, values: Floats) -> Scenario:
        vm, errors = self.model_at(values).vm_set, source_errors(self.network, self.model)
        sources = {bus: float(vm[node]) for bus, (node, _) in errors.items()}
        found = Scenario(self.injections.inputs[: self.given], values[: self.given], sources)
        if (anchor := self.known(values)) is None:
            return found
        (taps, shunts), stepped = self.standing(), self.model.devices.stepped
        hunting: tuple[str, ...] = ()
        for j, regulator in enumerate(stepped.regulators if stepped else ()):
            (shunts if regulator.is_shunt else taps).update(regulator.positions_at(anchor.point.rungs[j]))
            hunting += regulator.elements * bool(anchor.point.hunting[j])
        return replace(found, tap_positions=taps, shunt_steps=shunts, hunting=hunting)

    def solve(self, values: Floats) -> OperatingPoint | None:
        """The AC solution at these inputs, by Newton's method from the first solution found."""
        extra = self.placement.injection(values)
        start = self._start or (nearby_start(self.model, extra) if self.options.persist else None)
        point = solve(self.model_at(values), extra, start, self._most_starts)
        if point is not None and not isinstance(self._start, OperatingPoint):
            self._start = point
        return point

    def solve_on_rungs(self, values: Floats, near: Anchor, rungs: Ints) -> OperatingPoint | None:
        return solve_on_rungs(self.model_at(values), self.placement.injection(values), near.point, rungs)

    def anchor_at(self, values: Floats, point: OperatingPoint) -> Anchor:
        return Anchor(self.places, self.placement, values, point)

    def regulated(self, anchor: Anchor) -> tuple[Floats, Floats]:
        devices = self.model.devices
        if (stepped := devices.stepped) is None:
            return np.zeros(0), np.zeros((0, len(anchor.values)))
        vm, rows = stepped.voltages(anchor.point.by_device[stepped]), devices.sensed[devices.stepping]
        slopes = anchor.state_gradients(rows[stepped.leaders])
        return vm, slopes * vm[:, None] / 2

    def totals(self) -> Floats:
        at = self.model.layout
        return np.array([self.placement.matrix[rows].sum(axis=0) for rows in (at.theta, at.nu)])

    def gradients(self, point: OperatingPoint, positions: Ints) -> Floats:
        return Anchor(self.places, self.placement, self.injections.forecast, point).gradients(positions)

    def insist(self, values: Floats) -> Anchor | None:
        """Where Newton's method failed, minimise the mismatch. If any is left, it is the `shortfall`."""
        extra, model = self.placement.injection(values), self.model_at(values)
        limited = model.devices.active_limit
        point = solve_overdrawn(model, extra, self._start, self._most_starts) if limited else None
        if point is not None and point.overdraft.any():
            self.overdrawn = overdraft_reason(self.network, point)
            self.shortfall = (model.participation * point.overdraft[model.circuit.island]).astype(complex)
            return None
        if not self.options.persist:
            return None
        minimise = partial(complementarity.solve, model, extra, out_of_time=self.out_of_time)
        least = minimise()
        point = least.point
        if point is not None and is_plausible(point.model.circuit, point.va):
            self.findings.unsolved = [other for other in self.findings.unsolved if other is not values]
            self._start = self._start if isinstance(self._start, OperatingPoint) else point
            return self._note(values, point, inside=None)
        if self.options.voltage_limits:
            least = minimise(voltage_limits=True)
        self.shortfall = None if self.ran_out_of_time or least.solved else least.shortfall
        return None

    def shortfalls(self) -> tuple[Shortfall, ...]:
        """The largest ten. Least squares spreads a little over every bus, which says nothing."""
        if self.shortfall is None:
            return ()
        lacking = self.shortfall * self.network.base_mva
        size = np.nan_to_num(np.abs(lacking))
        worst = np.argsort(-size)[: min(10, np.count_nonzero(size > 0.1 * size.max()))]
        found = zip(map(self.model.bus_at, worst), lacking[worst].tolist(), strict=True)
        return tuple(Shortfall(bus, power.real, power.imag) for bus, power in found)

    def assumptions(self) -> tuple[str, ...]:
        network, stepped = self.network, self.model.devices.stepped
        together = tuple(
            f"the tap changers of {', '.join(each.elements)} move together: one node, one band"
            for each in (stepped.regulators if stepped else ())
            if len(each.settings) > 1
        )
        return (
            network.approximations + network.controls.not_modelled() + self.model.notes + together
        ) + tuple(
            f"the reference bus has no running generator, so bus {network.buses.ids[bus]} balances its island"
            for bus in self.model.circuit.stand_ins
        )

    def unsupplied(self) -> tuple[str, ...]:
        if not self.model.circuit.has_dead_buses:
            return ()
        running = self.network.generators.bus[self.network.generators.running]
        return unsupplied(self.network, self.model.circuit, np.append(running, self.placement.buses))

    def regulation(self, nominal: Anchor, rests: Sequence[Rests]) -> tuple[Travel, ...]:
        if (stepped := self.model.devices.stepped) is None:
            return ()
        ladders = [
            (x.is_shunt, x.elements, x.settings[0].bus, x.positions[0].tolist()) for x in stepped.regulators
        ]
        return travel_of(ladders, [nominal.point, *self.solutions()], rests)

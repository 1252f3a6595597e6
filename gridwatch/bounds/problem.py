"""What every bounding method takes and gives: `bound(problem) -> Bounds`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.bounds.findings import Findings
from gridwatch.bounds.injections import Injections, Input, Scenario
from gridwatch.bounds.options import Options
from gridwatch.bounds.placement import placement_of
from gridwatch.bounds.sources import Setting, source_errors
from gridwatch.bounds.spread import blank_blocks, spread
from gridwatch.bounds.supply import overdraft_reason
from gridwatch.errors import InputError
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.powerflow import complementarity
from gridwatch.powerflow.devices.band import Rests
from gridwatch.powerflow.linear import Linearisation
from gridwatch.powerflow.model import Model, model_of
from gridwatch.powerflow.newton import is_plausible, solve, solve_overdrawn
from gridwatch.powerflow.point import OperatingPoint, Start
from gridwatch.powerflow.quantities import Readout, quantity_map_of
from gridwatch.sets.convex import InputSet
from gridwatch.sets.covers import CoverCache

_MOST_EFFECTS_KEPT = 100_000  # for each of up to a few hundred anchors
_NEAR_SET_POINT = 3e-3  # an even error in a source's |V| leaves the centre of its |V|² about this far off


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


class Anchor:
    """A solved point of the inputs, to linearise about."""

    def __init__(self, problem: "Problem", values: Floats, point: OperatingPoint) -> None:
        self.values, self.point = values, point
        self.readout = Readout(problem.places, point)
        self._placement = problem.placement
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
            if len(run) == len(self.values) and state.size <= _MOST_EFFECTS_KEPT:
                self._all_effects = run, state
            yield run, state

    def gradients(self, positions: Ints) -> Floats:
        """d quantity / d input, a row for each of these positions in the catalogue."""
        found = np.empty((len(positions), len(self.values)))
        for run, state in self.effects():
            found[:, run] = self.readout.rows(state, positions)
        return found

    def slopes(self, positions: Ints) -> Floats:
        """Gradients to search along. A held voltage has none, but will fall where what holds it rises."""
        at, places, held = self.linear.layout, self.readout.places, np.isinf(self.linear.droop)
        holder = np.full(at.size + len(places.flow_edges), -1)
        holder[self.point.model.devices.sensed[held]] = at.rows(at.output)[held]
        rows = holder[places.coordinate[positions]]
        found = np.empty((len(positions), len(self.values)))
        for run, state in self.effects():
            found[:, run] = np.where(rows[:, None] < 0, self.readout.rows(state, positions), -state[rows])
        return np.nan_to_num(found, posinf=0, neginf=0)

    def linear_range(self, region: InputSet) -> tuple[Floats, Floats]:
        """The range of each quantity over the region, in the linear model about this point."""
        low, high = spread(self.linear.respond, self.readout, self._placement, region)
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
    table, fed = (
        network.generators,
        {name for item in inputs if not item.reactive for name in item.generators},
    )
    rows = [row for row in np.flatnonzero(model.generator_participation).tolist() if table.ids[row] in fed]
    if not rows:
        return model
    pinned = table.changed(rows, p_min=table.p[rows], p_max=table.p[rows])
    return model_for(derived(network, ("fed", *rows), lambda: replace(network, generators=pinned)), options)


class Problem:
    """One network and one set of injections, with the AC solutions found so far."""

    def __init__(
        self,
        network: Network,
        injections: Injections,
        options: Options,
        start: Start | None = None,
        covers: CoverCache | None = None,
        out_of_time: Callable[[], bool] | None = None,
    ) -> None:
        self.network, self.injections, self.options = network, injections, options
        self.model = model_for(network, options, injections.inputs)
        self.places = quantity_map_of(network, self.model)
        self.catalogue = self.places.catalogue
        self.placement = placement_of(network, self.model.circuit, injections.inputs, self.model.devices)
        self.covers = covers or CoverCache()
        self.findings = Findings(self.catalogue)
        self.shortfall: Complexes | None = None  # by node, at the last point that `insist` could not solve
        self.overdrawn: str | None = None  # why that point has none, if the active limits are the cause
        self.ran_out_of_time = False
        self._out_of_time = out_of_time
        self._start: Start | OperatingPoint | None = start
        self._most_starts = None if options.persist else 1 + options.witnesses
        self._anchors: dict[bytes, Anchor | None] = {}

    def require_at_most(self, most: int, count: int, what: str, form: str = "") -> None:
        """Refuse a case that is too large for the method, before any time is spent on it."""
        if count > most:
            cause = f"{form}{self.options.method} takes at most {most:,} {what}, and this case has {count:,}"
            cause += "; the methods proven and linear have no such limit"
            raise InputError(cause, self.network.source)

    def out_of_time(self) -> bool:
        """Ask only when there is work left to do: a yes marks the result as cut short."""
        self.ran_out_of_time = self.ran_out_of_time or bool(self._out_of_time and self._out_of_time())
        return self.ran_out_of_time

    def model_at(self, values: Floats) -> Model:
        return self.model.with_signal(np.asarray(self.placement.signals @ values))

    @cached_property
    def given(self) -> int:
        """How many of the inputs are the caller's. The rest are the network's own settings."""
        return sum(not isinstance(item, Setting) for item in self.injections.inputs)

    def scenario(self, values: Floats) -> Scenario:
        vm, errors = self.model_at(values).vm_set, source_errors(self.network, self.model)
        sources = {bus: float(vm[node]) for bus, (node, _) in errors.items()}
        found = Scenario(self.injections.inputs[: self.given], values[: self.given], sources)
        anchor, network, stepped = (
            self._anchors.get(values.tobytes()),
            self.network,
            self.model.devices.stepped,
        )
        if anchor is None:
            return found
        taps = {
            name: network.tap_position(name)
            for each in network.controls.tap_changers
            for name in each.branches
        }
        shunts = {each.shunt: network.shunt_step(each.shunt) for each in network.controls.switched_shunts}
        hunting: tuple[str, ...] = ()
        for j, regulator in enumerate(stepped.regulators if stepped else ()):
            (shunts if regulator.is_shunt else taps).update(regulator.positions_at(anchor.point.rungs[j]))
            hunting += regulator.elements * bool(anchor.point.hunting[j])
        return replace(found, tap_positions=taps, shunt_steps=shunts, hunting=hunting)

    @cached_property
    def starts(self) -> Ints:
        """The inputs that say where each regulator starts. There are none unless `with_starts` added them."""
        settings = enumerate(self.injections.inputs[self.given :], self.given)
        return np.array(
            [at for at, item in settings if isinstance(item, Setting) and item.signal[0] == "start"], np.int64
        )

    def starting_from(self, values: Floats, rungs: Ints) -> Floats:
        """These inputs, with the regulators starting there, but for those whose position is measured."""
        if stepped := len(self.starts) and self.model.devices.stepped:
            values = values.copy()
            values[self.starts] = (rungs - stepped.starts) * [
                not each.measured for each in stepped.regulators
            ]
        return values

    def lies_in(self, region: InputSet, values: Floats) -> bool:
        """Wherever the regulators start."""
        if len(self.starts):
            values = values.copy()
            values[self.starts] = 0
        return region.contains(values)

    def solutions(self) -> list[OperatingPoint]:
        """Those found inside the set."""
        anchors = (self._anchors.get(values.tobytes()) for values in self.findings.points)
        return [anchor.point for anchor in anchors if anchor]

    def solve(self, values: Floats) -> OperatingPoint | None:
        """The AC solution at these inputs, by Newton's method from the first solution found."""
        point = solve(self.model_at(values), self.placement.injection(values), self._start, self._most_starts)
        if point is not None and not isinstance(self._start, OperatingPoint):
            self._start = point
        return point

    def no_bounds(self, reason: str) -> Bounds:
        nothing = np.full(len(self.catalogue), np.nan)
        return Bounds(nothing, nothing, reason=reason)

    def measure(self, point: OperatingPoint) -> Floats:
        return Readout(self.places, point).values

    def gradients(self, point: OperatingPoint, positions: Ints) -> Floats:
        return Anchor(self, self.injections.forecast, point).gradients(positions)

    def visit(self, values: Floats, inside: bool | None = None) -> Anchor | None:
        """Solve at these inputs, once, and note the outcome if they are inside the set."""
        key = values.tobytes()
        if key not in self._anchors:
            self._note(values, self.solve(values), inside)
        return self._anchors[key]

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

    def _note(self, values: Floats, point: OperatingPoint | None, inside: bool | None) -> Anchor | None:
        anchor = self._anchors[values.tobytes()] = None if point is None else Anchor(self, values, point)
        if self.lies_in(self.injections.region, values) if inside is None else inside:
            self.findings.note(values, None if anchor is None else anchor.readout.values)
        return anchor

    @cached_property
    def nominal(self) -> Anchor | None:
        return self.visit(self.injections.forecast) or self.insist(self.injections.forecast)

    def anchor_for(self, region: InputSet) -> Anchor:
        """The region's centre, or the forecast if the centre has no solution."""
        nominal = self.nominal
        if nominal is None:
            raise ValueError("a method needs a forecast that has a solution")
        slack = 1e-12 * np.abs(nominal.values)
        slack[self.given :] = _NEAR_SET_POINT
        if np.all(np.abs(region.centre - nominal.values) <= slack):
            return nominal
        return self.visit(region.centre) or nominal

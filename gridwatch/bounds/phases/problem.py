"""A three-phase network with its inputs, behind the interface that the searches and methods use."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.injections import Injections, Input, Scenario
from gridwatch.bounds.interface import AnyProblem, Ladder
from gridwatch.bounds.options import Options
from gridwatch.bounds.regulation import Travel, travel_of
from gridwatch.bounds.sources import Setting, with_settings
from gridwatch.bounds.spread import blank_blocks
from gridwatch.errors import InputError
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.network.phase_circuit import Sparse, ports_at, wiring_of
from gridwatch.powerflow.devices.band import Rests
from gridwatch.powerflow.phases.controllers import acting, controllers_of
from gridwatch.powerflow.phases.demand import Feed, Owner
from gridwatch.powerflow.phases.equations import PhaseModel, PhasePoint
from gridwatch.powerflow.phases.factors import columns_of
from gridwatch.powerflow.phases.gauges import Gauges, PhaseReadout
from gridwatch.powerflow.phases.jacobian import Jacobian
from gridwatch.powerflow.phases.solver import Solver
from gridwatch.powerflow.point import Start
from gridwatch.sets.covers import CoverCache

METHODS = ("proven", "linear", "sampling")

_MOST_EFFECTS_KEPT = 100_000  # for each of up to a few hundred anchors


def require_supported(network: Network, options: Options) -> None:
    refused = {
        f"the method {options.method} (use {', '.join(METHODS)})": options.method not in METHODS,
        "sharing the imbalance among generators": options.balance != "slack",
        "a study of contingencies": options.criterion is not None,
        "finding what the buses lack (--voltage-limits)": options.voltage_limits,
    }
    for what in (what for what, asked in refused.items() if asked):
        raise InputError(f"{what} needs a balanced network, and this one has three phases", network.source)
    acting(network)


def _source_errors(network: Network) -> dict[str, tuple[str, float]]:
    """By generator, its bus and its error."""
    errors, table = {each.bus: each.vm_error for each in network.controls.sources}, network.generators
    errors = {network.buses.ids[network.buses.position(bus)]: error for bus, error in errors.items()}
    buses = {name: network.buses.ids[table.bus[table.position(name)]] for name in wiring_of(network).sources}
    return {name: (bus, errors[bus]) for name, bus in buses.items() if errors.get(bus)}


def with_phase_sources(injections: Injections, network: Network) -> Injections:
    """Each input is the change in a source's voltage."""
    errors = _source_errors(network)
    settings = tuple(
        Setting(f"source voltage at bus {bus}", (), (), signal=("source", name))
        for name, (bus, _) in errors.items()
    )
    reach = np.array([error for _, error in errors.values()])
    return with_settings(injections, network, settings, np.stack([-reach, reach]))


def with_phase_starts(injections: Injections, network: Network) -> Injections:
    """As `sources.with_starts`."""
    controllers = controllers_of(network).each
    settings = tuple(Setting(each.name, (), (), signal=("start", each.name)) for each in controllers)
    return with_settings(injections, network, settings, np.zeros((2, len(settings))))


def model_of(network: Network, inputs: tuple[Input, ...]) -> PhaseModel:
    def build() -> tuple[PhaseModel, object]:
        own = ((column, item.signal) for column, item in enumerate(inputs) if isinstance(item, Setting))
        sources = {str(name): column for column, (kind, name) in own if kind == "source"}
        return PhaseModel(network, list(feeds_of(network, inputs)), len(inputs), sources), inputs

    return derived(network, ("phase model", id(inputs)), build)[0]  # it keeps `inputs` alive, and so their id


def feeds_of(network: Network, inputs: Sequence[Input]) -> Iterator[Feed]:
    for column, item in enumerate(inputs):
        for place, weight in enumerate(item.weights_without(network.tripped)):
            try:
                yield Feed(_owner(network, item, place), column, weight / network.base_mva)
            except InputError as error:
                raise InputError(f"{item.name!r}: {error.cause}", *(item.origin or ())) from None


def _owner(network: Network, item: Input, place: int) -> Owner:
    if item.loads:
        return "load", network.loads.position(item.loads[place])
    if item.generators:
        return "generator", network.generators.position(item.generators[place])
    row = network.buses.position(item.buses[place])
    ports_at(network, row)
    return "bus", row


class PhaseAnchor:
    """A solved point of the inputs, to linearise about. Its Jacobian is too large to keep."""

    def __init__(self, gauges: Gauges, point: PhasePoint) -> None:
        self.values, self.point, self.readout = point.values, point, PhaseReadout(gauges, point)
        self._effects: Floats | None = None

    @cached_property
    def by_level(self) -> Floats:
        """The unknowns for one unit of each controller's level, in a column."""
        return Jacobian(self.point).by_controller()

    @cached_property
    def leverage(self) -> Floats:
        """Of each controller's level, in a column, on each one's voltage."""
        return np.asarray(np.nan_to_num(self.point.sensing @ self.by_level))

    @cached_property
    def flow_steps(self) -> Floats:
        """How far a step of each controller, either way, moves the flow that it switches by."""
        state, own, size = self.point.state, self.point.model.controllers, self.point.model.size
        found = np.zeros(len(own))
        for j in (j for j, each in enumerate(own.each) if each.rule):
            step = own.steps[j] * (self.by_level[:size, j] + 1j * self.by_level[size : 2 * size, j])
            found[j] = np.abs(np.diff([own.flows(state + way * step)[j] for way in (-1, 0, 1)])).max()
        return found

    def effects_on(self, rows: Sparse) -> Floats:
        """Of each input on these rows over the unknowns, with the controllers held."""
        if self._effects is not None:
            return np.asarray(rows @ self._effects)
        jacobian, demand = Jacobian(self.point), self.point.model.demand
        outputs = (each.output(self.values) for each in demand.followers)
        chords = [each.chord(p, p) for each, p in zip(demand.followers, outputs, strict=True)]
        causes = jacobian.input_causes(demand.power_slopes(chords))
        found = np.zeros((rows.shape[0], len(self.values)))
        if len(self.point.rungs):
            vars(self).setdefault("by_level", jacobian.by_controller())
        for run, _ in blank_blocks(causes.shape[0], np.arange(len(self.values))):
            state = jacobian.solve(columns_of(causes, run))
            found[:, run] = rows @ state
            if len(run) == len(self.values) and state.size <= _MOST_EFFECTS_KEPT:
                self._effects = state
        return found

    def gradients(self, positions: Ints) -> Floats:
        return self.effects_on(self.readout.rows(positions)) + self.readout.gauges.blank[positions, None]

    def along(self, positions: Ints, moves: "csc_array[np.float64]") -> Floats:
        return np.asarray(self.gradients(positions) @ moves)

    @cached_property
    def sensed_slopes(self) -> Floats:
        return np.nan_to_num(self.effects_on(self.point.sensing))

    @cached_property
    def following(self) -> Floats:
        """The levels that undo a unit of each regulated voltage, for the taps not stuck at an end."""
        controllers, sensed = self.point.model.controllers, np.abs(self.point.sensed)
        free = ~controllers.shunts & (controllers.band[0] <= sensed) & (sensed <= controllers.band[1])
        return np.asarray(np.linalg.pinv(self.leverage * free * free[:, None], rcond=1e-3))

    def slopes(self, positions: Ints) -> Floats:
        """Gradients to search along: the regulators hold their voltages."""
        rows = self.readout.rows(positions)
        found = self.effects_on(rows)
        if len(self.point.rungs):
            found -= (rows @ self.by_level) @ self.following @ self.sensed_slopes
        return np.nan_to_num(found, posinf=0, neginf=0)


class PhaseProblem(AnyProblem[PhaseAnchor, PhasePoint]):
    def __init__(
        self,
        network: Network,
        injections: Injections,
        options: Options,
        start: Start | None = None,
        covers: CoverCache | None = None,
        out_of_time: Callable[[], bool] | None = None,
    ) -> None:
        require_supported(network, options)
        self.model = model = model_of(network, injections.inputs)
        self.gauges = derived(model.circuit, ("gauges", network.buses), lambda: Gauges(network, model))
        own = model.controllers
        ladder = Ladder(own.tops + 1, own.starts, own.measured, own.band) if len(own) else None
        super().__init__(network, injections, options, self.gauges.catalogue, ladder, covers, out_of_time)
        self._solver = Solver(model, start)

    @property
    def size(self) -> int:
        return self.model.nodes if self.model.circuit.sources else 0

    def solve(self, values: Floats) -> PhasePoint | None:
        own = self.model.controllers
        moved = np.rint(values[self.starts]).astype(np.int64) if len(self.starts) else 0
        return self._solver.at_rest(values, np.clip(own.starts + moved, 0, own.tops))

    def solve_on_rungs(self, values: Floats, near: PhaseAnchor, rungs: Ints) -> PhasePoint | None:
        return self._solver.on_rungs(values, rungs, near.point.state)

    def anchor_at(self, values: Floats, point: PhasePoint) -> PhaseAnchor:
        return PhaseAnchor(self.gauges, point)

    def regulated(self, anchor: PhaseAnchor) -> tuple[Floats, Floats]:
        return np.abs(anchor.point.sensed), anchor.sensed_slopes

    def totals(self) -> Floats:
        drawn = self.model.demand.by_input.sum(axis=0)
        return np.stack([-drawn.real, drawn.imag])

    def scenario(self, values: Floats) -> Scenario:
        model, errors = self.model, _source_errors(self.network)
        vm = zip(
            model.circuit.sources, (model.set_points + model.source_slopes @ values).tolist(), strict=True
        )
        sources = {errors[name][0]: value for name, value in vm if name in errors}
        found = Scenario(self.injections.inputs[: self.given], values[: self.given], sources)
        if (anchor := self.known(values)) is None:
            return found
        (taps, shunts), hunting = self.standing(), list[str]()
        for each, rung, hunts in zip(
            model.controllers.each, anchor.point.rungs, anchor.point.hunting, strict=True
        ):
            (shunts if each.is_shunt else taps)[each.control.elements[0]] = int(each.positions[rung])
            hunting += each.control.elements * bool(hunts)
        return replace(found, tap_positions=taps, shunt_steps=shunts, hunting=tuple(hunting))

    def unsupplied(self) -> tuple[str, ...]:
        network = self.network
        tables = {"load": network.loads.bus, "generator": network.generators.bus}
        rows = {
            row if kind == "bus" else int(tables[kind][row]) for kind, row in self.model.demand.unsupplied
        }
        return tuple(network.buses.ids[row] for row in sorted(rows))

    def assumptions(self) -> tuple[str, ...]:
        return self.network.approximations

    def regulation(self, nominal: PhaseAnchor, rests: Sequence[Rests]) -> tuple[Travel, ...]:
        own = self.model.controllers.each
        ladders = [(x.is_shunt, x.control.elements, x.control.bus, x.positions.tolist()) for x in own]
        return travel_of(ladders, [nominal.point, *self.solutions()], rests) if own else ()

"""The reported quantities: their values at an operating point, and how they follow from a state.

The *coordinates* of a state are its rows (`Layout`), followed by the flow rows here. Each
quantity but a loading is a function of one coordinate; a loading needs the parts of each end's power
along and across its value at the point.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.compiled import kernel
from gridwatch.network.circuit import Circuit
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.powerflow.branch_ends import end_powers, flow_rows, loading_ranges
from gridwatch.powerflow.catalogue import catalogue_of
from gridwatch.powerflow.model import Model
from gridwatch.powerflow.point import OperatingPoint


class FlowRows(NamedTuple):
    """Row r is weights[r]·(ν, d, s, ρ), read from the state's rows columns[r]."""

    columns: Ints
    weights: Floats
    edge: Ints  # -1 for a branch that is open or joins a node to itself

    def apply(self, state: Floats, rows: slice | Ints = slice(None)) -> Floats:
        columns = self.columns[rows]
        out = np.empty((len(columns), state.shape[1]))
        _apply(columns, self.weights[rows], state, out)
        return out

    def weights_of(self, coordinates: Ints, size: int) -> Floats:
        """On a state of this size, a column for each of these coordinates."""
        found, columns = np.zeros((size, len(coordinates))), np.arange(len(coordinates))
        is_flow = coordinates >= size
        found[coordinates[~is_flow], columns[~is_flow]] = 1
        rows = coordinates[is_flow] - size
        np.add.at(found, (self.columns[rows], columns[is_flow, None]), self.weights[rows])
        return found

    def extend(self, state: Floats) -> Floats:
        """All the coordinates."""
        return np.concatenate([state, self.apply(state)])

    def followed_by(self, others: "FlowRows") -> "FlowRows":
        return FlowRows._make(map(np.concatenate, zip(self, others, strict=True)))


@kernel
def _apply(columns: Ints, weights: Floats, state: Floats, out: Floats) -> None:
    for r in range(len(columns)):
        a, b, c, d = columns[r, 0], columns[r, 1], columns[r, 2], columns[r, 3]
        wa, wb, wc, wd = weights[r, 0], weights[r, 1], weights[r, 2], weights[r, 3]
        for k in range(state.shape[1]):
            out[r, k] = wa * state[a, k] + wb * state[b, k] + wc * state[c, k] + wd * state[d, k]


class QuantityMap:
    """The places where the quantities are read. It holds for every operating point of one model."""

    def __init__(self, network: Network, model: Model) -> None:
        self.catalogue = listed = catalogue_of(network)
        self.layout = at = model.layout
        self.base_mva = network.base_mva
        circuit, branches, count = model.circuit, network.branches, len(network.branches)
        self.bus_nodes = circuit.node_of_bus[listed.rows["vm_pu"]]

        # Ends: the from end of every branch, then the from and the to ends of the rated ones. Each lot is in
        # the order of the edges, since a large state is many times slower to read at random.
        rated = listed.rows["loading_ratio"]
        every, self.rated_order = (
            np.argsort(circuit.edge_of_branch[own]) for own in (np.arange(count), rated)
        )
        self.from_end, self.rated_end = np.argsort(every), np.argsort(self.rated_order)  # the other way
        rated = rated[self.rated_order]
        branch = np.concatenate([every, rated, rated])
        is_to = np.arange(len(branch)) >= count + len(rated)
        self.rated_ends = slice(count, len(branch))
        self.own = np.where(is_to, circuit.to_node[branch], circuit.from_node[branch])
        self.other = np.where(is_to, circuit.from_node[branch], circuit.to_node[branch])
        self._branch, self._is_to = branch, is_to
        self.y_own, self.y_other = self.admittances(circuit)
        self.ratings = np.concatenate([branches.from_rating[rated], branches.to_rating[rated]])
        self.by_current = branches.rated_by_current[branch[self.rated_ends]]
        self.any_by_current = bool(self.by_current.any())
        edge = circuit.edge_of_branch[branch]
        near = np.where(edge < 0, np.maximum(self.own, 0), np.append(circuit.near, 0)[edge])
        self.spans_edge, self.is_far = edge >= 0, (edge >= 0) & (near != self.own)
        on_edge = [np.where(edge < 0, 0, run.start + edge) for run in (at.d, at.s, at.rho)]
        near_nu = np.where(edge < 0, at.nu_rows(near), np.append(at.near_nu, 0)[edge])
        self.flow_columns = np.tile(np.column_stack([near_nu, *on_edge]), (2, 1))
        # A flow row has the ν of its edge. A current at a tapped end needs that of the node besides.
        own_nu = np.where(self.is_far, np.append(at.far_nu, 0)[edge], near_nu)
        self.divides = self.by_current & (own_nu[self.rated_ends] >= at.inner.start)
        self.as_current = self.by_current & ~self.divides
        self.rated_nu = at.nu_rows(np.maximum(self.own[self.rated_ends], 0))
        self.flow_edges = np.tile(edge, 2)

        self.first_unit = listed.spans["p_gen_mw"].start
        self.coordinate = np.zeros(len(listed), np.int64)
        self.scale = np.zeros(len(listed))
        self.offset = np.zeros(len(listed))  # generators only; NaN marks a bus without supply
        nodes = np.maximum(self.bus_nodes, 0)
        self._place("vm_pu", at.nu_rows(nodes), 0.0)
        self._place("va_deg", at.theta_rows(nodes), np.degrees(1.0))
        self._place("p_from_mw", at.size + self.from_end, self.base_mva)
        self._place("q_from_mvar", at.size + len(branch) + self.from_end, self.base_mva)
        self._place_generators(model)
        self.by_output = self._place_outputs(model)

    def admittances(self, circuit: Circuit) -> tuple[Complexes, Complexes]:
        """By end, conjugated: to its own voltage, and to the other."""
        branch, is_to = self._branch, self._is_to
        own = np.where(is_to, circuit.y_tt[branch], circuit.y_ff[branch])
        return own.conj(), np.where(is_to, circuit.y_tf[branch], circuit.y_ft[branch]).conj()

    def worse(self, by_rated_end: Floats) -> Floats:
        """The greater of each rated branch's two ends, in the order of the catalogue."""
        count = len(self.rated_end)
        return np.asarray(
            np.maximum(by_rated_end[..., :count], by_rated_end[..., count:]).take(self.rated_end, -1)
        )

    def _place(
        self, kind: str, coordinate: Ints, scale: Floats | float, offset: Floats | float = 0.0
    ) -> None:
        span = self.catalogue.spans[kind]
        self.coordinate[span], self.scale[span], self.offset[span] = coordinate, scale, offset

    def _place_generators(self, model: Model) -> None:
        """A bus's output is its schedule plus its part of its island's imbalance or its node's response."""
        at, circuit, generators = self.layout, model.circuit, model.generators
        buses, bus_count = self.catalogue.rows["p_gen_mw"], len(circuit.node_of_bus)
        node = circuit.node_of_bus[generators.bus] + 1  # 0 collects those without supply

        def by_bus(values: Floats) -> Floats:
            return np.asarray(np.bincount(generators.bus, values, bus_count)[buses] * self.base_mva, float)

        def node_total(values: Floats) -> Floats:
            return np.bincount(node, values)[node].astype(float)

        def part_of_node(weights: Floats) -> Floats:
            return np.divide(weights, node_total(weights), out=np.zeros(len(weights)), where=weights > 0)

        nodes = circuit.node_of_bus[buses]
        slot, island = circuit.by_bus(model.slot, 0)[buses].clip(0), circuit.by_bus(circuit.island, 0)[buses]
        dead = np.where(nodes < 0, np.nan, 0.0)
        free = np.isin(nodes, np.setdiff1d(circuit.slack_nodes, circuit.leaders))
        sources = (model.generator_holds & np.isin(generators.bus, circuit.slack_buses)).astype(float)
        row = np.where(free, at.p.start + slot, at.imbalance.start + island)
        of_node, of_island = by_bus(part_of_node(sources)), by_bus(model.generator_participation)
        schedule = by_bus(generators.p * generators.running) + dead
        self._place("p_gen_mw", row, np.where(free, of_node, of_island), schedule)
        # Units at one node stand at the same fraction of their reactive range, if all have one.
        holds = model.generator_holds
        room = np.where(holds, generators.q_max - generators.q_min, 0.0)
        ranged = np.isfinite(node_total(room)) & (node_total(room) > 0)
        part = part_of_node(np.where(ranged, room, holds))
        floor = np.where(ranged & holds, generators.q_min, 0.0)
        fixed = model.generator_q + floor - part * node_total(floor)
        self._place("q_gen_mvar", at.q.start + slot, by_bus(part), by_bus(fixed) + dead)

    def _place_outputs(self, model: Model) -> "csr_array[np.float64] | None":
        """What each output of a device adds to each quantity: to its generator's P and Q, if it has one."""
        listed, devices = self.catalogue, model.devices
        bus = np.full(len(devices.nodes), -1)
        for device, run in devices.runs.items():
            if device.generators is not None:
                bus[run] = model.generators.bus[device.generators]
        if not len(outputs := np.flatnonzero(np.isin(bus, listed.rows["p_gen_mw"]))):
            return None
        place, power = np.searchsorted(listed.rows["p_gen_mw"], bus[outputs]), devices.direction[outputs]
        rows = np.concatenate([listed.spans[kind].start + place for kind in ("p_gen_mw", "q_gen_mvar")])
        entries = np.concatenate([power.real, power.imag]) * self.base_mva
        return csr_array((entries, (rows, np.tile(outputs, 2))), (len(listed), len(bus)))


def quantity_map_of(network: Network, model: Model) -> QuantityMap:
    return derived(model, "quantities", lambda: QuantityMap(network, model))


class Readout:
    """The quantities at and about one operating point."""

    def __init__(self, places: QuantityMap, point: OperatingPoint) -> None:
        self.places, self.point = places, point
        moves = point.model.devices.stepped is not None
        y_own, y_other = places.admittances(point.circuit) if moves else (places.y_own, places.y_other)
        self.end_power, self._transfer = end_powers(
            places.own, places.other, y_own, y_other, point.vm, point.va
        )
        self._size, self._capacity = np.abs(self.end_power[places.rated_ends]), places.ratings
        if places.any_by_current:
            vm = np.append(point.vm, 1.0)[
                places.own[places.rated_ends]
            ]  # the last serves ends that have no node
            self._capacity = places.ratings * np.where(places.by_current, vm, 1.0)
        self._loadings = self._size / self._capacity

    @cached_property
    def values(self) -> Floats:
        places, point, at = self.places, self.point, self.places.layout
        spans, values = places.catalogue.spans, np.empty(len(places.coordinate))
        _at_buses(places.bus_nodes, point.vm, point.va, values[spans["vm_pu"]], values[spans["va_deg"]])
        flows = self.end_power[places.from_end] * places.base_mva
        values[spans["p_from_mw"]], values[spans["q_from_mvar"]] = flows.real, flows.imag
        values[spans["loading_ratio"]] = places.worse(self._loadings)
        level, response = np.zeros(at.size + 1), point.response[point.model.controlled]
        level[at.p], level[at.q], level[at.imbalance] = response.real, response.imag, point.imbalance
        units = slice(places.first_unit, None)
        values[units] = places.offset[units] + places.scale[units] * level[places.coordinate[units]]
        return self._with_outputs(values, point.output)

    def _with_outputs(self, values: Floats, outputs: Floats) -> Floats:
        by_output = self.places.by_output
        if by_output is None or not np.count_nonzero(outputs[by_output.indices]):
            return values
        return np.asarray(values + by_output @ outputs)

    @cached_property
    def flows(self) -> FlowRows:
        """The real parts for all ends, then the imaginary ones. Rated ends are turned to lie along."""
        places = self.places
        weights = flow_rows(
            self.end_power, self._transfer, places.is_far, places.spans_edge, places.as_current
        )
        return FlowRows(places.flow_columns, weights, places.flow_edges)

    def rows(self, state: Floats, positions: Ints) -> Floats:
        """To first order, the change in these quantities for each column of a state."""
        coordinate, scale = self._first_order[0][positions], self._first_order[1][positions]
        is_flow = coordinate >= len(state)
        found = state[np.where(is_flow, 0, coordinate)]
        if is_flow.any():
            found[is_flow] = self.flows.apply(state, coordinate[is_flow] - len(state))
        if self.places.divides.any():
            at, nu, by_nu = self._divided(coordinate)
            found[at] += by_nu[:, None] * state[nu]
        rows: Floats = found * scale[:, None]
        if self.places.by_output is not None and positions.max(initial=0) >= self.places.first_unit:
            rows += np.asarray(self.places.by_output[positions] @ state[self.places.layout.output])
        return rows

    def weights(self, positions: Ints) -> Floats:
        """`rows`, transposed: a column of weights on the state for each of these quantities."""
        places, coordinate = self.places, self._first_order[0][positions]
        found = self.flows.weights_of(coordinate, places.layout.size)
        if places.divides.any():
            at, nu, by_nu = self._divided(coordinate)
            found[nu, at] += by_nu
        found *= self._first_order[1][positions]
        if places.by_output is not None:
            found[places.layout.output] += places.by_output[positions].toarray().T
        return found

    def _divided(self, coordinates: Ints) -> tuple[Ints, Ints, Floats]:
        """Which of these are currents at a tapped end, the row of each one's own ν, and its slope by that."""
        places = self.places
        ends = coordinates - places.layout.size
        at = np.flatnonzero(np.isin(ends - places.rated_ends.start, np.flatnonzero(places.divides)))
        return at, places.layout.nu_rows(places.own[ends[at]]), -np.abs(self.end_power[ends[at]]) / 2

    @cached_property
    def _first_order(self) -> tuple[Ints, Floats]:
        places, spans = self.places, self.places.catalogue.spans
        coordinate, scale = places.coordinate.copy(), places.scale.copy()
        scale[spans["vm_pu"]] = np.append(self.point.vm, 1.0)[places.bus_nodes] / 2
        first, count = places.rated_end, len(places.rated_end)
        worse_end = first + count * (self._loadings[first + count] > self._loadings[first])
        coordinate[spans["loading_ratio"]] = places.layout.size + places.rated_ends.start + worse_end
        scale[spans["loading_ratio"]] = 1 / self._capacity[worse_end]
        return coordinate, scale

    def ranges(self, low: Floats, high: Floats, exact: bool) -> tuple[Floats, Floats]:
        """The quantities' ranges, from those of all coordinates. Unless `exact`, |V| is linear in ν."""
        places, spans = self.places, self.places.catalogue.spans
        voltages = spans["vm_pu"].stop
        lower, upper = _ranges(self.values, places.coordinate, places.scale, voltages, exact, low, high)
        if places.by_output is not None:
            lower, upper = (
                self._with_outputs(lower, self._outputs(low)),
                self._with_outputs(upper, self._outputs(high)),
            )
        along, rated = places.layout.size + places.rated_ends.start, spans["loading_ratio"]
        loading_ranges(
            low, high, along, along + len(self.end_power), places.rated_order, places.rated_nu, self._size,
            self._capacity, places.by_current if exact else places.divides, places.divides,
            lower[rated], upper[rated],
        )  # fmt: skip
        return lower, upper

    def _outputs(self, end: Floats) -> Floats:
        """At one end of a box. A sharing generator's power rises with λ, so it is at its own end there."""
        at, point, devices = self.places.layout, self.point, self.point.model.devices
        outputs = end[at.output].copy()
        if devices.active_limit:
            there = devices.active_limit.outputs(point.imbalance + end[at.imbalance])
            outputs[devices.sharing] = there - point.output[devices.sharing]
        return outputs


@kernel
def _at_buses(nodes: Ints, vm: Floats, va: Floats, vm_pu: Floats, va_deg: Floats) -> None:
    for k, node in enumerate(nodes):
        vm_pu[k], va_deg[k] = (vm[node], np.degrees(va[node])) if node >= 0 else (np.nan, np.nan)


@kernel
def _ranges(
    values: Floats, coordinate: Ints, scale: Floats, voltages: int, exact: bool, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """The first of the quantities are the `voltages`."""
    lower, upper = np.empty_like(values), np.empty_like(values)
    for k, value in enumerate(values):
        below, above = low[coordinate[k]], high[coordinate[k]]
        if k >= voltages:
            lower[k], upper[k] = value + scale[k] * below, value + scale[k] * above
        elif exact:
            lower[k], upper[k] = value * np.sqrt(1 + below), value * np.sqrt(1 + above)
        else:
            lower[k], upper[k] = value * (1 + below / 2), value * (1 + above / 2)
    return lower, upper


def modulus_range(real: Floats, imaginary: Floats) -> Floats:
    box = np.array([real, imaginary])
    nearest = np.maximum(np.maximum(box[:, 0], -box[:, 1]), 0)
    return np.array([np.hypot(*nearest), np.hypot(*np.abs(box).max(axis=1))])

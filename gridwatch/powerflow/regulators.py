"""The tap changers and switched shunts that act on a circuit, and its admittances wherever they stand.

A *regulator* is what moves together to keep one voltage in a band. Its positions are numbered as *rungs*,
from 0, in the direction that raises that voltage. Its *members* are windings, or one bank.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.network.circuit import Circuit
from gridwatch.network.controls import SwitchedShunt, TapChanger
from gridwatch.network.derived import derived
from gridwatch.network.model import Network

_NEGLIGIBLE = 1e-12  # a relative change in an admittance that is only rounding


@dataclass(frozen=True, eq=False)
class Winding:
    """Branches between two nodes that have one ideal transformer at `node`: behind it is turns·V."""

    node: int
    other: int
    branches: Ints
    turns: Complexes  # by rung
    admittances: Complexes  # by branch, end (`node`, then `other`), term (own, transfer) and rung
    sign: float  # +1 if the regulated voltage is on the other side, so that more turns raise it
    edge: int

    @property
    def level(self) -> Floats:
        return np.asarray(self.sign * np.abs(self.turns) ** 2)

    @cached_property
    def inner(self) -> Complexes:
        """The admittances behind the ideal transformer."""
        a = self.turns
        return np.asarray(self.admittances / np.array([[np.abs(a) ** 2, a.conj()], [np.ones_like(a), a]]))

    @cached_property
    def variation(self) -> float:
        return float(np.abs(self.inner - self.inner[..., :1]).max() / np.abs(self.inner).max())

    @cached_property
    def shifts(self) -> bool:
        return bool(np.abs(self.turns.imag).max() > 1e-15)

    @property
    def lossy_nodes(self) -> tuple[int, ...]:
        """Where the power changes with the rung in a way that `level` does not describe."""
        return (self.node, self.other) if self.variation > _NEGLIGIBLE else ()


@dataclass(frozen=True, eq=False)
class Bank:
    node: int
    admittance: Complexes  # by rung
    present: complex  # what the circuit has

    @property
    def level(self) -> Floats:
        return self.admittance.imag

    @property
    def lossy_nodes(self) -> tuple[int, ...]:
        return (self.node,) if np.ptp(self.admittance.real) else ()


@dataclass(frozen=True, eq=False)
class Regulator:
    settings: tuple[TapChanger, ...] | tuple[SwitchedShunt]  # several, if they share a node and a band
    node: int
    elements: tuple[str, ...]
    positions: Ints  # the file's numbers, by element and rung
    start: int  # the rung at which the network has it
    members: tuple[Winding, ...] | tuple[Bank]

    @property
    def is_shunt(self) -> bool:
        return isinstance(self.settings[0], SwitchedShunt)

    @property
    def name(self) -> str:
        return f"{self.settings[0].noun} {', '.join(self.elements)}"

    @property
    def measured(self) -> bool:
        return all(settings.measured for settings in self.settings)

    @property
    def compensation(self) -> complex:
        """For the members' total current, of which each changer sees its share."""
        return complex(getattr(self.settings[0], "compensation", 0)) / len(self.settings)

    def positions_at(self, rung: int) -> dict[str, int]:
        return dict(zip(self.elements, self.positions[:, rung].tolist(), strict=True))


def regulators_of(network: Network, circuit: Circuit) -> tuple[Circuit, list[Regulator]]:
    """The circuit comes back with an edge for each winding alone."""
    groups: dict[object, list[TapChanger]] = {}
    for changer in network.controls.tap_changers:
        node = int(circuit.node_of_bus[network.buses.position(changer.bus)])
        if changer.automatic and node >= 0 and _live(network, circuit, [changer]):
            groups.setdefault((node, changer.band, changer.compensation), []).append(changer)
    changers = [_tap_changer(network, circuit, tuple(group)) for group in groups.values()]
    circuit = _with_own_edges(circuit, [winding for changer in changers for winding in _windings_of(changer)])
    for index, each in enumerate(changers):
        windings = (replace(w, edge=int(circuit.edge_of_branch[w.branches[0]])) for w in _windings_of(each))
        changers[index] = replace(each, members=tuple(windings))
    return circuit, [each for each in (*changers, *_shunts(network, circuit)) if each.positions.shape[1] > 1]


def at_rungs(circuit: Circuit, regulators: Sequence[Regulator], rungs: Sequence[int]) -> Circuit:
    columns = ("y_self", "y_near", "y_far", "y_ff", "y_ft", "y_tf", "y_tt")
    moved = replace(circuit, **{name: getattr(circuit, name).copy() for name in columns})
    for regulator, rung in zip(regulators, rungs, strict=True):
        for member in regulator.members:
            if isinstance(member, Bank):
                moved.y_self[member.node] += member.admittance[rung] - member.present
                continue
            for branch, ends in zip(member.branches, member.admittances[..., rung], strict=True):
                for node, (own, transfer) in zip((member.node, member.other), ends, strict=True):
                    is_from = node == circuit.from_node[branch]
                    owns, transfers = (moved.y_ff, moved.y_ft) if is_from else (moved.y_tt, moved.y_tf)
                    of_edge = moved.y_near if node == circuit.near[member.edge] else moved.y_far
                    moved.y_self[node] += own - owns[branch]
                    of_edge[member.edge] += transfer - transfers[branch]
                    owns[branch], transfers[branch] = own, transfer
    return moved


def _windings_of(regulator: Regulator) -> list[Winding]:
    return [member for member in regulator.members if isinstance(member, Winding)]


def _live(network: Network, circuit: Circuit, changers: Sequence[TapChanger]) -> dict[str, int]:
    rows = {name: network.branches.position(name) for changer in changers for name in changer.branches}
    return {name: row for name, row in rows.items() if circuit.edge_of_branch[row] >= 0}


def _tap_changer(network: Network, circuit: Circuit, changers: tuple[TapChanger, ...]) -> Regulator:
    """Its branches take each step together from where they stand, and each stops at its own ends."""
    rows = _live(network, circuit, changers)
    node = int(circuit.node_of_bus[network.buses.position(changers[0].bus)])
    regulated = _regulated_ends(circuit, np.array(list(rows.values())), node)
    ladders = []
    for (name, row), end in zip(rows.items(), regulated, strict=True):
        ladder, taps = sorted(network.taps[name]), network.taps[name]
        raises_from_end = taps[ladder[-1]].ratio > taps[ladder[0]].ratio
        ladders.append(ladder if raises_from_end == (end == circuit.from_node[row]) else ladder[::-1])
    starts = [ladder.index(network.tap_position(name)) for name, ladder in zip(rows, ladders, strict=True)]
    pairs = list(zip(ladders, starts, strict=True))
    steps = np.arange(-max(starts), max(len(ladder) - start for ladder, start in pairs))
    positions = np.array([np.take(ladder, start + steps, mode="clip") for ladder, start in pairs])
    windings: list[Winding] = []
    for (name, row), end, own in zip(rows.items(), regulated, positions, strict=True):
        _add(windings, _winding(network, circuit, name, row, own, end))
    return Regulator(changers, node, tuple(rows), positions, max(starts), tuple(windings))


def _regulated_ends(circuit: Circuit, branches: Ints, node: int) -> Ints:
    """The end of each branch that is nearer to the node, by other ways than through these branches."""
    first, second = circuit.from_node[branches], circuit.to_node[branches]
    hops = 1.0 * (np.arange(circuit.size) != node)
    if not np.all((first == node) | (second == node)):
        kept = np.setdiff1d(np.arange(len(circuit.near)), circuit.edge_of_branch[branches])
        ends = circuit.near[kept].astype(np.int32), circuit.far[kept].astype(np.int32)
        graph = csr_array((np.ones(len(kept)), ends), (circuit.size, circuit.size))
        hops = shortest_path(graph, directed=False, unweighted=True, indices=node)
    return np.where(hops[first] < hops[second], first, second)


def _winding(
    network: Network, circuit: Circuit, name: str, row: int, positions: Ints, regulated: int
) -> Winding:
    """With the ideal transformer at the end that leaves the rest most nearly constant."""
    taps = [network.taps[name][position] for position in positions.tolist()]
    columns = [(tap.ratio, tap.shift, 1 / tap.impedance, tap.from_shunt, tap.to_shunt) for tap in taps]
    ratio, shift, series, from_shunt, to_shunt = np.array(columns, complex).T
    turns = ratio * np.exp(1j * shift)
    at_from = (series + from_shunt) / ratio**2, -series / turns.conj()
    ends = np.array([[at_from, (series + to_shunt, -series / turns)]])
    first, second = int(circuit.from_node[row]), int(circuit.to_node[row])
    sign, rows, edge = 1.0 if regulated == second else -1.0, np.array([row]), int(circuit.edge_of_branch[row])
    on_from = Winding(first, second, rows, turns[0] / turns, ends, sign, edge)
    if not on_from.lossy_nodes:
        return on_from
    on_to = Winding(second, first, rows, turns / turns[0], ends[:, ::-1], -sign, edge)
    return min(on_from, on_to, key=lambda winding: winding.variation)


def _add(windings: list[Winding], new: Winding) -> None:
    for index, old in enumerate(windings):
        alike = (old.node, old.other, old.sign) == (new.node, new.other, new.sign)
        if alike and np.abs(old.turns - new.turns).max() < _NEGLIGIBLE:
            branches = np.append(old.branches, new.branches)
            admittances = np.concatenate([old.admittances, new.admittances])
            windings[index] = replace(old, branches=branches, admittances=admittances)
            return
    windings.append(new)


def _with_own_edges(circuit: Circuit, windings: list[Winding]) -> Circuit:
    edges, apart = circuit.edge_of_branch.copy(), list[int]()
    for winding in windings:
        if np.count_nonzero(edges == winding.edge) > len(winding.branches):
            edges[winding.branches] = len(circuit.near) + len(apart)
            apart.append(winding.edge)
    if not apart:
        return circuit
    return derived(circuit, ("own edges", edges.tobytes()), lambda: _with_edges(circuit, edges, apart))


def _with_edges(circuit: Circuit, edges: Ints, copied: list[int]) -> Circuit:
    near, far = np.append(circuit.near, circuit.near[copied]), np.append(circuit.far, circuit.far[copied])
    forward = circuit.from_node == np.append(near, -1)[edges]
    y_near, y_far = np.zeros((2, len(near) + 1), complex)
    np.add.at(y_near, edges, np.where(forward, circuit.y_ft, circuit.y_tf))
    np.add.at(y_far, edges, np.where(forward, circuit.y_tf, circuit.y_ft))
    return replace(circuit, near=near, far=far, y_near=y_near[:-1], y_far=y_far[:-1], edge_of_branch=edges)


def _shunts(network: Network, circuit: Circuit) -> Iterator[Regulator]:
    shunts = network.shunts
    for settings in network.controls.switched_shunts:
        row, steps = shunts.position(settings.shunt), network.shunt_steps[settings.shunt]
        own, node = circuit.node_of_bus[[shunts.bus[row], network.buses.position(settings.bus)]].tolist()
        if settings.automatic and shunts.in_service[row] and min(own, node) >= 0:
            ladder = sorted(steps, key=lambda step: steps[step].imag)
            bank = Bank(own, np.array([steps[step] for step in ladder], complex), shunts.admittance[row])
            start = ladder.index(network.shunt_step(settings.shunt))
            yield Regulator((settings,), node, (settings.shunt,), np.array([ladder]), start, (bank,))

"""The linear part of a three-phase network as it stands: supplied nodes, admittances and currents.

The *state* is the nodes' voltages, followed by a few *couplings* s for each tap or capacitor that moves:

    Y·V + C·s = what is injected        s = γ·(B·state)

γ is 0 where that equipment stands now. See docs/three-phase.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from gridwatch.arrays import Bools, Complexes, Ints
from gridwatch.errors import InputError
from gridwatch.network.circuit import connected
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.network.wiring import GROUND, Bank, Equipment, Port, Series, Wiring

Sparse = Any  # a SciPy sparse array


@dataclass(frozen=True, eq=False)
class PhaseCircuit:
    place: Ints  # of each node in the state, and last of ground; -1 for ground and without supply
    size: int  # of the state
    balance: Sparse  # [Y C], a row for each supplied node
    sensing: Sparse  # B
    owners: tuple[str, ...]  # of each coupling: a branch or a shunt
    sources: tuple[str, ...]  # those that run
    emf: Complexes  # what each injects at a set-point of 1 pu, in a column
    currents: Sparse  # into each branch at its from end, and then at its to end
    end_nodes: Ints  # likewise
    supplied: Bools  # by branch

    def is_live(self, port: Port) -> bool:
        return all(node == GROUND or self.place[node] >= 0 for node in port)

    def across(self, ports: Any) -> Sparse:
        """The voltage of each port, as rows over the state."""
        places = self.place[np.reshape(ports, (-1, 2)).astype(np.int64)]
        rows, sides = np.nonzero(places >= 0)
        return csr_array((1 - 2 * sides + 0j, (rows, places[rows, sides])), (len(places), self.size))


class _Coupling(NamedTuple):
    """Over one piece of equipment's conductors."""

    owner: str
    effect: Complexes  # of each coupling on the currents, in a column
    by_voltage: Complexes  # its rows of B
    by_coupling: Complexes


class _Standing(NamedTuple):
    equipment: Equipment
    admittance: Complexes
    parted: Bools | None = None  # by terminal and conductor


def wiring_of(network: Network) -> Wiring:
    if network.wiring is None:
        raise ValueError("this network is balanced")
    return network.wiring


def ports_at(network: Network, row: int) -> tuple[Port, ...]:
    """Where power enters at this row of the buses."""
    if ports := wiring_of(network).ports[row]:
        return ports
    name = network.buses.ids[row]
    raise InputError(
        f"nothing can be connected between {name} and ground, since that is no phase, or its bus has no "
        f"ground reference. Connect it between two nodes, as in {name.partition('.')[0]}.1.2"
    )


def phase_circuit_of(network: Network, moving: frozenset[str] = frozenset()) -> PhaseCircuit:
    """`moving` has the branches and shunts that need couplings."""
    generators = network.generators
    sources = tuple(
        name for name in wiring_of(network).sources if generators.running[generators.position(name)]
    )
    key = ("phase circuit", network.shunts, sources, moving)
    return derived(network.branches, key, lambda: _build(network, sources, moving))


def ratio_of(network: Network, transformer: Series) -> float:
    """Its conductors have one tap, so the one that has been moved speaks for all."""
    ratios = network.branches.ratio[transformer.branches.start : transformer.branches.stop].tolist()
    return float(max(ratios, key=lambda ratio: abs(ratio - transformer.ratio)))


def turns_factor(transformer: Series, before: float, after: float) -> float:
    """What a change of ratio multiplies the voltage behind the tap by."""
    return after / before if transformer.tapped else before / after


def bank_of(network: Network, row: int) -> Bank:
    """A shunt that the script does not have is spread over its bus's ports."""
    name, wiring = network.shunts.ids[row], wiring_of(network)
    if name in wiring.banks:
        return wiring.banks[name]
    bus = int(network.shunts.bus[row])
    ports = np.array(ports_at(network, bus))
    each = np.eye(len(ports)) * 1j / len(ports) / wiring.port_base[bus] ** 2
    return Bank(name, ports.T, np.block([[each, -each], [-each, each]]), 1.0)


def _build(network: Network, sources: tuple[str, ...], moving: frozenset[str]) -> PhaseCircuit:
    wiring, shunts = wiring_of(network), network.shunts
    series = _series(network)
    banks = {row: bank_of(network, row) for row in np.flatnonzero(shunts.in_service).tolist()}
    on = [bank for row, bank in banks.items() if shunts.admittance[row] or bank.name in moving]
    live = _supplied(wiring, series, on, [wiring.sources[name] for name in sources])
    place = np.where(live, np.cumsum(live) - 1, -1)
    place[GROUND] = -1

    parts = [_opened(each, live) for each in series]
    for row, bank in banks.items():
        parts.append(_Standing(bank, bank.admittance * shunts.admittance[row].imag / bank.susceptance))
    parts += [_Standing(wiring.sources[name], wiring.sources[name].admittance) for name in sources]
    starts = np.cumsum([0, *(each.equipment.nodes.size for each in parts)])
    nodes = np.concatenate([each.equipment.nodes.ravel() for each in parts])
    at, count = np.flatnonzero(place[nodes] >= 0), int(live[:-1].sum())
    incidence = csr_array((np.ones(len(at)), (at, place[nodes[at]])), (len(nodes), count))

    effects, by_voltage, by_coupling, owners = [], [], [], list[str]()
    for start, part in zip(starts.tolist(), parts, strict=False):
        if moving and (coupling := _coupling(network, part, moving)):
            effects.append((start, len(owners), coupling.effect))
            by_voltage.append((len(owners), start, coupling.by_voltage))
            by_coupling.append((len(owners), len(owners), coupling.by_coupling))
            owners += [coupling.owner] * len(coupling.by_voltage)
    own = _blocks(
        [(s, s, each.admittance) for s, each in zip(starts, parts, strict=False)], *[len(nodes)] * 2
    )
    currents = csr_array(hstack([own @ incidence, _blocks(effects, len(nodes), len(owners))]))
    sensing = [
        _blocks(by_voltage, len(owners), len(nodes)) @ incidence,
        _blocks(by_coupling, *[len(owners)] * 2),
    ]

    emf = np.zeros((len(nodes), len(sources)), complex)
    for column, (start, name) in enumerate(zip(starts[-1 - len(sources) :], sources, strict=False)):
        source = wiring.sources[name]
        emf[start : start + len(source.emf), column] = source.admittance @ source.emf
    ends = np.array(
        [
            start + place_in + end * each.nodes.shape[1]
            for end in (0, 1)
            for start, each in zip(starts.tolist(), wiring.series, strict=False)
            for place_in in range(len(each.branches))
        ],
        np.int64,
    )
    return PhaseCircuit(
        place, count + len(owners), csr_array(incidence.T @ currents), csr_array(hstack(sensing)),
        tuple(owners), sources, np.asarray(incidence.T @ emf, complex), currents[ends], nodes[ends],
        (place[nodes[ends]].reshape(2, -1) >= 0).any(axis=0),
    )  # fmt: skip


def _blocks(blocks: list[tuple[Any, Any, Complexes]], height: int, width: int) -> Sparse:
    """Each block has its first row, its first column and its values."""
    if not blocks:
        return csr_array((height, width), dtype=complex)
    first_rows, first_columns, sizes, widths = np.array([(r, c, m.size, m.shape[1]) for r, c, m in blocks]).T
    within = np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
    rows, columns = np.divmod(within, widths.repeat(sizes))
    values = np.concatenate([matrix.ravel() for _, _, matrix in blocks])
    found = csr_array(
        (values, (rows + first_rows.repeat(sizes), columns + first_columns.repeat(sizes))), (height, width)
    )
    found.eliminate_zeros()
    return found


def _series(network: Network) -> list[_Standing]:
    closed, found = network.branches.closed.tolist(), []
    for each in wiring_of(network).series:
        admittance, parted = each.admittance, None
        if each.tapped is not None and (ratio := ratio_of(network, each)) != each.ratio:
            scale = np.ones(each.nodes.shape)
            scale[each.tapped] = turns_factor(each, each.ratio, ratio)
            stray = _stray(each, admittance)
            admittance = (admittance - stray) * scale.ravel() * scale.reshape(-1, 1) + stray
        own = closed[each.branches.start : each.branches.stop]
        if not all(own):
            parted, is_open = np.zeros(each.nodes.shape, bool), [*(not on for on in own), not any(own)]
            parted[list(each.opens_at)] = is_open[: len(parted[0])]  # a neutral opens with the last phase
        found.append(_Standing(each, admittance, parted))
    return found


def _stray(transformer: Series, admittance: Complexes) -> Complexes:
    """To ground, at the tapped terminal. The windings take no current if all its conductors rise alike."""
    own = np.zeros(transformer.nodes.shape)
    own[transformer.tapped] = 1
    return np.diag(own.ravel() * (admittance @ own.ravel()))


def _supplied(wiring: Wiring, series: list[_Standing], banks: list[Bank], sources: list[Any]) -> Bools:
    """By node, and last for ground. A line joins the ends of each conductor, and the rest all their nodes."""
    root, pairs = len(wiring.node_names), list[tuple[int, int]]()
    for each, _, parted in [*series, *(_Standing(bank, bank.admittance) for bank in banks)]:
        if isinstance(each, Series) and each.tapped is None:
            whole = each.nodes if parted is None else each.nodes[:, ~parted.any(axis=0)]
            pairs += zip(*whole.tolist(), strict=True)
        else:
            own = [
                n for n in (each.nodes.ravel() if parted is None else each.nodes[~parted]).tolist() if n >= 0
            ]
            pairs += [(own[0], node) for node in own]
    pairs += [(root, node) for source in sources for node in source.nodes[0].tolist()]
    labels = connected(root + 1, *(np.array(pairs, np.int64).reshape(-1, 2).T % (root + 1)))
    return np.asarray(labels == labels[root])


def _opened(part: _Standing, live: Bools) -> _Standing:
    """No current enters a conductor that is parted or has no supply, so it is eliminated."""
    each, admittance, parted = part
    if parted is None and live[each.nodes].all():
        return part
    gone = (~live[each.nodes] | (False if parted is None else parted)).ravel()
    reduced, kept = np.zeros_like(admittance), ~gone
    if (kept & (each.nodes.ravel() >= 0)).any():
        inner = np.linalg.pinv(admittance[np.ix_(gone, gone)], rcond=1e-13) @ admittance[np.ix_(gone, kept)]
        reduced[np.ix_(kept, kept)] = admittance[np.ix_(kept, kept)] - admittance[np.ix_(kept, gone)] @ inner
    return _Standing(each, reduced, gone.reshape(each.nodes.shape))


def _coupling(network: Network, part: _Standing, moving: frozenset[str]) -> _Coupling | None:
    each, admittance = part.equipment, part.admittance
    if isinstance(each, Bank) and each.name in moving:
        at = np.flatnonzero(each.nodes.ravel() >= 0)
        rows = each.admittance[at] / each.susceptance
        return _Coupling(each.name, np.eye(len(admittance), dtype=complex)[:, at], rows, 0 * rows[:, at])
    if not isinstance(each, Series) or each.tapped is None:
        return None
    names = [
        name for name in network.branches.ids[each.branches.start : each.branches.stop] if name in moving
    ]
    if not names or (part.parted is not None and part.parted.any(axis=1).all()):
        return None
    # The tap adds a voltage e in series with each conductor, and a current j beside it. Both are counted
    # from the last conductor in use, since the windings do not see what all have in common.
    windings, width = admittance - _stray(each, admittance), each.nodes.shape[1]
    own = each.tapped * width + np.arange(width)
    *used, last = own[np.abs(windings.diagonal()[own]) > 1e-9 * np.abs(windings).max()].tolist() or [0]
    if not used:
        return None
    across = np.eye(len(admittance), dtype=complex)[used]
    across[:, last] = -1
    nothing = np.zeros((len(used), len(used)))
    return _Coupling(
        names[0],
        np.hstack([windings[:, used], across.T]),
        np.vstack([across, windings[used]]),
        np.block([[nothing, nothing], [windings[np.ix_(used, used)], nothing]]),
    )

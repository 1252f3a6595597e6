"""The list of a network's reported quantities, with their limits. Result arrays follow its order."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.errors import InputError, suggestion
from gridwatch.network.derived import derived
from gridwatch.network.model import Branches, Buses, Network
from gridwatch.network.phase_tables import PhaseBuses

KINDS = (
    "vm_pu", "va_deg", "p_from_mw", "q_from_mvar", "loading_ratio", "p_gen_mw", "q_gen_mvar",
    "unbalance_ratio",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Catalogue:
    kinds: tuple[str, ...]
    elements: tuple[str, ...]
    names: tuple[str, ...]
    limit_low: Floats  # -inf for none
    limit_high: Floats  # +inf for none
    spans: Mapping[str, slice]  # each kind is one run
    rows: Mapping[str, Ints]  # by kind, its elements' positions among the buses or the branches

    def __len__(self) -> int:
        return len(self.kinds)

    @cached_property
    def positions(self) -> dict[tuple[str, str], int]:
        return {key: position for position, key in enumerate(zip(self.kinds, self.elements, strict=True))}

    def position(self, kind: str, element: str) -> int:
        if kind not in KINDS:
            raise InputError(f"unknown kind of quantity {kind!r}{suggestion(kind, KINDS)}")
        if (kind, element) not in self.positions:
            raise InputError(f"the network has no {kind} for element {element!r}")
        return self.positions[kind, element]

    def only(self, positions: Ints) -> "Catalogue":
        """These positions, which must be in order."""
        chosen = positions.tolist()
        edges = positions.searchsorted([(span.start, span.stop) for span in self.spans.values()]).tolist()
        spans = {kind: slice(*ends) for kind, ends in zip(self.spans, edges, strict=True)}
        rows = {kind: self.rows[kind][positions[spans[kind]] - self.spans[kind].start] for kind in spans}
        kinds, elements, names = (
            tuple(column[at] for at in chosen) for column in (self.kinds, self.elements, self.names)
        )
        limits = self.limit_low[positions], self.limit_high[positions]
        return Catalogue(kinds, elements, names, *limits, spans, rows)


def catalogue_of(network: Network) -> Catalogue:
    """Switching and generators' status leave the order as it is; ratings decide which loadings exist."""
    key = ("catalogue", network.buses, network.generators.bus.tobytes())
    return derived(network.branches, key, lambda: _shared_catalogue(network))


def _shared_catalogue(network: Network) -> Catalogue:
    """An outage makes a new table of branches, but needs no new catalogue."""
    branches = network.branches
    rated = np.flatnonzero(np.isfinite(branches.from_rating) | np.isfinite(branches.to_rating))
    key = ("catalogue", branches.ids, branches.names, rated.tobytes(), network.generators.bus.tobytes())
    return derived(network.buses, key, lambda: _catalogue(network, rated))


def _catalogue(network: Network, rated: Ints) -> Catalogue:
    buses, branches = network.buses, network.branches
    shown = np.flatnonzero(~buses.internal & buses.in_service)
    every = np.arange(len(branches))
    generating = np.intersect1d(network.generators.bus, shown)
    unbalance_max = np.full(len(buses), np.inf)
    if isinstance(buses, PhaseBuses):
        generating, unbalance_max = generating[:0], buses.unbalance_max
    phased = np.flatnonzero(np.isfinite(unbalance_max))
    rows = dict(zip(KINDS, (shown, shown, every, every, rated, generating, generating, phased), strict=True))
    kinds: list[str] = []
    elements: list[str] = []
    names: list[str] = []
    spans = {}
    for kind, positions in rows.items():
        table: Buses | Branches = branches if kind in ("p_from_mw", "q_from_mvar", "loading_ratio") else buses
        spans[kind] = slice(len(kinds), len(kinds) + len(positions))
        kinds += [kind] * len(positions)
        elements += [table.ids[position] for position in positions.tolist()]
        names += [table.names[position] for position in positions.tolist()]
    low, high = np.full(len(kinds), -np.inf), np.full(len(kinds), np.inf)
    low[spans["vm_pu"]], high[spans["vm_pu"]] = buses.vm_min[shown], buses.vm_max[shown]
    high[spans["loading_ratio"]], high[spans["unbalance_ratio"]] = 1.0, unbalance_max[phased]
    return Catalogue(tuple(kinds), tuple(elements), tuple(names), low, high, spans, rows)

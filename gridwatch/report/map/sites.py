"""The network as one would draw it: a site for each bus, with its phases and line ends, and links between."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.network.circuit import connected
from gridwatch.network.derived import derived
from gridwatch.network.model import Network


@dataclass(frozen=True, eq=False)
class Sites:
    """The links are the branches, in their order, and then the switches."""

    of_bus: Ints
    bus: Ints  # the row that names each site
    ends: Ints  # a row of sites for each end of the links
    lanes: Floats  # how far to the side of the middle each link runs, where several join the same two sites

    def __len__(self) -> int:
        return len(self.bus)

    def graph(self, links: Bools, lengths: Floats | None = None) -> "csr_array[np.float64]":
        """Both ways, with the shortest of parallel links."""
        chosen = np.flatnonzero(links & (self.ends[0] != self.ends[1]))
        weights = np.ones(len(links)) if lengths is None else np.maximum(lengths, 1e-9)
        chosen = chosen[np.argsort(weights[chosen], kind="stable")]
        pairs, first = np.unique(np.sort(self.ends[:, chosen], axis=0), axis=1, return_index=True)
        both = np.hstack([pairs, pairs[::-1]])
        return csr_array((np.tile(weights[chosen[first]], 2), tuple(both)), shape=(len(self), len(self)))


def sites_of(network: Network) -> Sites:
    return derived(network, "sites", lambda: _sites(network))


def _sites(network: Network) -> Sites:
    buses, branches, switches = network.buses, network.branches, network.switches
    if network.wiring:
        bus, of_bus = np.unique(network.wiring.site, return_inverse=True)
    else:
        hidden = buses.internal[switches.from_bus] | buses.internal[switches.to_bus]
        of_bus = connected(len(buses), switches.from_bus[hidden], switches.to_bus[hidden])
        shown_first = np.argsort(buses.internal, kind="stable")
        bus = shown_first[np.unique(of_bus[shown_first], return_index=True)[1]]
    ends = of_bus[np.hstack([[table.from_bus, table.to_bus] for table in (branches, switches)])]
    pairs = list(map(tuple, np.sort(ends, axis=0).T.tolist()))
    names = [*(whole_branch(network, row) for row in range(len(branches))), *switches.ids]
    count, lanes = Counter[object](), {}
    for pair, name in dict.fromkeys(zip(pairs, names, strict=True)):
        lanes[pair, name] = count[pair]
        count[pair] += 1
    sideways = [lanes[pair, name] - (count[pair] - 1) / 2 for pair, name in zip(pairs, names, strict=True)]
    return Sites(of_bus, bus, ends, np.array(sideways))


def whole_branch(network: Network, row: int) -> str:
    """On three phases, the line or the transformer that has this conductor."""
    name = network.branches.ids[row]
    return name.rpartition(".")[0] if network.wiring else name


def closed_links(network: Network) -> Bools:
    """A branch is open, too, where a switch leaves one of its ends joined to nothing."""
    return derived(network, "closed links", lambda: _closed_links(network))


def _closed_links(network: Network) -> Bools:
    buses, branches, switches = network.buses, network.branches, network.switches
    if network.wiring:
        return np.append(branches.closed, switches.closed)
    node = connected(len(buses), switches.from_bus[switches.closed], switches.to_bus[switches.closed])
    ends = node[np.array([branches.from_bus, branches.to_bus])]
    joined = np.bincount(np.append(ends, node[~buses.internal]), minlength=len(buses)) > 1
    return np.append(branches.closed & joined[ends].all(axis=0), switches.closed)

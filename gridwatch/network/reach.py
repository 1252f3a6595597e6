"""Which buses are joined to which."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridwatch.arrays import Bools, Ints
from gridwatch.network.model import Network


def components(network: Network, without: Bools | None = None) -> Ints:
    """A label per bus, equal where closed branches and switches join two. `without` cuts buses out."""
    usable = network.buses.in_service if without is None else network.buses.in_service & ~without
    links = (network.branches, network.switches)
    start = np.concatenate([table.from_bus[table.closed] for table in links])
    end = np.concatenate([table.to_bus[table.closed] for table in links])
    kept = usable[start] & usable[end]
    graph = coo_array((np.ones(kept.sum()), (start[kept], end[kept])), shape=(len(usable), len(usable)))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def beyond(network: Network, branch: str) -> Bools:
    """The buses that reach a reference bus through this branch and no other way."""

    def fed(network: Network) -> Bools:
        labels = components(network)
        return np.isin(labels, labels[network.buses.slack])

    return fed(network) & ~fed(network.with_branch(branch, closed=False))

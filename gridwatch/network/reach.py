"""Which buses are joined to which."""

import numpy as np

from gridwatch.arrays import Bools, Ints
from gridwatch.network.circuit import connected
from gridwatch.network.model import Network


def components(network: Network, without: Bools | None = None) -> Ints:
    """A label per bus, equal where closed branches and switches join two. `without` cuts buses out."""
    usable = network.buses.in_service if without is None else network.buses.in_service & ~without
    links = (network.branches, network.switches)
    start = np.concatenate([table.from_bus[table.closed] for table in links])
    end = np.concatenate([table.to_bus[table.closed] for table in links])
    if network.wiring:  # the phases of a bus go together
        start, end = np.append(start, np.arange(len(usable))), np.append(end, network.wiring.site)
    kept = usable[start] & usable[end]
    return connected(len(usable), start[kept], end[kept])


def beyond(network: Network, branch: str) -> Bools:
    """The buses that reach a slack bus through this branch and no other way."""

    def fed(network: Network) -> Bools:
        labels = components(network)
        return np.isin(labels, labels[network.buses.slack])

    return fed(network) & ~fed(network.with_branch(branch, closed=False))

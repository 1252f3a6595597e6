"""Which buses are joined to which."""

import numpy as np

from gridwatch.arrays import Bools, Ints
from gridwatch.network.circuit import circuit_of, connected
from gridwatch.network.model import Branches, Network, Switches
from gridwatch.network.phase_circuit import phase_circuit_of


def nodes_of_buses(network: Network) -> Ints:
    """A label per bus, equal where switches fuse two, and -1 without supply. On three phases none fuse."""
    if not network.wiring:
        return circuit_of(network).node_of_bus
    circuit, ports = phase_circuit_of(network), network.wiring.ports
    return np.array(
        [row if any(map(circuit.is_live, own)) else -1 for row, own in enumerate(ports)], np.int64
    )


def components(network: Network, without: Bools | None = None) -> Ints:
    """A label per bus, equal where closed branches and switches join two. `without` cuts buses out."""
    usable = network.buses.in_service if without is None else network.buses.in_service & ~without
    # On three phases a switch is a line, whose conductors say how it stands.
    links: list[Branches | Switches] = (
        [network.branches] if network.wiring else [network.branches, network.switches]
    )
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

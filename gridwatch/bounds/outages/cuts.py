"""What losing some branches does to a circuit's topology."""

from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Bools, Ints
from gridwatch.compiled import kernel
from gridwatch.network.circuit import Circuit


class Cut(NamedTuple):
    branches: Ints  # those that were in service
    dead: Bools  # by node: no longer joined to its island's leader
    void: Bools  # by edge: it has no branch left, or no supply


class Cutter:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit, count = circuit, len(circuit.near)
        ends = np.concatenate([circuit.near, circuit.far])
        order = np.argsort(ends, kind="stable")
        self._starts = np.searchsorted(ends[order], np.arange(circuit.size + 1))
        self._edges, self._others = order % max(count, 1), np.concatenate([circuit.far, circuit.near])[order]
        self._circuits = np.bincount(circuit.edge_of_branch + 1, minlength=count + 1)[1:]

    def cut(self, branches: Ints) -> Cut:
        circuit = self._circuit
        branches = branches[circuit.from_node[branches] >= 0]
        void = np.bincount(circuit.edge_of_branch[branches] + 1, minlength=len(circuit.near) + 1)[1:]
        void = void == self._circuits
        dead = _unreached(self._starts, self._edges, self._others, circuit.leaders, void)
        return Cut(branches, dead, void | dead[circuit.near])


@kernel
def _unreached(starts: Ints, edges: Ints, others: Ints, roots: Ints, void: Bools) -> Bools:
    dead, queue, count = np.ones(len(starts) - 1, np.bool_), np.empty(len(starts), np.int64), len(roots)
    dead[roots], queue[:count], done = False, roots, 0
    while done < count:
        node, done = queue[done], done + 1
        for k in range(starts[node], starts[node + 1]):
            if dead[others[k]] and not void[edges[k]]:
                dead[others[k]], queue[count], count = False, others[k], count + 1
    return dead

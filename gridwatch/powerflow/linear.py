"""The power flow about an operating point, as an exact linear system with remainders.

Take ν, the relative change in |V|², and θ, the change in angle, at each node. On each edge let
d = ν_far − ν_near, and write V_far·conj(V_near), relative to its value at the point, as 1 + c + j·s.
Every power is linear in ν, c and s, with no approximation. What is not linear is how c and s follow
from the nodes, and two remainders per edge hold all of that:

    c = ν_near + d/2 − ρ,        s = θ_far − θ_near + σ.

With ρ = σ = 0 this is the Jacobian, and its solution gives the sensitivities. A third remainder,
one per regulating node, holds the reactive limits. The proof bounds all three.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.network.derived import derived
from gridwatch.powerflow.compiled import kernel
from gridwatch.powerflow.jacobian import PQ, PV, Jacobian
from gridwatch.powerflow.model import Model
from gridwatch.powerflow.point import OperatingPoint, roles


@dataclass(frozen=True)
class Layout:
    """The rows of a state. p, q and t run over `Model.controlled`, and t = q − stiffness·ν."""

    nodes: slice  # θ and ν, interleaved
    theta: slice
    nu: slice
    d: slice
    s: slice
    rho: slice
    p: slice
    q: slice
    t: slice
    imbalance: slice

    @property
    def size(self) -> int:
        return int(self.imbalance.stop)


def layout_of(model: Model) -> Layout:
    circuit = model.circuit
    counts = [2 * circuit.size, *[len(circuit.near)] * 3, *[len(model.controlled)] * 3, len(circuit.leaders)]
    ends = np.cumsum(counts).tolist()
    runs = [slice(end - count, end) for count, end in zip(counts, ends, strict=True)]
    return Layout(runs[0], slice(0, ends[0], 2), slice(1, ends[0], 2), *runs[1:])


class Linearisation:
    def __init__(self, point: OperatingPoint, droop: Floats | None = None) -> None:
        """At each regulating node Δq = remainder − droop·ν, or with infinite droop, ν = remainder.

        By default the droop is that of the point itself: infinite where it holds a voltage, else 0.
        """
        model, nodes = point.model, point.model.pv_nodes
        self.droop = np.where(point.at_limit[nodes] == 0, np.inf, 0.0) if droop is None else droop
        self.point = point
        self.layout = derived(model, "layout", lambda: layout_of(model))
        self.roles = roles(model, point.at_limit)
        self.roles[nodes] = np.where(np.isinf(self.droop), PV, PQ)
        self._droop_by_node = np.zeros(model.circuit.size)
        self._droop_by_node[nodes] = np.where(np.isinf(self.droop), 0, self.droop)
        self._jacobian = Jacobian(model, point.powers, self.roles, self._droop_by_node)
        self._slot = np.full(model.circuit.size, -1)
        self._slot[model.controlled] = np.arange(len(model.controlled))

    def blank(self, columns: int) -> Floats:
        return np.zeros((self.layout.size, columns))

    def respond(self, state: Floats) -> Floats:
        """Turn each column, in place, from a cause into its effect on the whole state.

        A cause is ΔP and ΔQ in the rows of θ and ν, σ in those of s, ρ in its own, and a regulating
        node's remainder in that of t. `remainder_causes` also books what ρ and σ draw from the nodes.
        """
        self._respond(state)
        at, regulating = self.layout, self.point.model.pv_nodes
        if len(regulating):
            count = len(regulating)
            state[at.t][:count] = state[at.q][:count] - self.stiffness[:, None] * state[at.nu][regulating]
        return state

    def sensitivities(self, state: Floats) -> Floats:
        """Like `respond`, but leaves out t, which only a proof needs."""
        self._respond(state)
        return state

    def _respond(self, state: Floats) -> None:
        at, model, powers = self.layout, self.point.model, self.point.powers
        circuit, x, p, q = model.circuit, state[at.nodes], state[at.p], state[at.q]
        _impose_controls(model.controlled, self.roles, x, p, q, state[at.t])
        state[at.imbalance] = p[self._slot[circuit.leaders]]
        self._jacobian.solve(x, state[at.imbalance])
        _complete(circuit.near, circuit.far, self._slot, *powers, x, state[at.d], state[at.s], p, q)

    @property
    def remainder_count(self) -> int:
        return 2 * len(self.point.model.circuit.near) + len(self.point.model.pv_nodes)

    def remainder_causes(self, which: Ints, state: Floats) -> Floats:
        """Into a blank state, a column for a unit of each of these remainders: all ρ, all σ, all limits."""
        at, circuit, powers = self.layout, self.point.model.circuit, self.point.powers
        edges, columns = len(circuit.near), np.arange(len(which))
        on_edge = which < 2 * edges
        state[at.t.start + which[~on_edge] - 2 * edges, columns[~on_edge]] = 1
        is_sigma, edge = np.divmod(which[on_edge], max(edges, 1))
        columns = columns[on_edge]
        state[np.where(is_sigma, at.s.start, at.rho.start) + edge, columns] = 1
        for nodes, h, turn in ((circuit.near, powers.near, 1j), (circuit.far, powers.far, -1j)):
            cause = h[edge] * np.where(is_sigma, turn, 1)
            state[2 * nodes[edge], columns], state[2 * nodes[edge] + 1, columns] = cause.real, cause.imag
        return state

    @cached_property
    def stiffness(self) -> Floats:
        """dq/dν at each regulating node, which makes its t independent of its own remainder."""
        at, model = self.layout, self.point.model
        nodes, found = model.pv_nodes, []
        for first in range(0, len(nodes), 64):
            slots = np.arange(first, min(first + 64, len(nodes)))
            columns, state = slots - first, self.blank(len(slots))
            state[at.t.start + slots, columns] = 1
            self._respond(state)
            found.append(state[at.q.start + slots, columns] / state[2 * nodes[slots] + 1, columns])
        slopes = np.abs(np.concatenate([np.zeros(0), *found]))
        return np.where((slopes > 1e-9) & (slopes < np.inf), slopes, 1.0)  # any positive value is sound

    def probe(self) -> tuple[Floats, Floats]:
        """A cause and its true effect on θ and ν, to measure the solver's accuracy with."""
        circuit, powers = self.point.model.circuit, self.point.powers
        effect = np.cos(np.arange(2.0 * circuit.size))
        effect[1::2] *= self.roles == PQ
        effect[::2] *= self.roles <= PV
        theta, nu = effect[::2], effect[1::2]
        turn = (nu[circuit.far] - nu[circuit.near]) / 2 - 1j * (theta[circuit.far] - theta[circuit.near])
        cause = (powers.node + 1j * self._droop_by_node) * nu
        np.add.at(cause, circuit.near, powers.near * turn)
        np.add.at(cause, circuit.far, -powers.far * turn)
        return cause.view(np.float64), effect


@kernel
def _impose_controls(controlled: Ints, role: Ints, x: Floats, p: Floats, q: Floats, t: Floats) -> None:
    """Generators make up for what is injected at their node, whose equations become their controls."""
    for slot in range(len(controlled)):
        i = controlled[slot]
        for column in range(x.shape[1]):
            p[slot, column], q[slot, column] = -x[2 * i, column], -x[2 * i + 1, column]
            if role[i] == PQ:
                x[2 * i + 1, column] += t[slot, column]
            elif role[i] == PV:
                x[2 * i + 1, column] = t[slot, column]
            else:
                x[2 * i, column] = x[2 * i + 1, column] = 0.0


@kernel
def _complete(
    near: Ints, far: Ints, slot: Ints, s_node: Complexes, h_near: Complexes, h_far: Complexes,
    x: Floats, d: Floats, s: Floats, p: Floats, q: Floats,
) -> None:  # fmt: skip
    """From θ and ν, the edges' d and s and the generators' p and q."""
    width = x.shape[1]
    for e in range(len(near)):
        i, j = 2 * near[e], 2 * far[e]
        for column in range(width):
            d[e, column] = x[j + 1, column] - x[i + 1, column]
        for column in range(width):
            s[e, column] += x[j, column] - x[i, column]
        for own, h in ((slot[near[e]], h_near[e]), (slot[far[e]], -h_far[e])):
            if own >= 0:
                for column in range(width):
                    half, angle = d[e, column] / 2, x[j, column] - x[i, column]
                    p[own, column] += h.real * half + h.imag * angle
                    q[own, column] += h.imag * half - h.real * angle
    for i in range(len(slot)):
        own, taken = slot[i], s_node[i]
        if own >= 0:
            for column in range(width):
                p[own, column] += taken.real * x[2 * i + 1, column]
                q[own, column] += taken.imag * x[2 * i + 1, column]

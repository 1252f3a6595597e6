"""The AC optimal power flow, by IPOPT through casadi, and how its optimum moves with the injections.

Minimise the generators' cost, subject to the power flow, the generators' limits, the buses' voltage limits
and the branches' ratings. The unknowns are each node's angle and voltage, each unit's P and Q, and each
piecewise-linear cost. The constraints are each node's P and Q balance, then those that are at most 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.dispatch.opf_units import units_of
from gridwatch.errors import import_extra
from gridwatch.network.circuit import sum_by
from gridwatch.network.controls import Controls
from gridwatch.network.model import Network
from gridwatch.powerflow import newton
from gridwatch.powerflow.model import model_of

_OPTIONS = {
    "expand": True,
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 300, "tol": 1e-8, "mu_strategy": "adaptive"},
}
_TOUCHING = 1e-10  # the slack of a limit that binds
_REGULARISATION = 1e-9  # units at one bus can trade reactive power freely, and parallel limits repeat


@dataclass(frozen=True, eq=False)
class Optimum:
    cost: float  # per hour
    p_mw: Floats  # by unit
    x: Floats
    constraints: Floats
    x_multipliers: Floats
    constraint_multipliers: Floats


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """A column for each input, with the binding limits staying so."""

    p_mw: Floats
    voltage: Complexes
    limited: Floats  # each row must stay at most its `room`, for the other limits to hold
    room: Floats


class Opf:
    """Built once for a network, and solved for any injections. Not for several threads at once."""

    def __init__(self, network: Network) -> None:
        self._casadi = import_extra("casadi", "reserve", "the optimal power flow")
        self.network = network
        self.model = model_of(network.with_controls(Controls()), q_limits=False, p_limits=False)
        circuit, loads = self.model.circuit, network.loads
        self.units = units_of(network, circuit)
        self._load = sum_by(circuit.node_of_bus[loads.bus], loads.power * loads.in_service, circuit.size)
        self._priced, self._segment_cost = np.unique(self.units.segment_unit, return_inverse=True)
        units = len(self.units.rows)
        edges = np.cumsum([0, circuit.size, circuit.size, units, units, len(self._priced)]).tolist()
        self._va, self._vm, self._p, self._q, self._curves = map(slice, edges[:-1], edges[1:])
        self._start, self._lower, self._upper = self._start_and_box()
        self._solver = self._casadi.nlpsol("opf", "ipopt", self._program(), _OPTIONS)

    def solve(self, extra_injection: Complexes | None = None, start: Optimum | None = None) -> Optimum | None:
        """A local optimum with this injection added by node, or None if IPOPT finds none."""
        injection = -self._load if extra_injection is None else extra_injection - self._load
        balance = np.concatenate([injection.real, injection.imag])
        others = self._solver.size1_in("lbg") - len(balance)
        limits = {"lbg": np.r_[balance, np.full(others, -np.inf)], "ubg": np.r_[balance, np.zeros(others)]}
        for x in (self._start,) if start is None else (start.x, self._start):
            found = self._solver(x0=x, lbx=self._lower, ubx=self._upper, **limits)
            if self._solver.stats()["success"]:
                x, *rest = (found[name].full().ravel() for name in ("x", "g", "lam_x", "lam_g"))
                x = np.clip(x, self._lower, self._upper)
                return Optimum(float(found["f"]), x[self._p] * self.network.base_mva, x, *rest)
        return None

    def sensitivities(self, at: Optimum, entry: Complexes) -> Sensitivities:
        """From the optimality conditions: one factorisation, in place of a perturbed OPF for each input.

        `entry` is what one unit of each input injects at each node. A limit acts as a spring
        whose stiffness is its multiplier over its slack: rigid if it binds, and absent if not.
        """
        jacobian = sparse.csr_array(self._solver.get_function("nlp_jac_g")(at.x, [])[1].sparse())
        half = self._solver.get_function("nlp_hess_l")(at.x, [], 1.0, at.constraint_multipliers).sparse()
        balances, free = 2 * len(entry), np.flatnonzero(self._lower < self._upper)
        slack = np.maximum(np.minimum(at.x - self._lower, self._upper - at.x), _TOUCHING)
        room = np.maximum(-at.constraints[balances:], _TOUCHING)
        springs = sparse.diags_array(np.abs(at.x_multipliers) / slack + _REGULARISATION)
        hessian = sparse.csr_array(half + sparse.triu(half, 1).T + springs)[free][:, free]
        give = np.r_[
            np.zeros(balances), room / np.maximum(at.constraint_multipliers[balances:], _TOUCHING**2)
        ]
        system = sparse.block_array(
            [
                [hessian, jacobian[:, free].T],
                [jacobian[:, free], sparse.diags_array(-give - _REGULARISATION**1.5)],
            ],
            format="csc",
        )
        right = np.zeros((system.shape[0], entry.shape[1]))
        right[len(free) : len(free) + balances] = np.vstack([entry.real, entry.imag])
        change = np.zeros((len(at.x), entry.shape[1]))
        change[free] = splu(system).solve(right)[: len(free)]

        vm, va = at.x[self._vm, None], at.x[self._va, None]
        return Sensitivities(
            p_mw=change[self._p] * self.network.base_mva,
            voltage=(change[self._vm] + 1j * vm * change[self._va]) * np.exp(1j * va),
            limited=np.vstack([change, -change, jacobian[balances:] @ change]),
            room=np.concatenate([self._upper - at.x, at.x - self._lower, room]),
        )

    def _start_and_box(self) -> tuple[Floats, Floats, Floats]:
        model, units, generators = self.model, self.units, self.network.generators
        slack = model.circuit.slack_nodes
        point, no_load = newton.solve(model), newton.no_load_voltages(model)
        vm, va = (np.abs(no_load), np.angle(no_load)) if point is None else (point.vm, point.va)
        start = np.concatenate(
            [va, vm, generators.p[units.rows], generators.q[units.rows], 0.0 * self._priced]
        )

        lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        lower[slack] = upper[slack] = va[slack]
        lowest, upper[self._vm] = model.voltage_limits()
        lower[self._vm] = lowest.clip(min=0)
        # Losses fall as voltages rise, without end; a generator whose bus has no limit keeps its set-point.
        unlimited = self._vm.start + model.controlled[np.isinf(upper[self._vm][model.controlled])]
        lower[unlimited] = upper[unlimited] = model.vm_set[unlimited - self._vm.start]
        lower[self._p], upper[self._p] = units.p_min, units.p_max
        lower[self._q], upper[self._q] = units.q_min, units.q_max
        return np.clip(start, lower, upper), np.minimum(lower, upper), upper

    def _program(self) -> dict[str, Any]:
        ca, circuit, units, branches = self._casadi, self.model.circuit, self.units, self.network.branches
        x = ca.MX.sym("x", len(self._start))

        def pick(run: slice, positions: Ints) -> Any:
            return x[(run.start + positions).tolist(), 0]

        def by_node(nodes: Ints, values: Any) -> Any:
            incidence = sparse.csc_matrix(sparse.identity(circuit.size, format="csc")[:, nodes])
            return ca.DM(incidence) @ values

        def power(i: Ints, j: Ints, admittance: Complexes) -> tuple[Any, Any]:
            """P and Q of Vᵢ·conj(y·Vⱼ)."""
            size, angle = pick(self._vm, i) * pick(self._vm, j), pick(self._va, i) - pick(self._va, j)
            cos, sin, g, b = size * ca.cos(angle), size * ca.sin(angle), admittance.real, admittance.imag
            return cos * ca.DM(g) + sin * ca.DM(b), sin * ca.DM(g) - cos * ca.DM(b)

        entries = sparse.coo_array(circuit.admittance)
        i, j = (index.astype(np.int64) for index in entries.coords)
        constraints = [
            by_node(i, taken) - by_node(units.nodes, x[given])
            for taken, given in zip(power(i, j, entries.data), (self._p, self._q), strict=True)
        ]
        for own, other, y_own, y_other, rating in (
            (circuit.from_node, circuit.to_node, circuit.y_ff, circuit.y_ft, branches.from_rating),
            (circuit.to_node, circuit.from_node, circuit.y_tt, circuit.y_tf, branches.to_rating),
        ):
            k = np.flatnonzero(np.isfinite(rating) & (own >= 0))
            if len(k):
                p, q = power(own[k], own[k], y_own[k])
                more_p, more_q = power(own[k], other[k], y_other[k])
                allowed = 1 + (pick(self._vm, own[k]) ** 2 - 1) * ca.DM(branches.rated_by_current[k] * 1.0)
                constraints.append(((p + more_p) ** 2 + (q + more_q) ** 2) / ca.DM(rating[k] ** 2) - allowed)

        output, cost = x[self._p] * self.network.base_mva, ca.DM.zeros(len(units.rows))
        for coefficients in units.polynomials.T:
            cost = cost * output + ca.DM(coefficients)
        total = ca.sum1(cost)
        if len(self._priced):  # a curve's unknown is its cost over the base, to keep it near the others' size
            line = pick(self._p, units.segment_unit) * ca.DM(units.segment_slope)
            line += ca.DM(units.segment_intercept / self.network.base_mva)
            constraints.append(line - pick(self._curves, self._segment_cost))
            total += ca.sum1(x[self._curves]) * self.network.base_mva
        return {"x": x, "f": total, "g": ca.vertcat(*constraints)}

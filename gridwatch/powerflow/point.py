"""A solution of the power flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.powerflow.jacobian import PQ, PV, SLACK, Powers, powers
from gridwatch.powerflow.model import Model
from gridwatch.powerflow.start import Start


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    model: Model
    injection: Complexes  # the model's own, plus the inputs'
    vm: Floats
    va: Floats
    at_limit: Ints  # by node: +1 at the upper reactive limit, -1 at the lower, else 0
    imbalance: Floats  # λ, by island

    @cached_property
    def powers(self) -> Powers:
        return powers(self.model.circuit, self.vm, self.va)

    @cached_property
    def response(self) -> Complexes:
        """By node, what the generators add to their schedule to balance and to hold voltages."""
        model = self.model
        response = scheduled_response(model, self.at_limit, self.imbalance)
        needed = self.powers.node - self.injection
        held = model.pv_nodes[self.at_limit[model.pv_nodes] == 0]
        response.imag[held] = needed.imag[held]
        response[model.circuit.slack_nodes] = needed[model.circuit.slack_nodes]
        return response

    @property
    def mismatch(self) -> Complexes:
        return self.injection + self.response - self.powers.node

    def as_start(self) -> Start:
        nodes = self.model.circuit.node_of_bus
        vm, va = np.append(self.vm, np.nan), np.append(self.va, np.nan)
        return Start(vm[nodes], va[nodes], np.append(self.at_limit, 0)[nodes])


def roles(model: Model, at_limit: Ints) -> Ints:
    found = np.full(model.circuit.size, PQ)
    found[model.pv_nodes[at_limit[model.pv_nodes] == 0]] = PV
    found[model.circuit.slack_nodes] = SLACK
    return found


def scheduled_response(model: Model, at_limit: Ints, imbalance: Floats) -> Complexes:
    """The part of the generators' response that does not depend on the voltages."""
    response = (model.participation * imbalance[model.circuit.island]).astype(complex)
    if len(model.pv_nodes):
        response.imag = np.where(at_limit > 0, model.q_max, np.where(at_limit < 0, model.q_min, 0))
    return response

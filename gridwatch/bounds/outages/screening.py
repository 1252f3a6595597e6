"""Which contingencies the screen can take, and its bounds as those of a case."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.bounds.injections import Injections, Scenario, roles_of
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.options import Options
from gridwatch.bounds.outages.cuts import Cut, Cutter
from gridwatch.bounds.outages.loss import outweighs
from gridwatch.bounds.outages.responses import Responses, fits
from gridwatch.bounds.outages.screen import Screened, screen
from gridwatch.bounds.problem import Problem, model_for
from gridwatch.bounds.result import SIDES, CaseBounds, Witness
from gridwatch.bounds.sources import with_sources
from gridwatch.network.contingency import Contingency
from gridwatch.network.model import Network
from gridwatch.powerflow.point import Start

_ROWS_AT_ONCE = 500_000  # of all the states of a batch
_MOST_BRANCHES = 4  # of one contingency: a batch has room for as many in each of its outages


class Screening:
    def __init__(
        self, whole: Network, injections: Injections, options: Options, start: Start | None, demand: Floats
    ) -> None:
        """`whole` has the emergency limits, and `demand` runs over its buses."""
        injections = with_sources(injections, whole, model_for(whole, options))
        self._problem, self._start = Problem(whole, injections, options, start), start
        self._circuit = circuit = self._problem.model.circuit
        self._cutter = Cutter(circuit)
        self._demand = np.bincount(circuit.node_of_bus + 1, demand, circuit.size + 1)[1:]

    def results(
        self, contingencies: Sequence[Contingency], out_of_time: Callable[[], bool]
    ) -> Iterator[tuple[CaseBounds | None, Bools]]:
        """For each, its proven bounds if there are any, and then the buses that have no supply."""
        length = max(1, _ROWS_AT_ONCE // self._problem.model.layout.size)
        for first in range(0, len(contingencies), length):
            some = contingencies[first : first + length]
            cuts = (
                {} if out_of_time() else {k: cut for k, each in enumerate(some) if (cut := self._cut(each))}
            )
            found = {}
            if cuts and self._responses:
                with np.errstate(all="ignore"):  # a proof that runs away shows as NaN
                    found = dict(
                        zip(cuts, screen(self._responses, list(cuts.values()), out_of_time), strict=True)
                    )
            for k in range(len(some)):
                if bounds := found.get(k):
                    yield self._as_case(bounds, cuts[k]), self._circuit.by_bus(cuts[k].dead, True)
                else:
                    yield None, np.zeros(0, bool)

    @cached_property
    def _responses(self) -> Responses | None:
        problem, circuit = self._problem, self._circuit
        able = problem.options.method == "proven" and problem.options.split == 1 and len(circuit.near)
        if not able or len(circuit.stand_ins) or not fits(problem.model, len(problem.injections.inputs)):
            return None
        with np.errstate(all="ignore"):
            return Responses(problem) if problem.nominal else None

    def _cut(self, contingency: Contingency) -> Cut | None:
        """None if the outage changes more than the branches: who balances, or who holds which voltage."""
        circuit, branches = self._circuit, self._problem.network.branches
        if contingency.generators or len(contingency.branches) > _MOST_BRANCHES:
            return None
        cut = self._cutter.cut(
            np.unique([branches.position(name) for name in contingency.branches]).astype(np.int64)
        )
        if np.any(circuit.edge_of_branch[cut.branches] < 0):
            return None
        if not cut.dead.any():
            return cut
        lost, left = (
            np.bincount(circuit.island, self._demand * part).astype(float) for part in (cut.dead, ~cut.dead)
        )
        carries_on = self._problem.model.shared and outweighs(lost, left)
        return None if carries_on or cut.dead[self._far_reaching].any() else cut

    @cached_property
    def _far_reaching(self) -> Bools:
        """The nodes of the sources, and those at both ends of a control that senses something elsewhere."""
        model, found = self._problem.model, np.zeros(self._circuit.size, bool)
        devices, at = model.devices, model.layout
        remote = devices.sensed != at.nu_rows(devices.nodes)
        remote[devices.sharing] = remote[devices.stepping] = remote[devices.driven] = False
        sensed = devices.sensed[remote]
        found[self._circuit.slack_nodes] = found[devices.nodes[remote]] = True
        found[sensed[sensed < at.nodes.stop] // 2] = True
        return found

    def _as_case(self, bounds: Screened, cut: Cut) -> CaseBounds:
        problem, circuit, catalogue = self._problem, self._circuit, self._problem.catalogue
        table = np.array(bounds)
        out = np.append(cut.dead, True)[circuit.from_node]
        out[cut.branches] = True
        for kind, span in catalogue.spans.items():
            if kind in ("p_from_mw", "q_from_mvar", "loading_ratio"):
                table[:, span][:, out[catalogue.rows[kind]]] = 0
            elif cut.dead.any():
                table[:, span][:, np.append(cut.dead, True)[circuit.node_of_bus[catalogue.rows[kind]]]] = (
                    np.nan
                )
        nominal, lower, upper = table
        witnesses = {
            (at, SIDES[side]): Witness(
                nominal.item(at),
                self._forecast,
                np.zeros(len(roles_of(self._forecast.inputs).leading)),
                SIDES[side],
            )
            for side, at in np.argwhere(crossing(catalogue, nominal, nominal)).tolist()
        }
        # A stand-in for a forecast cannot make a limit `violated`.
        unknown = np.full((2, len(nominal)), np.inf) * [[-1], [1]] if problem.injections.unforecast else None
        return CaseBounds(
            "proven", catalogue, nominal, np.minimum(lower, nominal), np.maximum(upper, nominal),
            np.stack([nominal, nominal]), True, witnesses, start=self._start, at_forecast=unknown,
        )  # fmt: skip

    @cached_property
    def _forecast(self) -> Scenario:
        return self._problem.scenario(self._problem.injections.forecast)

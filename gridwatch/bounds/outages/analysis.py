"""The contingency analysis of one network over one set of injections."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from gridwatch.arrays import Floats
from gridwatch.bounds.case import bound_case
from gridwatch.bounds.injections import Injections
from gridwatch.bounds.options import Options
from gridwatch.bounds.outages.digest import digest
from gridwatch.bounds.outages.loss import carrying_on, demand_mw, loss_of
from gridwatch.bounds.outages.taps import with_true_witnesses, within_travel
from gridwatch.bounds.problem import Problem
from gridwatch.bounds.result import CaseBounds, OutageBounds
from gridwatch.network.circuit import circuit_of
from gridwatch.network.contingency import Contingency, Criterion, in_emergency, without
from gridwatch.network.model import Network
from gridwatch.powerflow.catalogue import catalogue_of


class ContingencyAnalysis:
    """What the outages of one case have in common. On a large grid it holds much memory once it is used."""

    def __init__(self, network: Network, injections: Injections, options: Options, base: CaseBounds) -> None:
        """`base` has the bounds of the whole grid."""
        self._criterion = options.criterion or Criterion()
        self.contingencies = self._criterion.contingencies(network)
        self.injections = replace(injections, measurements=())  # the meters read the grid before the outage
        self._options, self._base = replace(options, settle_all=False), base
        self._before = Problem(network, self.injections, options, base.start)

    def bound(
        self, contingencies: Sequence[Contingency], out_of_time: Callable[[], bool] = lambda: False
    ) -> Iterator[OutageBounds]:
        """One for each, in order. Those that there is no time for say so, and cost nothing."""
        for contingency in contingencies:
            if not self._base.solved:
                yield self.left_out(contingency, "the base case has no solution")
            elif out_of_time():
                yield self.left_out(contingency)
            else:
                after = self.network_after(contingency)
                found = digest(self.in_full(after, out_of_time), self._base.start)
                dead = circuit_of(after).node_of_bus < 0
                yield OutageBounds(contingency, found, loss_of(after, self._before.model, self._demand, dead))

    def left_out(self, contingency: Contingency, reason: str | None = None) -> OutageBounds:
        """By default, for lack of time."""
        blank = replace(self._blank, reason=reason, out_of_time=False) if reason else self._blank
        return OutageBounds(contingency, blank)

    @cached_property
    def _blank(self) -> CaseBounds:
        reason = "there was no time for this outage"
        blank = CaseBounds.blank(self._options.method, catalogue_of(self._before.network), reason)
        return replace(digest(blank, None), out_of_time=True)

    def network_after(self, contingency: Contingency) -> Network:
        """With the emergency limits, and its taps free to be wherever the base case can put them."""
        return carrying_on(without(self._whole, contingency), self._before.model, self._demand)

    def in_full(self, after: Network, out_of_time: Callable[[], bool] | None = None) -> CaseBounds:
        """Every quantity of a `network_after`."""
        found = bound_case(
            after, self.injections, self._options, start=self._base.start, out_of_time=out_of_time
        )
        if not self._before.model.devices.stepped:
            return found
        if found.proven and not self._base.proven:
            found = replace(found, proven=False, reason="the positions of the taps before it are not proven")
        return with_true_witnesses(found, self._before, after)

    @cached_property
    def _whole(self) -> Network:
        before, stepped = self._before, self._before.model.devices.stepped
        network = in_emergency(before.network, self._criterion)
        if stepped and before.nominal:
            rungs = before.nominal.point.rungs
            return within_travel(network, stepped.regulators, rungs, self._base.regulation)
        return network

    @cached_property
    def _demand(self) -> Floats:
        return demand_mw(self._before.network, self.injections)


def with_outages(network: Network, injections: Injections, options: Options, base: CaseBounds) -> CaseBounds:
    """The base case's bounds, with those of every contingency that the options ask about."""
    if options.criterion is None:
        return base
    analysis = ContingencyAnalysis(network, injections, options, base)
    return replace(base, outages=tuple(analysis.bound(analysis.contingencies)))

"""The contingency analysis of one network over one set of injections.

Most outages leave every limit far away, so all get the screen's cheap proof. Where that leaves a limit at
stake, witnesses are searched for, and only where it is still undecided does the full method run.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.bounds.case import bound_case
from gridwatch.bounds.injections import Injections
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.options import Options
from gridwatch.bounds.outages.digest import digest
from gridwatch.bounds.outages.loss import carrying_on, demand_mw, loss_of
from gridwatch.bounds.outages.screening import Screening
from gridwatch.bounds.outages.taps import with_true_witnesses, within_travel
from gridwatch.bounds.problem import Bounds, Problem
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
        self._options, self._base = replace(options, settle_all=False, persist=False), base
        self._before = Problem(network, self.injections, options, base.start)

    def bound(
        self, contingencies: Sequence[Contingency], out_of_time: Callable[[], bool] = lambda: False
    ) -> Iterator[OutageBounds]:
        """One for each, in order. Those that there is no time for say so, and cost nothing."""
        if not self._base.solved:
            yield from (self.left_out(each, "the base case has no solution") for each in contingencies)
            return
        screened = self._screening.results(contingencies, out_of_time)
        for contingency, (found, dead) in zip(contingencies, screened, strict=True):
            if found is None and out_of_time():
                yield self.left_out(contingency)
                continue
            if found is None or self._is_worth_a_search(found):
                after = self.network_after(contingency)
                found, dead = self._refined(after, found, out_of_time), circuit_of(after).node_of_bus < 0
            if found.proven and self._before.model.devices.stepped and not self._base.proven:
                found = replace(
                    found, proven=False, reason="the positions of the taps before it are not proven"
                )
            loss = loss_of(self._whole, self._before.model, self._demand, dead)
            yield OutageBounds(contingency, digest(found, self._base.start), loss)

    def left_out(self, contingency: Contingency, reason: str | None = None) -> OutageBounds:
        """By default, for lack of time."""
        blank = replace(self._blank, reason=reason, out_of_time=False) if reason else self._blank
        return OutageBounds(contingency, blank)

    def network_after(self, contingency: Contingency) -> Network:
        """With the emergency limits, and its taps free to be wherever the base case can put them."""
        return carrying_on(without(self._whole, contingency), self._before.model, self._demand)

    def in_full(
        self, after: Network, out_of_time: Callable[[], bool] | None = None, known: Bounds | None = None
    ) -> CaseBounds:
        """Every quantity of a `network_after`."""
        found = bound_case(
            after,
            self.injections,
            self._options,
            start=self._base.start,
            out_of_time=out_of_time,
            known=known,
        )
        return (
            with_true_witnesses(found, self._before, after) if self._before.model.devices.stepped else found
        )

    def _refined(
        self, after: Network, screened: CaseBounds | None, out_of_time: Callable[[], bool]
    ) -> CaseBounds:
        if screened is None:
            return self.in_full(after, out_of_time)
        if out_of_time():
            return replace(screened, out_of_time=True)
        searched = self.in_full(after, out_of_time, Bounds(screened.lower, screened.upper, proven=True))
        if searched.proven and not self._is_open(searched):
            return searched
        if out_of_time():
            return replace(searched, out_of_time=True)
        full = self.in_full(after, out_of_time)
        within = not np.any((full.reached[0] < searched.lower) | (full.reached[1] > searched.upper))
        if searched.proven and within and not full.proven:
            return replace(searched, out_of_time=full.out_of_time)
        return full

    def _is_worth_a_search(self, found: CaseBounds) -> bool:
        new = crossing(found.catalogue, found.lower, found.upper) & ~self._inherited
        return self._options.witnesses and (bool(new.any()) or self._is_open(found))

    def _is_open(self, found: CaseBounds) -> bool:
        """An undecided limit could still change the verdict, or raise an alarm."""
        broken = crossing(found.catalogue, *found.reached)
        undecided = crossing(found.catalogue, found.lower, found.upper) & ~broken
        return bool((undecided & ~self._inherited if broken.any() else undecided).any())

    @cached_property
    def _inherited(self) -> Bools:
        """The limits that the base case breaks too. An emergency rating may be a branch's only one."""
        own, base = catalogue_of(self._whole), self._base
        found = np.zeros((2, len(own)), bool)
        for side, at in np.argwhere(crossing(base.catalogue, *base.reached)).tolist():
            key = base.catalogue.kinds[at], base.catalogue.elements[at]
            if key in own.positions:
                found[side, own.positions[key]] = True
        return found

    @cached_property
    def _blank(self) -> CaseBounds:
        reason = "there was no time for this outage"
        blank = CaseBounds.blank(self._options.method, catalogue_of(self._before.network), reason)
        return replace(digest(blank, None), out_of_time=True)

    @cached_property
    def _whole(self) -> Network:
        before, stepped = self._before, self._before.model.devices.stepped
        network = in_emergency(before.network, self._criterion)
        if stepped and before.nominal:
            rungs = before.nominal.point.rungs
            return within_travel(network, stepped.regulators, rungs, self._base.regulation)
        return network

    @cached_property
    def _screening(self) -> Screening:
        return Screening(self._whole, self.injections, self._options, self._base.start, self._demand)

    @cached_property
    def _demand(self) -> Floats:
        return demand_mw(self._before.network, self.injections)


def with_outages(network: Network, injections: Injections, options: Options, base: CaseBounds) -> CaseBounds:
    """The base case's bounds, with those of every contingency that the options ask about."""
    if options.criterion is None:
        return base
    analysis = ContingencyAnalysis(network, injections, options, base)
    return replace(base, outages=tuple(analysis.bound(analysis.contingencies)))

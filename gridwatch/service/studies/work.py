"""Share a study's work out over a pool: by steps and outages for one grid, or by grids for many."""

import gzip
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from gridwatch.encoding import Json
from gridwatch.report.study.files import study_files
from gridwatch.service.studies.pool import Item, Pool, Result
from gridwatch.study.assess import StudiedStep, assess_steps
from gridwatch.study.changes import changes_since
from gridwatch.study.plan import Plan
from gridwatch.study.result import Study

_BATCHES_PER_WORKER = 6  # enough to even out, since the steps that need a remedy come together


@dataclass(frozen=True, eq=False)
class Order:
    plan: Plan
    previous: object = None  # the JSON of the last study of that day
    report: bool = True


@dataclass(frozen=True, eq=False)
class Delivery:
    summary: Json
    result: Json
    files: dict[str, bytes]


def warm_up(plan: Plan) -> None:
    """Load or compile the solver's kernels once, before workers are forked that would each do so."""
    request, step = replace(plan.request, remedy=False, reserve=False), plan.steps[len(plan.steps) // 2]
    options = plan.options
    if criterion := options.criterion:
        first = criterion.contingencies(step.cases[0].network)[:1]
        options = replace(options, criterion=replace(criterion, listed=first))
    assess_steps(replace(plan, request=request, options=options, steps=[step]))


def assess_in_batches(
    plan: Plan, pool: Pool, progress: Callable[[int, int], object] = lambda done, total: None
) -> list[StudiedStep]:
    """`progress` begins again with each stage of the work."""

    def share(
        work: Callable[[Plan, Sequence[Item]], list[Result]], plan: Plan, items: Sequence[Item]
    ) -> list[Result]:
        length = math.ceil(len(items) / (_BATCHES_PER_WORKER * pool.size)) or 1
        batches = (items[at : at + length] for at in range(0, len(items), length))
        done = {}
        for index, results in pool.map(partial(work, plan), batches):
            done[index] = results
            progress(sum(map(len, done.values())), len(items))
        return [result for index in sorted(done) for result in done[index]]

    return assess_steps(plan, share)


def deliver(order: Order, results: list[StudiedStep]) -> Delivery:
    study = Study(order.plan, results)
    result = study.to_dict()
    result["changes"] = changes_since(order.previous, result)
    return Delivery(study.summary(), result, study_files(study, result) if order.report else {})


def deliver_compressed(work: tuple[Plan, list[StudiedStep], bytes | None]) -> tuple[Json, dict[str, bytes]]:
    """The summary and the files, from and to the form in which the daemon stores them."""
    plan, results, previous = work
    delivery = deliver(Order(plan, previous and json.loads(gzip.decompress(previous))), results)
    return delivery.summary, {name: gzip.compress(body, 6, mtime=0) for name, body in delivery.files.items()}


def carry_out(order: Order) -> Delivery:
    """The whole study, as one task."""
    return deliver(order, assess_steps(order.plan))

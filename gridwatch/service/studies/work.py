"""Share a study's work out over a pool: by steps for one grid, or by grids for many."""

import gzip
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from gridwatch.encoding import Json
from gridwatch.report.study.files import study_files
from gridwatch.service.studies.pool import Pool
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
    request = replace(plan.request, remedy=False, reserve=False)
    assess_steps(replace(plan, request=request, steps=[plan.steps[len(plan.steps) // 2]]))


def assess_in_batches(
    plan: Plan, pool: Pool, progress: Callable[[int], object] = lambda steps: None
) -> list[StudiedStep]:
    length = math.ceil(len(plan.steps) / (_BATCHES_PER_WORKER * pool.size))
    batches = [replace(plan, steps=plan.steps[at : at + length]) for at in range(0, len(plan.steps), length)]
    done = {}
    for index, results in pool.map(assess_steps, batches):
        done[index] = results
        progress(len(results))
    return [result for index in sorted(done) for result in done[index]]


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

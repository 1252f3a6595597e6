"""The report's map of outages by time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gridwatch.report.study.cells import Cell, margin_cell, margin_text
from gridwatch.security.outages import RankedOutage
from gridwatch.security.result import OutageResult, Verdict
from gridwatch.study.result import Study
from gridwatch.wording import label

_ROWS = 20


@dataclass(frozen=True)
class OutageRow:
    ranked: RankedOutage
    cells: list[Cell]
    limit: str  # the tightest, in its worst step
    margin: str


def outage_rows(study: Study, clocks: Sequence[str]) -> Iterator[OutageRow]:
    for ranked in study.outages.ranking[:_ROWS] if study.outages else ():
        cells = [_cell(ranked.by_step.get(step), clock) for step, clock in enumerate(clocks)]
        yield OutageRow(ranked, cells, *_tightest(ranked.worst))


def _tightest(outage: OutageResult | None) -> tuple[str, str]:
    if outage is None:
        return "", "not assessed"
    if outage.no_solution:
        return "", "no solution"
    if (at := outage.tightest) is None:
        return "", "no limit"
    listed = outage.case.catalogue
    kind = listed.kinds[at]
    return label(kind, listed.elements[at], listed.names[at]), margin_text(kind, outage.case.margins[at])


def _cell(outage: OutageResult | None, clock: str) -> Cell:
    if outage is None:
        return Cell("absent", f"{clock}: out of service already")
    limit, margin = _tightest(outage if outage.assessed else None)
    if outage.case.verdict is Verdict.UNKNOWN:
        return Cell("unknown", f"{clock}: {outage.case.reason or 'unknown'}")
    text = f"{clock}: {margin}" + (f" at {limit}" if limit else "")
    if outage.no_solution:  # in part of the set, and a limit breaks in the rest
        text = f"{clock}: a limit breaks, and {outage.case.reason}"
    return margin_cell(outage.closeness, outage.binds, outage.case.guarantee, text)

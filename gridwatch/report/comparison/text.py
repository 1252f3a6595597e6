"""A comparison of the methods as tables of text."""

from collections.abc import Callable

from gridwatch.report.comparison.scores import Comparison, Score

Cells = list[list[str]]


def summary(comparison: Comparison) -> Cells:
    rows = [["method", "guarantee", "verdict", "AC solutions missed", "seconds"]]
    for entry in comparison.entries:
        if entry.assessment is None:
            rows.append([entry.method, "refused", "-", "-", "-"])
            continue
        count = len(comparison.solutions.values)
        missed = "no bounds" if entry.solutions_missed is None else f"{entry.solutions_missed} of {count}"
        result = entry.assessment
        rows.append([entry.method, result.guarantee, result.verdict, missed, f"{entry.seconds:.3f}"])
    return rows


def widths(comparison: Comparison) -> Cells:
    return _by_kind(
        comparison, lambda score: "-" if score.width_ratio is None else f"{score.width_ratio:.2f}"
    )


def misses(comparison: Comparison) -> Cells:
    return _by_kind(
        comparison,
        lambda score: f"{score.worst_miss:.2g} at {score.worst_element}" if score.worst_miss else "-",
    )


def _by_kind(comparison: Comparison, cell: Callable[[Score], str]) -> Cells:
    scored = [entry for entry in comparison.entries if entry.scores]
    if not scored:
        return []
    rows = [[entry.method, *map(cell, entry.scores.values())] for entry in scored]
    return [["method", *scored[0].scores], *rows]

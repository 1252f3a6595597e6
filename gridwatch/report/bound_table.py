"""An assessment as text for a terminal, worst first."""

from collections import Counter

import numpy as np

from gridwatch.report.columns import aligned
from gridwatch.report.outage_table import outage_table
from gridwatch.security.result import CaseResult, Quantity, Verdict
from gridwatch.wording import listed

_ROWS, _NAMED = 20, 10
_MEANINGS = {
    Verdict.SAFE: "every bound is inside its limits",
    Verdict.UNDECIDED: "the limits could be shown neither to hold nor to break",
    Verdict.UNKNOWN: "part of the grid or of the set has no answer",
    Verdict.AT_RISK: "injections inside the set break a limit",
    Verdict.VIOLATED: "the forecast itself breaks a limit",
}


def most_pressing_first(result: CaseResult) -> list[int]:
    """The quantities that have a limit, by verdict and then by margin."""
    catalogue = result.catalogue
    watched = np.flatnonzero(np.isfinite(catalogue.limit_low) | np.isfinite(catalogue.limit_high))
    order: list[int] = watched[
        np.lexsort((result.closeness[watched], -result.ranks.max(axis=0)[watched]))
    ].tolist()
    return order


def bound_table(result: CaseResult, everything: bool = False) -> str:
    lines = [f"{result.verdict.upper()} ({result.guarantee}): {_MEANINGS[result.verdict]}."]
    if result.verdict is not result.base.verdict:
        lines.append(
            f"That is after an outage. With none, it is {result.base.verdict} ({result.base.guarantee})."
        )
    if result.caveat:
        heading = "Mismatch" if result.meters.fault else "Not proven" if result.solved else "No answer"
        lines.append(f"{heading}: {result.caveat}.")
    if used := [each.label for each in result.meters.used]:
        lines.append(f"Relies on the meters for {listed(used, _NAMED)}. Nominal values agree with them.")
    if result.solved:
        lines += ["", *_table(result, everything), "", *_coverage(result)]
    if result.solved and result.outages is not None:
        lines += ["", *outage_table(result, None if everything else _ROWS), ""]
    if result.unsolvable and result.solved:
        powers = [f"{name} = {p_mw:.4g} MW" for name, p_mw in result.unsolvable.p_mw.items()]
        lines.append(f"No solution at: {listed(powers, _NAMED)}")
    if result.shortfalls:
        lacks = [f"bus {lack.bus} ({lack.p_mw:.4g} MW, {lack.q_mvar:.4g} Mvar)" for lack in result.shortfalls]
        lines.append(f"Power lacking there: {listed(lacks, _NAMED)}")
    if result.unsupplied:
        lines.append(f"Buses without supply: {listed(result.unsupplied, _NAMED)}")
    lines += [f"Warning: {warning}." for warning in result.warnings]
    shown = result.assumptions if everything else result.assumptions[:_ROWS]
    lines += [f"Assumed: {assumption}" for assumption in shown]
    if len(shown) < len(result.assumptions):
        lines.append(f"Assumed: {len(result.assumptions) - len(shown)} more, which --all lists")
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _table(result: CaseResult, everything: bool) -> list[str]:
    order = most_pressing_first(result)
    rest = sorted(set(range(len(result.catalogue))) - set(order))
    shown = order + rest if everything else (order or rest)[:_ROWS]
    header = ["verdict", "kind", "element", "nominal", "lower", "upper", "limits", "witness", "driven by"]
    rows = [header, *(_row(result.quantity_at(position)) for position in shown)]
    lines = aligned(rows, "<<<>>>>><")
    if len(shown) < len(result.catalogue):
        lines.append(f"... and {len(result.catalogue) - len(shown)} more quantities, which --all lists")
    return lines


def _row(quantity: Quantity) -> list[str]:
    witness, low, high = quantity.witness, quantity.limit_low, quantity.limit_high
    named = quantity.name and quantity.name != quantity.element
    limits = (
        f"{low:g}..{high:g}" if low and high else f"<= {high:g}" if high else f">= {low:g}" if low else ""
    )
    return [
        quantity.verdict,
        quantity.kind,
        f"{quantity.element} ({quantity.name})" if named else quantity.element,
        *(
            "-" if value is None else f"{value:.4f}"
            for value in (quantity.nominal, quantity.lower, quantity.upper)
        ),
        limits,
        f"{witness.value:.4f}" if witness else "",
        ", ".join(driver.name for driver in witness.drivers[:3]) if witness else "",
    ]


def _coverage(result: CaseResult) -> list[str]:
    catalogue = result.catalogue
    counts = Counter(result.quantity_at(position).verdict for position in most_pressing_first(result))
    tally = ", ".join(f"{counts[verdict]} {verdict}" for verdict in reversed(Verdict) if counts[verdict])
    lines = [f"Method {result.method}. Quantities with a limit: {tally or 'none'}."]
    voltages = catalogue.spans["vm_pu"]
    unlimited = np.count_nonzero(
        np.isinf(catalogue.limit_low[voltages]) & np.isinf(catalogue.limit_high[voltages])
    )
    branches, buses = len(catalogue.rows["p_from_mw"]), len(catalogue.rows["vm_pu"])
    unrated = branches - len(catalogue.rows["loading_ratio"])
    if unrated or unlimited:
        lines.append(
            f"Unwatched, having no limit: {unrated} of {branches} branches, {unlimited} of {buses} buses."
        )
    return lines

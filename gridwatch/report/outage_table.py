"""The contingencies of one case as text for a terminal, the least margin first."""

from collections import Counter

from gridwatch.report.columns import aligned
from gridwatch.security.result import CaseResult, OutageResult, Verdict
from gridwatch.wording import label, listed


def outage_table(result: CaseResult, most: int | None) -> list[str]:
    ranked = result.ranking
    header = [
        "verdict",
        "outage",
        "tightest limit",
        "margin",
        "loading",
        "vm min",
        "vm max",
        "witness",
        "note",
    ]
    lines = aligned([header, *map(_row, ranked[:most])], "<<<>>>>><")
    if most and len(ranked) > most:
        lines.append(f"... and {len(ranked) - most} more outages, which --all lists")
    counts = Counter(each.case.verdict for each in ranked)
    tally = ", ".join(f"{counts[verdict]} {verdict}" for verdict in reversed(Verdict) if counts[verdict])
    proven = sum(each.case.guarantee == "proven" for each in ranked)
    lines += ["", f"Outages: {tally or 'none'}. {proven} of {len(ranked)} have a proof."]
    losses = sorted(((o.loss.load_mw, o.contingency.name) for o in ranked if o.loss), reverse=True)
    if named := [f"{name} ({load:.4g} MW)" for load, name in losses if load]:
        lines.append(f"Load is cut off by: {listed(named, most or len(named))}.")
    return lines


def _row(outage: OutageResult) -> list[str]:
    case = outage.case
    limit, margin, witness = "", "-", None
    if outage.tightest is not None:
        quantity = case.quantity_at(outage.tightest)
        limit, witness = label(quantity.kind, quantity.element, quantity.name), quantity.witness
        margin = f"{case.margins[outage.tightest]:+.4f}"
    extremes = (
        outage.extreme("loading_ratio", "high"),
        outage.extreme("vm_pu", "low"),
        outage.extreme("vm_pu", "high"),
    )
    notes = [
        "no solution" if outage.no_solution else "" if case.proven else "not proven",
        f"cuts off {outage.loss.load_mw:.4g} MW" if outage.loss else "",
    ]
    return [
        case.verdict,
        outage.contingency.name,
        limit,
        margin,
        *("-" if value is None else f"{value:.4f}" for value in extremes),
        f"{witness.value:.4f}" if witness else "",
        ", ".join(filter(None, notes)),
    ]

"""What the HTTP API answers, as plain data."""

from collections.abc import Sequence
from datetime import datetime
from importlib.metadata import version

import numpy as np

from gridwatch.alarms.alarm import SEVERITIES
from gridwatch.alarms.health import INPUT_STATUS
from gridwatch.arrays import Floats
from gridwatch.encoding import Json, finite
from gridwatch.monitor.snapshot import Snapshot
from gridwatch.security.bands import Bands
from gridwatch.security.outages import OutageTable, RankedOutage
from gridwatch.security.result import VERDICTS
from gridwatch.security.step_result import StepResult
from gridwatch.service.parts import Parts
from gridwatch.service.watch import Watch

VERSION = version("gridwatch")
COLUMNS = ("lower", "nominal", "upper", "limit_low", "limit_high", "margin")


def status(parts: Parts) -> Json:
    missing = parts.missing()
    return {
        "instance": parts.instance,
        "version": VERSION,
        "time": parts.clock.now(),
        "started_at": parts.started_at,
        "healthy": not parts.stopped_cycles(),
        "ready": not missing,
        "missing": missing,
        "warnings": parts.warnings(),
        "broker_connected": parts.link.connected,
        "changes_allowed": parts.settings.users.anyone_operates,
    }


def proven_share(snapshot: Snapshot | None) -> float:
    return float(np.mean([step.guarantee == "proven" for step in snapshot.steps])) if snapshot else 0.0


def summary(watch: Watch) -> Json:
    last, current = watch.snapshot, watch.current
    shown = [alarm for alarm in watch.monitor.alarms() if not alarm.shelved_until]
    return {
        "name": watch.name,
        "timezone": watch.config.timezone,
        "interval_s": watch.config.interval.total_seconds(),
        "verdict": watch.verdict,
        "guarantee": current.guarantee if current else None,
        "problem": watch.why_not_current(),
        "time": last.time if last else None,
        "valid_until": last.valid_until if last else None,
        "proven_ratio": proven_share(current),
        "coverage_ratio": last.learning.coverage if last else None,
        "alarms": {name: sum(a.active and a.severity == name for a in shown) for name in SEVERITIES},
        "unacknowledged": sum(not alarm.acknowledged for alarm in shown),
    }


def detail(watch: Watch, now: datetime) -> Json:
    current = watch.current
    inputs = [
        INPUT_STATUS.encode(item) | {"age_s": (now - item.time).total_seconds() if item.time else None}
        for item in (watch.snapshot.inputs if watch.snapshot else ())
    ]
    return summary(watch) | {"assessment": current.to_dict() if current else None, "inputs": inputs}


def alarms(watches: Sequence[Watch], page: slice = slice(None)) -> Json:
    """`page` is taken of the alarms, and of the groups."""
    listed = [(watch.name, alarm) for watch in watches for alarm in watch.monitor.alarms()]
    groups = [(watch.name, group) for watch in watches for group in watch.monitor.groups()]
    listed.sort(key=lambda pair: (not pair[1].active, -SEVERITIES.index(pair[1].severity)))
    groups.sort(key=lambda pair: -SEVERITIES.index(pair[1].severity))
    return {
        "alarms": [{"grid": grid} | alarm.to_dict() for grid, alarm in listed[page]],
        "groups": [{"grid": grid} | group.to_dict() for grid, group in groups[page]],
        "total": len(listed),
        "total_groups": len(groups),
    }


def bounds(snapshot: Snapshot, kind: str, step: int | None, page: slice, closest: int | None) -> Json:
    """Across the grid, in one step or over them all; and along the steps, over the whole grid."""
    bands = snapshot.bands[kind]
    chosen = slice(None) if step is None else slice(step, step + 1)
    ranks, figures = bands.verdicts[chosen].max(axis=0), extremes(bands, chosen)
    nearest_first = np.lexsort((np.nan_to_num(figures[-1], nan=np.inf), -ranks))
    elements = [
        {"element": bands.keys[at][1], "name": bands.names[at], "verdict": VERDICTS[ranks[at]]}
        | dict(zip(COLUMNS, map(finite, figures[:, at].tolist()), strict=True))
        for at in np.sort(nearest_first[:closest])[page].tolist()
    ]
    steps = [
        _about(each) | {"verdict": VERDICTS[bands.verdicts[row].max(initial=0)]} | _envelope(bands, row)
        for row, each in enumerate(snapshot.steps)
    ]
    whole = {"total": len(ranks), "limits": _common_limits(figures[3:5])}
    return _heading(snapshot, kind) | {"step": step, "elements": elements, "steps": steps} | whole


def _common_limits(limits: Floats) -> Json | None:
    """None if they differ. A source that is held at its own two limits does not count."""
    low, high = limits[:, limits[0] != limits[1]]
    if (low != low[:1]).any() or (high != high[:1]).any():
        return None
    return {"limit_low": finite(low.max(initial=-np.inf)), "limit_high": finite(high.min(initial=np.inf))}


def element(snapshot: Snapshot, kind: str, name: str, witnesses: bool) -> Json:
    """Raises InputError if no step has it. A rating may hold for some steps only."""
    bands, steps = snapshot.bands.get(kind) or Bands.of(snapshot.steps, [kind]), []
    for row, result in enumerate(snapshot.steps):
        if cases := [
            case.quantity(kind, name) for case in result.cases if (kind, name) in case.catalogue.positions
        ]:
            witness = max(cases, key=lambda quantity: quantity.verdict.rank).witness
            quantity = {
                "kind": kind,
                **bands.to_dict(row, bands.columns[kind, name]),
                "witness": witness.to_dict() if witness and witnesses else None,
            }
            steps.append(_about(result) | quantity)
    if not steps:
        snapshot.steps[0].cases[0].catalogue.position(kind, name)
    return _heading(snapshot, kind) | {"element": name, "steps": steps}


def contingencies(snapshot: Snapshot, table: OutageTable, page: slice) -> Json:
    """The ranking, each entry with its verdict in every step: null where the branch is out already."""
    found, steps = table.to_dict(0), range(len(snapshot.steps))
    for ranked in table.ranking[page]:
        found["ranking"].append(entry := table.entry(ranked))
        entry["verdicts"] = [each.case.verdict if (each := ranked.by_step.get(at)) else None for at in steps]
    spans = [{"start": result.start, "end": result.end} for result in snapshot.steps]
    losses = [(each.lost_load_mw, each.contingency.name) for each in table.ranking if each.lost_load_mw]
    lost = [{"name": name, "lost_load_mw": load} for load, name in sorted(losses, reverse=True)]
    return dated(snapshot) | found | {"steps": spans, "lost_load": lost}


def contingency(snapshot: Snapshot, table: OutageTable, ranked: RankedOutage) -> Json:
    steps = [
        {"start": snapshot.steps[at].start, "end": snapshot.steps[at].end} | each.to_dict()
        for at, each in ranked.by_step.items()
    ]
    return dated(snapshot) | table.entry(ranked) | {"steps": steps}


def margins(bands: Bands, steps: int | slice = slice(None)) -> Floats:
    """By step and element. A source that sits at its own two limits has none."""
    nearest: Floats = np.fmin.reduce(bands.side_margins[:, steps])
    pinned = (bands.limits[0, steps] == bands.limits[1, steps]) & (np.abs(nearest) < 1e-6)
    return np.where(pinned, np.nan, nearest)


def extremes(bands: Bands, steps: slice = slice(None)) -> Floats:
    """A row for each of COLUMNS, over these steps. The nominal value is that of the first."""
    (lower, upper), (limit_low, limit_high) = bands.bounds[:, steps], bands.limits[:, steps]
    return np.array([
        np.fmin.reduce(lower), bands.nominal[steps][0], np.fmax.reduce(upper),
        limit_low.max(axis=0), limit_high.min(axis=0), np.fmin.reduce(margins(bands, steps)),
    ])  # fmt: skip


def _envelope(bands: Bands, row: int) -> Json:
    margin = margins(bands, row)
    return {
        "lower": finite(np.fmin.reduce(bands.bounds[0, row], initial=np.inf)),
        "upper": finite(np.fmax.reduce(bands.bounds[1, row], initial=-np.inf)),
        "nominal_min": finite(np.fmin.reduce(bands.nominal[row], initial=np.inf)),
        "nominal_max": finite(np.fmax.reduce(bands.nominal[row], initial=-np.inf)),
        "margin": finite(np.fmin.reduce(margin, initial=np.inf)),
        "closest": bands.keys[np.nanargmin(margin)][1] if np.isfinite(margin).any() else None,
    }


def _about(result: StepResult) -> Json:
    return {"start": result.start, "end": result.end, "guarantee": result.base.guarantee}


def _heading(snapshot: Snapshot, kind: str) -> Json:
    return dated(snapshot) | {"kind": kind}


def dated(snapshot: Snapshot) -> Json:
    return {"grid": snapshot.grid, "time": snapshot.time, "valid_until": snapshot.valid_until}

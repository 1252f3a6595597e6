"""A study's tables."""

from collections.abc import Iterator

import numpy as np

from gridwatch.encoding import Json
from gridwatch.report.spreadsheet import csv_bytes
from gridwatch.security.result import VERDICTS
from gridwatch.study.result import Study

Rows = Iterator[tuple[object, ...]]

MOST_SAFE_QUANTITIES = 200

_STEP = ("start", "end", "verdict", "guarantee", "reason")
_RISK = ("id", "kind", "element", "name", "verdict", "guarantee", "worst_at", "limit", "nominal", "bound")
_MARGINS = ("bus", "voltage_margin_pu", "branch", "loading_margin_ratio")
_UNBALANCE = ("unbalanced_bus", "unbalance_margin_ratio")
_RANGE = ("p_mw", "lower_mw", "upper_mw", "down_mw", "up_mw")
_REMEDY = ("start", "end", "status", "asset", "cap_mw", "q_mvar", "branch", "band_low_pu", "band_high_pu")
_OUTAGE = ("name", "verdict", "guarantee", "reason", "worst_at", "lost_load_mw")
_TIGHTEST = ("kind", "element", "margin")
_BOUND = ("nominal", "lower", "upper", "limit_low", "limit_high", "margin")


def csv_files(study: Study, result: Json) -> dict[str, bytes]:
    scope = ("scope",) if study.outages else ()
    unbalance = _UNBALANCE if "unbalance_ratio" in result["steps"][0]["margins"] else ()
    files = {
        "steps.csv": csv_bytes(
            (*_STEP, *_MARGINS, *unbalance, "remedy", "curtailment_mw", "missing", "likelihood"),
            _steps(result),
        ),
        "bounds.csv": csv_bytes(
            ("start", "kind", "element", "name", "verdict", "guarantee", *_BOUND), _bounds(study, result)
        ),
        "risks.csv": csv_bytes((*_RISK, "witness", "main_driver", "message", "likelihood"), _risks(result)),
        "remedies.csv": csv_bytes((*_REMEDY, *scope), _remedies(result)),
    }
    if study.outages:
        files["contingencies.csv"] = csv_bytes((*_OUTAGE, *_TIGHTEST, "binds"), _outages(result))
    if study.plan.request.reserve:
        files["reserve.csv"] = csv_bytes(("start", "end", "generator", *_RANGE, "reason"), _reserves(result))
    return files


def _steps(result: Json) -> Rows:
    for step in result["steps"]:
        remedy = step["remedy"] or {}
        margins = (
            (least or {}).get(key) for least in step["margins"].values() for key in ("element", "margin")
        )
        curtailment = remedy["curtailment_mw"] if remedy.get("status") in ("proven", "estimated") else None
        rest = remedy.get("status"), curtailment, len(step["missing"]), step["likelihood"]
        yield *(step[key] for key in _STEP), *margins, *rest


def _bounds(study: Study, result: Json) -> Rows:
    """Every quantity that is at stake, and of the others those nearest their limits."""
    bands = study.bands
    order = np.argsort(bands.closeness.min(axis=0, initial=np.inf), kind="stable")
    columns = np.sort(order[: len({risk.key for risk in study.risks}) + MOST_SAFE_QUANTITIES])
    figures = np.stack([bands.nominal, *bands.bounds, *bands.limits, bands.margins], axis=-1)[:, columns]
    ranks = bands.verdicts[:, columns]
    names = [(*bands.keys[column], bands.names[column]) for column in columns]
    for step, step_ranks, step_figures in zip(result["steps"], ranks.tolist(), figures.tolist(), strict=True):
        guarantee = step.get("base", step)["guarantee"]
        for name, rank, values in zip(names, step_ranks, step_figures, strict=True):
            if np.isfinite(values[3:5]).any():  # a rating may hold for some steps only
                yield step["start"], *name, VERDICTS[rank], guarantee, *values


def _risks(result: Json) -> Rows:
    for risk in result["risks"]:
        witness = risk["witness"] or {}
        driver = next((driver["name"] for driver in witness.get("drivers", ())), None)
        yield *(risk[key] for key in _RISK), witness.get("value"), driver, risk["message"], risk["likelihood"]


def _outages(result: Json) -> Rows:
    for outage in result["contingencies"]["ranking"]:
        binds = " ".join(f"{period['start']}/{period['end']}" for period in outage["binds"])
        yield *(outage[key] for key in _OUTAGE), *map((outage["tightest"] or {}).get, _TIGHTEST), binds


def _remedies(result: Json) -> Rows:
    for step in result["steps"]:
        if remedy := step["remedy"]:
            caps, support, bands = remedy["caps_mw"], remedy["q_mvar"], remedy["bands_pu"]
            head = step["start"], step["end"], remedy["status"]
            scope = [remedy["scope"]] if "scope" in remedy else []
            for branch, band in bands.items():
                yield *head, None, None, None, branch, *band, *scope
            for asset in (caps | support) or ([] if bands else [None]):
                yield *head, asset, caps.get(asset), support.get(asset), None, None, None, *scope


def _reserves(result: Json) -> Rows:
    """Each step's total, with no generator named, and then its generators."""
    for step in result["steps"]:
        if reserve := step["reserve"]:
            for unit in (reserve["total"] or {}, *reserve["generators"]):
                yield step["start"], step["end"], *map(unit.get, ("generator", *_RANGE)), reserve["reason"]

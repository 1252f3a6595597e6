"""`gridwatch study`: assess a day from a forecast file."""

import argparse
import json
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache, partial
from pathlib import Path
from typing import NoReturn

from tqdm import tqdm

from gridwatch.cli import status
from gridwatch.cli.arguments import calendar_day, read_by
from gridwatch.cli.table_options import add_table_options, table_options
from gridwatch.compiled import cores
from gridwatch.config.grid import GridConfig
from gridwatch.config.load import blaming, load_config
from gridwatch.config.studies import quantity_key
from gridwatch.encoding import Json
from gridwatch.errors import InputError, import_extra, located
from gridwatch.formats.load import load_network
from gridwatch.grid.model import build_model
from gridwatch.powerflow.catalogue import catalogue_of
from gridwatch.report.columns import aligned
from gridwatch.report.plotting import load_plotting
from gridwatch.report.study.files import REPORT, RESULT
from gridwatch.report.study.fleet import FleetResult, fleet_files
from gridwatch.security.result import Verdict
from gridwatch.service.studies.pool import Pool, PoolError
from gridwatch.service.studies.work import Order, assess_in_batches, carry_out, deliver, warm_up
from gridwatch.service.studies.workers import open_pool
from gridwatch.study.plan import Request
from gridwatch.study.result import limit_at_stake
from gridwatch.study.series import column_names, series_plan
from gridwatch.tables.series import Series, read_series
from gridwatch.wording import listed

_MOST_WORKERS = 1024


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", type=Path)
    parser.add_argument("--forecast", metavar="FILE", required=True, help="a series file")
    parser.add_argument(
        "--day", metavar="YYYY-MM-DD", type=calendar_day, required=True, help="in the grid's time zone"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="write the report, CSV and JSON there")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--grid", metavar="NAME", action="append", help="only this grid; may be repeated")
    parser.add_argument("--no-remedy", action="store_true", help="do not look for remedies")
    parser.add_argument(
        "--remedy-after-outages", action="store_true", help="they must hold after each outage"
    )
    parser.add_argument("--reserve", action="store_true", help="also find the reserve needed at each step")
    parser.add_argument(
        "--picture", nargs=2, metavar="KIND:ELEMENT", type=read_by(quantity_key), help="two to draw"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", metavar="N", type=_count, help="local processes (default: one per core)")
    where.add_argument("--dask", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    with blaming(args.config):
        grids = [config.grid(name) for name in dict.fromkeys(args.grid)] if args.grid else config.grids
    if args.remedy_after_outages and (args.no_remedy or not any(grid.contingencies for grid in grids)):
        raise InputError("--remedy-after-outages needs a grid with contingencies, and no --no-remedy")
    workers = args.workers or config.studies.workers or cores()
    job = _Job(
        args, grids, partial(open_pool, workers, None if args.workers else args.dask or config.studies.dask)
    )
    try:
        result = job.one_grid() if len(grids) == 1 else job.many_grids()
    except PoolError as error:
        print(f"gridwatch: {error}", file=sys.stderr)
        return status.NO_ANSWER
    if args.json:
        print(json.dumps(result, allow_nan=False))
    else:
        print(*(_grid_lines(result, args.out) if len(grids) == 1 else _fleet_lines(result)), sep="\n")
    if job.refused:
        return status.BAD_INPUT
    if any(map(limit_at_stake, result.get("grids", [result]))):
        return status.LIMIT_AT_STAKE
    return status.OK if result["verdict"] == Verdict.SAFE else status.NO_ANSWER


class _Job:
    def __init__(
        self, args: argparse.Namespace, grids: Sequence[GridConfig], new_pool: Callable[[], Pool]
    ) -> None:
        self._new_pool = new_pool
        self._config, self._out, self._grids = args.config, args.out, grids
        picture = tuple(args.picture) if args.picture else None
        self._request = Request(
            args.day,
            datetime.now(UTC),
            None,
            not args.no_remedy,
            args.reserve,
            picture,
            args.remedy_after_outages,
        )
        self._network = lru_cache(maxsize=16)(load_network)
        self.refused = False

        @lru_cache(maxsize=16)
        def series(timezone: str) -> Series:
            options = replace(table_options(args), default_timezone=timezone)
            return read_series(args.forecast, column_names(grids) or None, options, required=False)

        self._series = series
        series(grids[0].timezone)
        if args.reserve:
            import_extra("casadi", "reserve", "--reserve")
        if args.out:
            args.out.mkdir(parents=True, exist_ok=True)

    def one_grid(self) -> Json:
        order = self._order(self._grids[0], self._out)
        warm_up(order.plan)
        with self._new_pool() as pool, _progress(len(order.plan.steps), "part") as bar:
            if order.report:
                threading.Thread(target=load_plotting).start()  # while the workers solve
            results = assess_in_batches(order.plan, pool, partial(_show, bar))
        delivery = deliver(order, results)
        _write(self._out, delivery.files)
        return delivery.result

    def many_grids(self) -> Json:
        """One grid's bad input does not stop the others."""
        fleet = FleetResult(self._request.day, [grid.name for grid in self._grids])
        with self._new_pool() as pool, _progress(len(self._grids), "grid") as bar:
            for _, delivery in pool.map(carry_out, self._orders(fleet)):
                _write(self._folder(delivery.summary["grid"]), delivery.files)
                fleet.add(delivery.summary, delivery.result["steps"])
                bar.update()
        result = fleet.to_dict()
        _write(self._out, fleet_files(result))
        return result

    def _orders(self, fleet: FleetResult) -> Iterator[Order]:
        for grid in self._grids:
            try:
                yield self._order(grid, self._folder(grid.name))
            except InputError as error:
                tqdm.write(f"gridwatch: {error}", sys.stderr)
                fleet.refuse(grid.name, str(error))
                self.refused = True

    def _folder(self, grid: str) -> Path | None:
        return self._out / "grids" / grid if self._out else None

    def _order(self, grid: GridConfig, folder: Path | None) -> Order:
        with blaming(self._config):
            model = build_model(grid, self._network(grid.network))
        with located("--picture"):
            for key in self._request.picture or ():
                catalogue_of(model.network).position(*key)
        plan = series_plan(model, self._request, self._series(grid.timezone))
        return Order(plan, _previous(folder), report=folder is not None)


def _progress(total: int, unit: str) -> "tqdm[NoReturn]":
    return tqdm(total=total, unit=unit, desc="study", leave=False, disable=None)


def _show(bar: "tqdm[NoReturn]", done: int, total: int) -> None:
    if total != bar.total or done < bar.n:
        bar.reset(total)
    bar.update(done - bar.n)


def _previous(folder: Path | None) -> object:
    try:
        return json.loads((folder / RESULT).read_bytes()) if folder else None
    except (OSError, ValueError, RecursionError):
        return None


def _write(folder: Path | None, files: dict[str, bytes]) -> None:
    """No file is replaced until all are written, so a full disk leaves the last study whole."""
    if folder is None:
        return
    folder.mkdir(parents=True, exist_ok=True)
    drafts = {name: folder / f".{name}.{os.getpid()}" for name in files}
    try:
        for name, draft in drafts.items():
            draft.write_bytes(files[name])
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _grid_lines(result: Json, out: Path | None) -> Iterator[str]:
    yield f"{result['grid']}, {result['day']}: {result['verdict']} ({result['guarantee']})"
    yield result["message"]
    yield from result["caveats"]
    if outages := result.get("contingencies"):
        tally = ", ".join(
            f"{count} {verdict}" for verdict, count in reversed(outages["counts"].items()) if count
        )
        names = listed(each["name"] for each in outages["ranking"])
        yield f"Outages: {tally}. The least margin first: {names}." if names else "Outages: none."
    remedies = [step for step in result["steps"] if step["remedy"]]
    if result["curtailment_mwh"]:
        yield f"The remedies curtail up to {result['curtailment_mwh']:.4g} MWh. The deepest:"
    for found in (True, False):
        steps = [step for step in remedies if (step["remedy"]["status"] in ("proven", "estimated")) == found]
        if step := max(steps, key=lambda step: step["remedy"]["curtailment_mw"], default=None):
            yield f"  {datetime.fromisoformat(step['start']):%H:%M}  {step['remedy']['message']}"
    yield f"Report: {out / REPORT}" if out else "For the report, give --out DIR."


def _fleet_lines(result: Json) -> Iterator[str]:
    yield f"{len(result['grids'])} grids, {result['day']}: {result['verdict']} ({result['guarantee']})"
    keys = ("grid", "verdict", "guarantee", "message")
    yield from aligned([[str(grid[key]) for key in keys] for grid in result["grids"]], "<" * len(keys))


def _count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= _MOST_WORKERS:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 to {_MOST_WORKERS}, not {text!r}")
    return int(text)

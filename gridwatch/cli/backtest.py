"""`gridwatch backtest`: how the learned sets would have done on past forecasts."""

import argparse
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from tqdm import tqdm

from gridwatch.backtest.coverage import summary
from gridwatch.backtest.replay import DELAY_DAYS, Day, Replay, profile_of
from gridwatch.backtest.schedules import Schedules
from gridwatch.cli import status
from gridwatch.cli.arguments import calendar_day, read_by
from gridwatch.cli.table_options import add_table_options, table_options
from gridwatch.config.learning import LearningConfig
from gridwatch.config.load import blaming, load_config
from gridwatch.errors import InputError
from gridwatch.files import plain_suffix
from gridwatch.forecasts.learned.history import LearnerSettings
from gridwatch.forecasts.pairs import Pairs, paired
from gridwatch.forecasts.profile import Profile
from gridwatch.grid.model import GridModel, load_model
from gridwatch.report.columns import aligned
from gridwatch.report.reliability import reliability_lines, reliability_svg
from gridwatch.report.spreadsheet import csv_bytes
from gridwatch.sections import format_duration, parse_duration
from gridwatch.tables.joined import read_joined
from gridwatch.tables.plants import read_plants
from gridwatch.tables.series import Series
from gridwatch.times import instant

if TYPE_CHECKING:
    from gridwatch.backtest.grid import GridReplay

T = TypeVar("T")

_FILES = ("forecast", "actual", "plants", "schedule", "commitment")
_WAYS = {
    "gridwatch": "every verdict but safe",
    "witnessed": "at_risk or violated only",
    "plain_power_flow": "power flow at the forecast",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG", nargs="?", type=Path, help="use its assets, and also solve its grid")
    for side in ("--forecast", "--actual"):
        add(side, metavar="FILE", nargs="+", action="append", required=True, help="one or more series files")
    add("--plants", metavar="FILE", help="the assets to use, where there is no CONFIG")
    add("--confidence", type=_confidence, help="that all assets are in the set together (default: 0.95)")
    add("--telemetry", metavar="AGE", nargs="?", const=timedelta(0), type=read_by(parse_duration),
        help="narrow each set by the last interval that ended AGE before it (default: 0s)")  # fmt: skip
    add("--from", dest="first", metavar="YYYY-MM-DD", type=calendar_day, help="the first day to score")
    add("--to", dest="last", metavar="YYYY-MM-DD", type=calendar_day, help="the last day to score")
    add("--ranges-out", metavar="FILE", type=Path, help="write each scored interval's ranges as CSV")
    add("--json", action="store_true", help="print the result as JSON")
    add = parser.add_argument_group("with CONFIG").add_argument
    add("--grid", metavar="NAME", help="which grid, if there are several")
    add("--schedule", metavar="FILE", help="a series of generators' output; only its intervals are solved")
    add("--commitment", metavar="FILE", help="a series with 1 for a running generator, 0 for a stopped one")
    add("--plot", metavar="FILE", type=Path, help="draw the stated likelihood against the observed, as SVG")
    add_table_options(parser, files=_FILES)


def run(args: argparse.Namespace) -> int:
    _sort_out_files(args)
    _check(args)
    model = _model(args)
    assets: Sequence[Profile] = (
        model.assets if model else [*map(profile_of, read_plants(args.plants, table_options(args, "plants")))]
    )
    names = [asset.name for asset in assets]
    pairs = paired(assets, _series(args, model, "forecast", names), _series(args, model, "actual", names))
    learning = model.config.learning if model else LearningConfig()
    settings = replace(LearnerSettings.of(learning), confidence=args.confidence or learning.confidence)
    age = None if args.telemetry is None else args.telemetry.total_seconds()
    replay = Replay(assets, pairs, settings, age)
    grid = _grid_replay(args, model, replay) if model else None
    period = args.first or date.min, args.last or date.max
    days = list(_scored_days(replay, *period))
    result = summary(replay, days)
    result["instants"] = None
    if days and np.isfinite(pairs.swings).any():
        widened = Replay(assets, pairs, settings, age, instants=True)
        figures = summary(widened, list(_scored_days(widened, *period)))
        result["instants"] = {key: figures[key] for key in ("joint_coverage", "mean_total_width_mw")}
    if grid:
        for day, index in _progress(list(grid.solvable(days)), "interval"):
            grid.score(day, index)
        result["grid"] = grid.summary()
        if args.plot and (found := result["grid"]["likelihood"]):
            args.plot.write_bytes(reliability_svg(result["grid"]["name"], found))
        elif args.plot:
            print("gridwatch: no interval has a likelihood, so nothing was drawn", file=sys.stderr)
    if args.ranges_out and days:
        header = [f"{name}_{end}" for name in names for end in ("min", "max")]
        header += ["likelihood"] if grid else []
        table = csv_bytes(["time", "covered", "total_min", "total_max", *header], _ranges(pairs, days, grid))
        args.ranges_out.write_bytes(table)
    print(json.dumps(result, allow_nan=False) if args.json else "\n".join(_lines(result)))
    if not days:
        needs = (
            f"{format_duration(learning.min_history)} of history, with {settings.min_samples} errors or more"
        )
        problem = f"no interval could be scored. An asset needs {needs}, that ends {DELAY_DAYS} days before"
        problem += ", and the day must lie between --from and --to" if args.first or args.last else ""
    elif grid and not result["grid"]["intervals"]:
        problem = "no scored interval has a schedule, and a forecast and an actual for every asset"
    else:
        return status.OK
    print(f"gridwatch: {problem}", file=sys.stderr)
    return status.NO_ANSWER


def _sort_out_files(args: argparse.Namespace) -> None:
    """Make each side one list. A CONFIG that follows a side's files has been taken for one of them."""
    lists = [files for files in (*args.forecast, *args.actual) if len(files) > 1]
    configs = [files for files in lists if plain_suffix(files[-1]) == ".toml"]
    configs = configs or [files for files in lists if plain_suffix(files[-1]) != plain_suffix(files[0])]
    if configs and not (args.config or args.plants):
        args.config = Path(configs[0].pop())
    args.forecast, args.actual = ([*chain(*side)] for side in (args.forecast, args.actual))


def _paths(args: argparse.Namespace, file: str) -> list[str]:
    given = getattr(args, file)
    return given if isinstance(given, list) else [given] if given else []


def _check(args: argparse.Namespace) -> None:
    if bool(args.config) == bool(args.plants):
        raise InputError("give either --plants FILE or a configuration, to say which assets to use")
    for flag in ("grid", "schedule", "commitment", "plot"):
        if getattr(args, flag) and not args.config:
            raise InputError(f"--{flag} needs a configuration")
    if args.first and args.last and args.last < args.first:
        raise InputError("--to is before --from")
    outputs = {"--ranges-out": args.ranges_out, "--plot": args.plot}
    if args.plot and args.ranges_out and args.plot.resolve() == args.ranges_out.resolve():
        raise InputError("--plot and --ranges-out name one file", args.plot)
    for flag, out in ((flag, out) for flag, out in outputs.items() if out):
        if out.is_dir() or not out.parent.is_dir():
            raise InputError("is a directory" if out.is_dir() else "its directory does not exist", out)
        inputs = (Path(path) for name in ("config", *_FILES) for path in _paths(args, name))
        if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
            raise InputError(f"{flag} would overwrite an input", out)


def _model(args: argparse.Namespace) -> GridModel | None:
    if not args.config:
        return None
    config = load_config(args.config)
    with blaming(args.config):
        return load_model(config.grid_with_assets(args.grid))


def _series(args: argparse.Namespace, model: GridModel | None, file: str, names: list[str] | None) -> Series:
    zone = model.config.timezone if model else None
    # Only a forecast's ranges are used, so those of the other files need not be sound.
    options = replace(table_options(args, file), default_timezone=zone, strict=file == "forecast")
    return read_joined(_paths(args, file), names, options)


def _grid_replay(args: argparse.Namespace, model: GridModel, replay: Replay) -> "GridReplay":
    from gridwatch.backtest.grid import GridReplay  # the solvers take a while to load

    output, running = (
        _series(args, model, file, None) if getattr(args, file) else None
        for file in ("schedule", "commitment")
    )
    return GridReplay(model, replay, Schedules(model, replay.pairs, output, running))


def _scored_days(replay: Replay, first: date, last: date) -> Iterator[Day]:
    for day in _progress(replay, "day"):
        if day.day > last:
            return
        if day.day >= first and len(day.rows):
            yield day


def _progress(items: Iterable[T], unit: str) -> Iterable[T]:
    return tqdm(items, unit=unit, desc="backtest", leave=False, disable=None)


def _ranges(pairs: Pairs, days: Sequence[Day], grid: "GridReplay | None") -> Iterator[list[object]]:
    for day in days:
        ends = np.stack([day.sets.lower, day.sets.upper], axis=2).reshape(len(day.rows), -1)
        table = np.column_stack([day.total_min, day.total_max, ends])
        for row, covered, values in zip(day.rows, day.covered, table.tolist(), strict=True):
            values += [grid.likelihoods.get(int(row))] if grid else []
            yield [instant(pairs.start[row]).astimezone(pairs.zone).isoformat(), int(covered), *values]


def _lines(result: dict[str, Any]) -> Iterator[str]:
    if not result["intervals"]:
        yield "0 intervals scored"
        return
    worst = result["worst_30_days"]
    yield f"{result['intervals']:,} intervals scored, from {result['first_day']} to {result['last_day']}"
    yield f"Joint coverage: {result['joint_coverage']:.1%}, for a target of {result['confidence'] * 100:g}%"
    yield f"Worst 30 days: {worst['joint_coverage']:.1%}, from {worst['first_day']} to {worst['last_day']}"
    yield f"Mean width of generation minus load: {_mw(result['mean_total_width_mw'])} MW"
    if instants := result["instants"]:
        yield (
            f"Widened to hold every actual within an interval, as in the daemon: "
            f"{instants['joint_coverage']:.1%} and {_mw(instants['mean_total_width_mw'])} MW"
        )
    if count := result["fallback_intervals"]:
        yield f"In {count:,} intervals some asset had too little history, and got the configured error."
    if count := result["incomplete_intervals"]:
        yield f"In {count:,} intervals some asset lacked a forecast or an actual, and was not scored."
    rows = [["asset", "intervals", "coverage", "mean width, MW"]]
    for asset in result["assets"]:
        figures = (
            [f"{asset['coverage']:.1%}", _mw(asset["mean_width_mw"])] if asset["intervals"] else ["-", "-"]
        )
        rows.append([asset["name"], f"{asset['intervals']:,}", *figures])
    yield from ("", *aligned(rows, "<"))
    rows = [["total forecast", "intervals", "joint coverage", "width of the total, MW"]]
    for level in result["levels"]:
        share = "none" if level["above"] is None else f"{level['above']:.0%} to {level['up_to']:.0%}"
        figures = [f"{level['joint_coverage']:.1%}", _mw(level["mean_total_width_mw"])]
        rows.append([f"{level['kind']}, {share}", f"{level['intervals']:,}", *figures])
    yield from ("", *aligned(rows, "<"))
    if result.get("grid", {}).get("intervals"):
        yield from ("", *_grid_lines(result["grid"]))


def _grid_lines(grid: dict[str, Any]) -> Iterator[str]:
    proven = f"{grid['proven']:,} proven ({grid['proven_share']:.1%})"
    yield f"Grid {grid['name']}: {grid['intervals']:,} intervals, {proven}"
    yield "Verdicts: " + ", ".join(
        f"{count:,} {verdict}" for verdict, count in grid["verdicts"].items() if count
    )
    escapes = len({escape["time"] for escape in grid["outside_proven_bounds"]})
    yield (
        f"Proven, with the actual values inside the set: {grid['inside_set_and_proven']:,}. "
        f"Of these, with the actual solution outside a bound: {escapes:,}"
    )
    if grid["unsolved"]:
        yield (
            f"No power flow at the actual values: {grid['unsolved']:,}, of which "
            f"{grid['unsolved_called_safe']:,} had been called safe. They are not counted below."
        )
    for unit, title in (("limits", "Counting each limit"), ("intervals", "Counting intervals")):
        rows = [[title, "warned of", "missed", "did not come true"]]
        for way, label in _WAYS.items():
            rows.append([label, *(f"{count:,}" for count in grid["warnings"][way][unit].values())])
        yield from ("", *aligned(rows, "<"))
    if grid["likelihood"]:
        yield from ("", *reliability_lines(grid["likelihood"]))


def _mw(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _confidence(text: str) -> float:
    try:
        return LearningConfig(confidence=float(text)).confidence
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number from 0.5 to 0.999, not {text!r}") from None

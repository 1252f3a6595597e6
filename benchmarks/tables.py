"""Time and memory to read large tables, each in a process whose address space is capped at 2 GB."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

CAP = 2 * 10**9
YEAR = 365 * 96


def times(count: int, minutes: int, spelling: str) -> Iterator[str]:
    first, zone = datetime(2025, 12, 31, 23, tzinfo=UTC), ZoneInfo("Europe/Berlin")
    return (f"{(first + timedelta(minutes=minutes * n)).astimezone(zone):{spelling}}" for n in range(count))


def wide(assets: int, rows: int = YEAR, minutes: int = 15, german: bool = False) -> Iterator[str]:
    rng = np.random.default_rng(0)
    cells = [f"{value:.3f}" for value in rng.uniform(0, 10, 10_000)]
    if german:  # local times, decimal commas, thousands and missing values
        cells = ["n/a", *(f"{value:,.1f}" for value in rng.uniform(0, 1500, 9_999))]
        cells = [cell.translate(str.maketrans(",.", ".,")) for cell in cells]
    pool, separator = np.array(cells, object), ";" if german else ","
    yield separator.join(["time", *(f"pv_{n}" for n in range(assets))])
    for stamp in times(rows, minutes, "%d.%m.%Y %H:%M" if german else "%Y-%m-%dT%H:%M%z"):
        yield separator.join([stamp, *pool[rng.integers(len(pool), size=assets)]])


def long(assets: int) -> Iterator[str]:
    rng = np.random.default_rng(0)
    yield "time,asset,p_mw"
    for stamp in times(YEAR, 15, "%Y-%m-%d %H:%M"):
        yield from (f"{stamp},pv_{n},{value:.3f}" for n, value in enumerate(rng.uniform(0, 10, assets)))


CASES: dict[str, Callable[[], Iterator[str]]] = {
    "A year of quarter-hours, 125 assets": partial(wide, 125),
    "A year of quarter-hours, 250 assets": partial(wide, 250),
    "A year of quarter-hours, 500 assets": partial(wide, 500),
    "500 assets, with local times, decimal commas and gaps": partial(wide, 500, german=True),
    "850 assets, at the limit": partial(wide, 850),
    "900 assets, over the limit": partial(wide, 900),
    "Long layout, 100 assets": partial(long, 100),
    "Long layout, 199 assets, at the limit": partial(long, 199),
    "Six years of minutes, 1 asset": partial(wide, 1, 6 * 365 * 1440, 1),
}


def read(path: str) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    import gridwatch.cli.study  # noqa: F401  (what a command has loaded counts against the cap)
    from gridwatch.errors import InputError
    from gridwatch.tables.options import TableOptions
    from gridwatch.tables.series import read_series

    began, spent = time.perf_counter(), time.process_time()
    try:
        outcome = f"{read_series(path, None, TableOptions(timezone='Europe/Berlin')).p_mw.size:,}"
    except InputError:
        outcome = "refused"
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(
        f"{outcome} | {time.perf_counter() - began:.1f} | {time.process_time() - spent:.1f} | {peak_mb:,.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the cases with this text in their title")
    parser.add_argument("--read", metavar="FILE", help="time this one file")
    args = parser.parse_args()
    if args.read:
        return read(args.read)
    print(
        "| Table | MB | Values | Seconds | Processor seconds | Peak memory, MB |\n|---|--:|--:|--:|--:|--:|"
    )
    for title in (title for title in CASES if args.only in title):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "series.csv"
            with path.open("w") as file:
                file.writelines(line + "\n" for line in CASES[title]())
            command = [sys.executable, __file__, "--read", str(path)]
            one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each thread reserves address space
            figures = subprocess.run(
                command, check=True, stdout=subprocess.PIPE, text=True, env=one_thread
            ).stdout
            print(f"| {title} | {path.stat().st_size / 1e6:.0f} | {figures.strip()} |", flush=True)


if __name__ == "__main__":
    main()

"""Coverage, width and time of `gridwatch backtest` on a year of real forecasts, as a Markdown table."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# A title, the folder, the kinds of plant to use, and more flags.
CASES = (
    ("RTS-GMLC, 4 wind plants", "rts_gmlc", {"wind"}, ()),
    ("RTS-GMLC, 4 wind plants, `--telemetry`", "rts_gmlc", {"wind"}, ("--telemetry",)),
    ("RTS-GMLC, 4 wind plants, `--telemetry 1h`", "rts_gmlc", {"wind"}, ("--telemetry", "1h")),
    ("ERCOT, 8 wind plants", "ercot_perform", {"wind"}, ()),
    ("ERCOT, 5 solar plants", "ercot_perform", {"pv"}, ()),
    ("ERCOT, 8 load zones", "ercot_perform", {"load"}, ()),
    ("ERCOT, all 21 series", "ercot_perform", {"wind", "pv", "load"}, ()),
)


def backtest(folder: Path, kinds: set[str], flags: list[str]) -> tuple[dict, float]:
    header, *rows = (folder / "plants.csv").read_text().splitlines()
    with tempfile.TemporaryDirectory() as scratch:
        plants = Path(scratch) / "plants.csv"
        plants.write_text("\n".join([header, *(row for row in rows if row.split(",")[2] in kinds)]))
        command = [sys.executable, "-m", "gridwatch", "backtest", f"--plants={plants}", "--timezone=UTC"]
        command += [f"--{name}={folder / name}.csv.gz" for name in ("forecast", "actual")]
        began = time.perf_counter()
        output = subprocess.run([*command, "--json", *flags], check=True, stdout=subprocess.PIPE).stdout
        return json.loads(output), time.perf_counter() - began


def above(result: dict, share: float) -> float:
    """The joint coverage where the total forecast, of solar if there is any, is above this share."""
    levels = [level for level in result["levels"] if level["kind"] == "solar"] or result["levels"]
    levels = [level for level in levels if level["up_to"] > share]
    covered = sum(level["joint_coverage"] * level["intervals"] for level in levels)
    return covered / sum(level["intervals"] for level in levels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds rts_gmlc/ and ercot_perform/")
    parser.add_argument("--confidence", nargs="+", default=["0.95", "0.9"])
    parser.add_argument("--only", default="", help="the cases with this text in their title")
    args = parser.parse_args()
    print(
        "| Data | Target | Hours | Joint coverage | Forecast above 0 | Above half | Worst 30 days "
        "| Width of the total, MW | Seconds |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for title, folder, kinds, flags in CASES:
        for confidence in args.confidence if args.only in title else ():
            result, seconds = backtest(args.data / folder, kinds, [f"--confidence={confidence}", *flags])
            print(
                f"| {title} | {result['confidence']:.0%} | {result['intervals']:,} "
                f"| {result['joint_coverage']:.1%} | {above(result, 0):.1%} | {above(result, 0.5):.1%} "
                f"| {result['worst_30_days']['joint_coverage']:.1%} "
                f"| {result['mean_total_width_mw']:,.0f} | {seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

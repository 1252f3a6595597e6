"""Each method's width against the range that AC solutions attain, on the reference cases.

    GRIDWATCH_REFERENCE_DATA=... python benchmarks/width.py [--large]

A cell has the median ratio for voltages, that for active flows, and the share of these quantities
whose attained extremes the method misses.
"""

import argparse
import csv
import statistics
import time
from functools import partial

from cases import reference_case, reference_data

import gridwatch

METHODS = ("ellipsoid", "linear", "sampling", "proven")
TOLERANCE = {"vm_pu": 1e-6, "p_from_mw": 1e-4}


def cell(result, attained):
    ratios, missed = {kind: [] for kind in TOLERANCE}, 0
    for row in attained:
        found, tolerance = result.quantity(row["kind"], row["element"]), TOLERANCE[row["kind"]]
        lowest, highest = float(row["lowest"]), float(row["highest"])
        missed += found.lower > lowest + tolerance or found.upper < highest - tolerance
        ratios[row["kind"]].append((found.upper - found.lower) / (highest - lowest))
    medians = " / ".join(f"{statistics.median(values):.2f}" for values in ratios.values() if values)
    return f"{medians}, {missed / len(attained):.0%}"


def cases(folder):
    """Each one's name, attained extremes, and a function that bounds it by a method."""
    for file in sorted(reference_data().glob(f"reference/{folder}*/attained.csv")):
        network, injections, balance = reference_case(folder + file.parent.name)
        attained = [row for row in csv.DictReader(file.read_text().splitlines()) if row["scored"] == "1"]
        options = {"balance": balance, "witnesses": False, "p_limits": False}
        yield file.parent.name, attained, partial(gridwatch.bound, network, injections, **options)


def by_method():
    print(f"| Case | {' | '.join(METHODS)} |\n|---|{'---|' * len(METHODS)}")
    for name, attained, bound in cases(""):
        print(f"| {name} | {' | '.join(cell(bound(method), attained) for method in METHODS)} |", flush=True)


def large():
    print("| Case | Guarantee | Width, missed | Time, s |\n|---|---|---|---|")
    for name, attained, bound in cases("frontier/"):
        began = time.perf_counter()
        result = bound("proven")
        took = time.perf_counter() - began
        print(f"| {name} | {result.guarantee} | {cell(result, attained)} | {took:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="the method proven, on the large grids")
    large() if parser.parse_args().large else by_method()

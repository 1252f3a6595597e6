"""Time a warm N-1 proof beside 5,000 runs of lightsim2grid's AC contingency analysis.

    GRIDWATCH_REFERENCE_DATA=... python benchmarks/outages.py [CASE ...]

Each case runs in a process of its own, so that the peak memory is its own. lightsim2grid runs on two threads,
warm, and without reactive limits. Its best run is multiplied by 5,000.
"""

import argparse
import json
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from cases import in_lightsim2grid, matpower, reference_data, repeated

import gridwatch

SAMPLES = 5000
CASES = ("rts_gmlc", "case_ACTIVSg500", "case1354")


def time_lightsim2grid(network, injections):
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP

    grid, solution = in_lightsim2grid(network, injections)
    analysis = ContingencyAnalysisCPP(grid)
    analysis.change_algorithm(AlgorithmType.NRSing_KLU)
    analysis.nb_thread = 2
    analysis.add_all_n1()

    def run():
        analysis.compute(solution, 30, 1e-8)
        analysis.compute_flows()

    return SAMPLES * min(repeated(run))


def measure(name):
    folder = reference_data() / "reference" / "outages" / name
    case = json.loads((folder / "case.json").read_text())
    options = dict(zip(case["options"][::2], case["options"][1::2], strict=True))
    network, injections = (
        matpower(Path(case["network"]).stem),
        gridwatch.read_injections(folder / "injections.csv"),
    )
    asked = {"balance": options["--balance"], "p_limits": False, "witnesses": False}
    asked |= {"contingencies": "all", "emergency_factor": float(options["--emergency-factor"])}
    gridwatch.bound(matpower("case_RTS_GMLC"), **asked)  # loads the kernels
    began = time.perf_counter()
    outages = [each.case for each in gridwatch.bound(network, injections, **asked).contingencies]
    ours = time.perf_counter() - began
    if ours < 2:
        ours = min(repeated(lambda: gridwatch.bound(network, injections, **asked)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    proven, unsolved = sum(each.proven for each in outages), sum(not each.solved for each in outages)
    theirs = time_lightsim2grid(network, injections)
    counts = f"| {name} | {len(outages):,} | {proven:,} | {unsolved} "
    return f"{counts}| {ours:.2f} | {theirs:,.0f} | {theirs / ours:.0f} | {peak:.0f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    print(
        "| Case | Outages | Proven | Unsolved | gridwatch, s | lightsim2grid, s | Times faster | Peak, MB |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for name in parser.parse_args().cases or CASES:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(pool.submit(measure, name).result(), flush=True)


if __name__ == "__main__":
    main()

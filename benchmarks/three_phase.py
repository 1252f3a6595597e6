"""The three-phase proof beside OpenDSS: its processor time and its memory.

    GRIDWATCH_REFERENCE_DATA=... python -m benchmarks.three_phase [--solutions 5000]

Each row has a process of its own. The first proof is cold, and includes loading the compiled kernels. Warm
proofs get changed injections. There is no search for witnesses. OpenDSS solves at corners and at random, at
its usual tolerance and with nothing read back, and then again, exactly, to count the quantities that
leave their bounds.
"""

import argparse
import json
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import gridwatch
from benchmarks.cases import reference_data, rescaled
from gridwatch.grid.controls import controlled
from tests.support.opendss import OpenDss, escapes, judged, solutions

CASES = [
    ("ieee13", "acting"), ("ieee37", "acting"), ("ieee123", "acting"), ("ieee123", "held"),
    ("european_lv", "held"), ("ieee8500", "held"),
]  # fmt: skip
_LARGE = 2000  # nodes, above which OpenDSS solves a tenth as often, and its time is scaled up


def timed(work, *arguments, **options):
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def row(name, controls, count):
    folder = reference_data() / "reference/three_phase" / name
    script = reference_data() / "data" / json.loads((folder / "case.json").read_text())["network"]
    network, reading = timed(gridwatch.load_network, script)
    table, rng = folder / "injections.csv", np.random.default_rng(0)
    network, injections = controlled(network, gridwatch.read_injections(table), None, controls == "held")
    result, cold = timed(gridwatch.bound, network, injections, witnesses=False)
    megabytes, nodes = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        len(network.wiring.node_names),
    )
    changed = (rescaled(injections, rng.uniform(0.9, 1, len(injections.inputs))) for _ in range(9))
    warm = statistics.median(timed(gridwatch.bound, network, each, witnesses=False)[1] for each in changed)

    judge, share = OpenDss(script, table, held=controls == "held"), 10 if nodes > _LARGE else 1
    points = judge.points(count // share, rng)
    judge.run("set tolerance=1e-4")
    _, sampling = timed(lambda: [judge.solve(point) for point in points])
    judge.run("set tolerance=1e-8")
    _, keys, bounds = judged(result, ("vm_pu", "loading_ratio", "unbalance_ratio"))
    values = solutions(judge, keys, count // share)
    return (
        f"| {name} | {nodes:,} | {controls} | {result.guarantee} | {reading:.2f} | {cold:.2f} | {warm:.3f} "
        f"| {megabytes:.0f} | {sampling * share:.1f} | {sampling * share / warm:.0f} "
        f"| {len(escapes(keys, bounds, values, 1e-5))} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solutions", type=int, default=5000)
    parser.add_argument("--only", choices=[name for name, _ in CASES])
    args = parser.parse_args()
    print(
        "| Feeder | Nodes | Controls | Guarantee | Reading, s | Cold, s | Warm, s | MB | OpenDSS, s | Ratio "
        f"| Escapes |\n{'|---' * 11}|"
    )
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name, controls in (case for case in CASES if args.only in (None, case[0])):
            print(pool.submit(row, name, controls, args.solutions).result(), flush=True)


if __name__ == "__main__":
    main()

"""Time `gridwatch bound` on the example feeder: the first run after an installation, and later ones.

    python benchmarks/start_up.py [--rounds 9]

Python's bytecode is in place, as pip leaves it, and Numba's cache starts empty.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BOUND = ["bound", "config/networks/feeder.m", "--injections", "config/injections.csv"]


def timed(bytecode, kernels):
    """Its seconds, its processor seconds, and whether it said that it was compiling."""
    folders = {"PYTHONPYCACHEPREFIX": bytecode, "NUMBA_CACHE_DIR": kernels, "PYTHONDONTWRITEBYTECODE": ""}
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command = [sys.executable, "-m", "gridwatch", *BOUND]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | folders, capture_output=True, text=True)
    took, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    if "AT_RISK" not in done.stdout:
        raise SystemExit(done.stderr)
    return took, sum(after[:2]) - sum(before[:2]), "compiling" in done.stderr


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=9, help="later runs")
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as folder:
        bytecode, kernels = f"{folder}/bytecode", f"{folder}/kernels"
        timed(bytecode, os.environ.get("NUMBA_CACHE_DIR", ""))
        runs = [timed(bytecode, kernels) for _ in range(1 + rounds)]
    print("| Run | Seconds | Processor seconds | Says that it is compiling |\n|---|---|---|---|")
    for name, own in (("The first", runs[:1]), (f"Later (the median of {rounds})", runs[1:])):
        took, worked, said = zip(*own, strict=True)
        times = f"{statistics.median(took):.2f} | {statistics.median(worked):.2f}"
        print(f"| {name} | {times} | {'yes' if any(said) else 'no'} |")


if __name__ == "__main__":
    main()

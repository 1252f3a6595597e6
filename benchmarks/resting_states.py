"""Prove random grids with random controls, and look for a resting state outside the bounds.

python -m benchmarks.resting_states [GRIDS] [--meshed] [--first SEED]
"""

import argparse
from collections import Counter

import numpy as np

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.options import Options
from tests.support.regulated import random_grid


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", type=int, nargs="?", default=2000)
    parser.add_argument("--meshed", action="store_true")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--runs", type=int, default=10, help="of the controllers, on each grid")
    args, counts = parser.parse_args(), Counter[str]()
    for seed in range(args.first, args.first + args.grids):
        rng = np.random.default_rng(seed)
        grid = random_grid(rng, args.meshed)
        found = bound_case(grid.network(), grid.injections, Options(witnesses=False))
        if seed % 4 == 0 and found.proven:
            grid.limit_just_inside(found)
            found = bound_case(grid.network(), grid.injections, Options(budget=30))
        hunts = any(each.may_hunt for each in found.regulation)
        counts.update(grids=1, proven=found.proven, may_hunt=hunts)
        counts.update(can_reach_an_end=any(each.ends for each in found.regulation))
        if not found.proven:
            print(f"seed {seed}: {found.reason}", flush=True)
            continue
        for _ in range(args.runs):
            if rest := grid.random_rest(rng):
                beyond = np.maximum(found.lower - rest[0], rest[0] - found.upper)
                counts.update(resting_states=1, outside=int(beyond.max() > 1e-7))
                if beyond.max() > 1e-7:
                    kind = found.catalogue.kinds[beyond.argmax()]
                    print(f"seed {seed}: {kind} is outside by {beyond.max():.2g}")
            else:
                counts.update(runs_without_rest=1, of_those_unreported=not hunts)
                if not hunts:
                    print(f"seed {seed}: a run found no rest, and no hunting was reported", flush=True)
    print(*(f"{name.replace('_', ' ')}: {count}" for name, count in counts.items()), sep="\n")


if __name__ == "__main__":
    main()

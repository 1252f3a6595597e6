"""Prove random meshed grids with generators near their limits, and look for a solution outside.

python -m benchmarks.reactive_limits [GRIDS]

Every grid goes through the intersection, and every other one has most of K in its tail.
"""

import argparse
from collections import Counter

from gridwatch.bounds.case import bound_case
from tests.support.draws import draw_near_limits, escapes, solutions
from tests.support.hard_proofs import forced


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", type=int, nargs="?", default=2000)
    counts = Counter[str]()
    for seed in range(parser.parse_args().grids):
        rng, grid, injections, options = draw_near_limits(seed)
        with forced(intersection=True, tail=seed % 2):
            found = bound_case(grid, injections, options)
        values = solutions(rng, grid, injections, options) if found.proven else []
        outside = sum(bool(escapes(found, each)) for each in values)
        counts.update(grids=1, proven=found.proven, solutions=len(values), outside=outside)
        if outside or not found.proven:
            print(f"seed {seed}: {'a solution is outside' if found.proven else found.reason}", flush=True)
    print(*(f"{name}: {count}" for name, count in counts.items()), sep="\n")


if __name__ == "__main__":
    main()

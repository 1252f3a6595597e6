"""Time a warm `gridwatch.bound` beside 5,000 power flows in lightsim2grid, and measure how it scales.

    GRIDWATCH_REFERENCE_DATA=... python benchmarks/speed.py [--rounds 15] [CASE ...]

Each case runs in a process of its own, so that the peak memory is its own. Each call gets changed
injections, and no active limits. lightsim2grid runs in batch mode on two threads, warm,
and without reactive limits.
"""

import argparse
import resource
import statistics
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from cases import even_plants, in_lightsim2grid, made_up_feeder, matpower, reference_case, repeated, rescaled

import gridwatch

SAMPLES = 5000
CASES = {  # how many plants to add, if it is not a reference case
    "case136ma_seventy_plants": None,
    "case118_loads": None,
    "case1354_plants": None,
    "case1197": 300,
    "frontier/case9241_plants": None,
}
LONGEST = 20  # seconds, after which no more calls are timed


def time_bound(network, injections, rounds, **options):
    rng, times = np.random.default_rng(0), []
    while len(times) <= rounds and sum(times[1:]) < LONGEST:
        changed = rescaled(injections, rng.uniform(0.9, 1, len(injections.inputs)))
        began = time.perf_counter()
        result = gridwatch.bound(network, changed, witnesses=False, p_limits=False, **options)
        times.append(time.perf_counter() - began)
        if result.guarantee != "proven":
            raise SystemExit(f"{network.source}: {result.reason}")
    return statistics.median(times[1:])


def time_lightsim2grid(network, injections):
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.injectionSweep import InjectionSweepCPP

    grid, solution = in_lightsim2grid(network, injections)
    at = np.array([network.buses.position(item.buses[0]) for item in injections.inputs])
    loads = list(grid.get_loads())
    column = {load.bus_id: index for index, load in enumerate(loads)}
    power = np.tile([complex(load.target_p_mw, load.target_q_mvar) for load in loads], (SAMPLES, 1))
    change = injections.region.sample(np.random.default_rng(0), SAMPLES) - injections.forecast
    power[:, [column[bus] for bus in at]] -= change * [item.weights[0] for item in injections.inputs]
    sweep = InjectionSweepCPP(grid)
    sweep.change_algorithm(AlgorithmType.NRSing_KLU)
    sweep.nb_thread = 2
    sweep.modify_load_p(np.ascontiguousarray(power.real))
    sweep.modify_load_q(np.ascontiguousarray(power.imag))
    best = min(repeated(lambda: sweep.compute(solution, 30, 1e-8)))
    if not np.all(sweep.converged_mask()):
        raise SystemExit(f"{network.source}: lightsim2grid did not converge on every sample")
    return best


def measure(name, rounds):
    plants = CASES[name]
    if plants is None:
        network, injections, balance = reference_case(name)
    else:
        network, balance = matpower(name), "slack"
        injections = even_plants(network, plants, share=0.5)
    ours = time_bound(network, injections, rounds, balance=balance)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    theirs = time_lightsim2grid(network, injections)
    return (
        f"| {name} | {len(injections.inputs)} | {1000 * ours:.1f} | {1000 * theirs:,.0f} "
        f"| {theirs / ours:.0f} | {peak:.0f} |"
    )


def scaling(rounds):
    print("\n| Feeder buses, 70 plants | proven, ms | Memory of one call, MB |\n|---|---|---|")
    for size in (100, 1000, 10_000, 100_000):
        network = made_up_feeder(size)
        injections = even_plants(network, 70, share=0.5)
        took = time_bound(network, injections, rounds)
        tracemalloc.start()
        gridwatch.bound(network, injections, witnesses=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {size:,} | {1000 * took:.1f} | {peak / 1e6:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}, scaling")
    parser.add_argument("--rounds", type=int, default=15, help="timed calls, after one to warm up")
    args = parser.parse_args()
    chosen = args.cases or [*CASES, "scaling"]
    print("| Case | Inputs | gridwatch, ms | lightsim2grid, ms | Times faster | Peak memory, MB |")
    print("|---|---|---|---|---|---|")
    for name in CASES:
        if name in chosen:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                print(pool.submit(measure, name, args.rounds).result(), flush=True)
    if "scaling" in chosen:
        scaling(args.rounds)


if __name__ == "__main__":
    main()

"""The processor time of a proof with the controls acting, beside one of the same grid without any.

    GRIDWATCH_REFERENCE_DATA=... python benchmarks/controls.py [--rounds 40]

Calls are warm, alternate between the two, and get changed injections. There is no search for witnesses.
The last rows are made-up feeders behind a tap changer.
"""

import argparse
import statistics
import time
from dataclasses import replace

import numpy as np
from cases import even_plants, made_up_feeder, reference_data, rescaled

import gridwatch
from gridwatch.grid.controls import controlled
from gridwatch.network.controls import Controls, SourceError, TapChanger
from gridwatch.network.model import TapSetting


def compare(name, network, injections, rounds):
    rng, networks, times = np.random.default_rng(0), (network.with_controls(Controls()), network), ([], [])
    for _ in range(rounds + 1):
        changed = rescaled(injections, rng.uniform(0.9, 1, len(injections.inputs)))
        for each, taken in zip(networks, times, strict=True):
            began = time.process_time()
            result = gridwatch.bound(each, changed, witnesses=False)
            taken.append(time.process_time() - began)
            if result.guarantee != "proven":
                raise SystemExit(f"{name}: {result.reason}")
    without, acting = (1000 * statistics.median(taken[1:]) for taken in times)
    print(f"| {name} | {without:.1f} | {acting:.1f} | {acting / without:.1f} |", flush=True)


def behind_a_tap_changer(network):
    """The first branch becomes its transformer."""
    source, regulated, name = *network.buses.ids[:2], network.branches.ids[0]
    taps = {at: TapSetting(1 + 0.015 * at, 0, 0.001 + 0.02j, 0, 0) for at in range(-9, 10)}
    changer = TapChanger((name,), regulated, (1.01, 1.03))
    controls = Controls((SourceError(source, 0.025),), tap_changers=(changer,))
    return replace(network, taps={name: taps}, controls=controls).with_tap_position(name, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=40)
    rounds = parser.parse_args().rounds
    print("| Case | Without controls, ms | With, ms | Ratio |\n|---|---|---|---|")
    for folder in sorted((reference_data() / "reference" / "controls").iterdir()):
        network = gridwatch.load_network(folder / "network.json.gz")
        injections = gridwatch.read_injections(folder / "injections.csv")
        compare(folder.name, *controlled(network, injections, folder / "controls.toml", False), rounds)
    for size in (500, 5000):
        network = behind_a_tap_changer(made_up_feeder(size))
        compare(f"{size:,} buses", network, even_plants(network, 70, 0.5), rounds // 4)


if __name__ == "__main__":
    main()

"""Time a proven bound on every plant of a SimBench grid, and compare the power flow with pandapower's.

python benchmarks/simbench_bound.py [--code 1-MVLV-rural-all-0-sw] [--error 0.2] [--repeat 5] [--taps]
"""

import argparse
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandapower
import simbench

import gridwatch
from gridwatch.bounds.injections import Injections, Input
from gridwatch.grid.controls import controlled
from gridwatch.network.model import Network
from gridwatch.sets.convex import Zonotope


def plants_within(network: Network, error: float) -> Injections:
    """Each plant moves by itself, by up to this fraction of its output in the file."""
    plants = network.generators
    rows = np.flatnonzero(plants.running & ~plants.regulates)
    inputs = tuple(Input(plants.ids[row], (network.buses.ids[plants.bus[row]],), (1,)) for row in rows)
    reach = error * np.abs(plants.p[rows]) * network.base_mva
    return Injections(inputs, np.zeros(len(rows)), Zonotope(np.zeros(len(rows)), reach))


def timed(action):
    start = time.perf_counter()
    result = action()
    return result, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--code", default="1-MVLV-rural-all-0-sw")
    parser.add_argument("--error", type=float, default=0.2)
    parser.add_argument("--repeat", type=int, default=5)
    parser.add_argument("--taps", action="store_true", help="the substation regulates, and its source moves")
    args = parser.parse_args()

    warnings.simplefilter("ignore")
    net = simbench.get_simbench_net(args.code)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "net.json"
        pandapower.to_json(net, str(file))
        network, load_seconds = timed(lambda: gridwatch.load_network(file))
        if args.taps:
            substation = net.trafo[net.trafo.vn_hv_kv > 60]
            names = [f"trafo:{index}" for index in substation.index]
            changer = f"branches = {names}\nbus = {substation.lv_bus.iloc[0]}\nvm_pu = [1.005, 1.025]"
            (file := Path(folder) / "controls.toml").write_text(
                f"[[source]]\nvm_error_pu = 0.025\n[[tap_changer]]\n{changer}"
            )
            network, _ = controlled(network, Injections.none(), file, False)
    injections = plants_within(network, args.error)
    result, first_seconds = timed(lambda: gridwatch.bound(network, injections))
    again = [timed(lambda: gridwatch.bound(network, injections))[1] for _ in range(args.repeat)]

    for changer in result.regulation:
        net.trafo.loc[substation.index, ["tap_pos", "tap_changer_type"]] = changer.nominal, "Ratio"
    pandapower.runpp(net, trafo_loading="power", numba=False)
    report = result.to_dict()
    nominal = {(each["kind"], each["element"]): each["nominal"] for each in report["quantities"]}
    voltage_gap = max(abs(nominal["vm_pu", str(bus)] - vm) for bus, vm in net.res_bus.vm_pu.items())
    loading_gap = max(
        abs(100 * nominal["loading_ratio", f"{table}:{index}"] - percent)
        for table in ("line", "trafo")
        for index, percent in net[f"res_{table}"].loading_percent.items()
    )
    rows = {
        "Buses": len(net.bus),
        f"Plants, each ±{args.error:.0%}": len(injections.inputs),
        "Guarantee and verdict": f"{report['guarantee']}, {report['verdict']}",
        "Loading the file": f"{load_seconds:.2f} s",
        "First bound": f"{first_seconds:.2f} s",
        f"Later bounds, median of {args.repeat}": f"{statistics.median(again):.2f} s",
        "Largest voltage difference to pandapower": f"{voltage_gap:.0e} pu",
        "Largest loading difference to pandapower": f"{loading_gap:.0e} percentage points",
    }
    print(f"| SimBench {args.code} | |\n|---|---|")
    for label, value in rows.items():
        print(f"| {label} | {value} |")


if __name__ == "__main__":
    main()

"""Time the reading of a large RAW file, under a cap on the address space.

python benchmarks/large_raw.py [--buses 70000] [--cap-gb 2]

The grid is made up. It has a transmission grid's share of each kind of record, written at full width, and
every transformer and switched shunt regulates.
"""

import argparse
import random
import resource
import tempfile
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

OWNERS = "   1,1.0000,   0,1.0000,   0,1.0000,   0,1.0000"
SPARE_RATINGS = "    0.00," * 10


def lines(count: int) -> Iterator[str]:
    """Every fourth bus hangs on a transformer, and every other one of those has a generator."""
    rng, numbers = random.Random(0), range(1, count + 1)
    low, high = numbers[3::4], [bus for bus in numbers if bus % 4]
    yield from ("0, 100.00, 35, 0, 1, 60.00", "A made-up grid", "", "0 / END OF SYSTEM-WIDE DATA")
    for bus in numbers:
        kind, kv = 3 if bus == 4 else 2 if bus % 8 == 4 else 1, 138 if bus % 4 else 13.8
        state = f"{rng.uniform(0.98, 1.04):.5f},{rng.uniform(-30, 30):9.4f}"
        yield f"{bus:6},'BUS {bus:<8}',{kv:9.4f},{kind},   1,   1,   1,{state}{',1.10000,0.90000' * 2}"
    yield "0 / END OF BUS DATA"
    for bus in numbers[::2]:
        parts = ",".join(f"{rng.uniform(0, most):10.3f}" for most in (20, 4, 1, 0, 0, -1))
        yield f"{bus:6},'1 ',1,   1,   1,{parts},   1,1,0"
    yield from ("0 / END OF LOAD DATA", "0 / END OF FIXED SHUNT DATA")
    for bus in low[::2]:
        machine = "   100.000, 0.00000E+0, 2.50000E-1, 0.00000E+0, 0.00000E+0,1.00000,1,  100.0"
        output = ",".join(f"{rng.uniform(most / 2, most):10.3f}" for most in (60, 9, 40, -40))
        yield f"{bus:6},'1 ',{output},1.02000,     0,   0,{machine},    90.000,     0.000,0,{OWNERS}"
    yield "0 / END OF GENERATOR DATA"
    for first, second in (*pairwise(high), *zip(high[::3], high[40::3], strict=False)):
        section = ",".join(f"{rng.uniform(most / 5, most):12.5E}" for most in (0.005, 0.05, 0.02))
        section += f",'{'':40}',{rng.uniform(150, 200):8.2f},{rng.uniform(200, 250):8.2f}"
        yield f"{first:6},{second:6},'1 ',{section},{SPARE_RATINGS}{'  0.00000,' * 4}1,1,  10.00,{OWNERS}"
    yield from ("0 / END OF BRANCH DATA", "0 / END OF SYSTEM SWITCHING DEVICE DATA")
    for bus in low:
        yield f"{bus - 1:6},{bus:6},     0,'1 ',1,2,1, 0.00000E+0, 0.00000E+0,2,'{'':40}',1,{OWNERS}"
        yield " 3.00000E-3, 1.10000E-1,   100.00"
        control = f" 1,{bus:6},   0, 1.10000, 0.90000, 1.03000, 1.01000,  33, 0, 0.00000, 0.00000,  0.000"
        yield f"1.00625,   0.000,   0.000,  100.00,  115.00,{SPARE_RATINGS}{control}"
        yield "1.00000,   0.000"
    yield from ["0"] * 11
    for bus in high[::15]:
        yield f"{bus:6},'1 ',1,0,1,1.04000,0.99000,     0,   0,  100.0,'{'':12}',   10.00, 1, 4,  10.00"
    yield from ("0 / END OF SWITCHED SHUNT DATA", "Q")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--buses", type=int, default=70_000)
    parser.add_argument("--cap-gb", type=float, default=2)
    args = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (int(args.cap_gb * 1e9),) * 2)
    import gridwatch  # under the cap

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "large.raw"
        with file.open("w") as out:
            out.writelines(f"{line}\n" for line in lines(args.buses))
        wall, processor = time.perf_counter(), time.process_time()
        network = gridwatch.load_network(file)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
        megabytes = file.stat().st_size / 1e6
    controls, peak = network.controls, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{megabytes:.0f} MB: {len(network.buses)} buses, {len(network.branches)} branches,", end=" ")
    print(f"{len(controls.tap_changers)} tap changers, {len(controls.switched_shunts)} switched shunts")
    print(f"read in {wall:.1f} s ({processor:.1f} s of processor time), with at most {peak:.0f} MB resident")


if __name__ == "__main__":
    main()

"""Feed a network reader with damaged files. It stops at the first error that is not an InputError.

python -m benchmarks.fuzz_networks raw|m [--minutes 10] [--seed 0] [--samples FILE ...]

The file that failed is left in the working folder.
"""

import argparse
import itertools
import logging
import tempfile
import time
from pathlib import Path

from tests.support.fuzzing import is_read, samples_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suffix", choices=["raw", "m"])
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--samples", type=Path, nargs="*", default=[], help="further files to start from")
    args = parser.parse_args()
    logging.disable()
    samples = samples_of(args.suffix) + [path.read_text(errors="replace") for path in args.samples]
    end, read, slowest = time.monotonic() + 60 * args.minutes, 0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"damaged.{args.suffix}"
        for count in itertools.count():
            if time.monotonic() > end:
                break
            start = time.process_time()
            try:
                read += is_read(samples, args.seed + count, path)
            except Exception:
                Path(path.name).write_bytes(path.read_bytes())
                raise
            slowest = max(slowest, time.process_time() - start)
    print(f"{count} files: {read} read, and the others refused. The slowest took {slowest:.2f} s")
    print(f"{time.process_time():.0f} s of processor time in all")


if __name__ == "__main__":
    main()

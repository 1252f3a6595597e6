"""`gridwatch init`: write a starter configuration, with the network's own plants and loads as assets."""

import argparse
import io
import sys
from pathlib import Path

from gridwatch.cli import status
from gridwatch.config.starter import starter
from gridwatch.config.starter_assets import LOADS
from gridwatch.errors import InputError
from gridwatch.formats.load import load_network


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", type=Path, metavar="NETWORK", help="a network file")
    parser.add_argument("--loads", choices=LOADS, help="one group of loads, one for each feeder, or none")
    parser.add_argument("--out", type=Path, metavar="FILE", help="a new file, in place of standard output")


def run(args: argparse.Namespace) -> int:
    network = load_network(args.network)
    path: Path = args.network.absolute()
    # Standard output may be saved anywhere, so only a known destination gets a relative path.
    if args.out and path.is_relative_to(args.out.absolute().parent):
        path = path.relative_to(args.out.absolute().parent)
    text = starter(network, Path(args.network.name.removesuffix(".gz")).stem, path.as_posix(), args.loads)
    if args.out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8, whatever the terminal is
        print(text, end="")
        return status.OK
    try:
        with args.out.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError("this file exists, and is left as it is; choose another name", args.out) from None
    print(f"Wrote {args.out}. Next: gridwatch check {args.out}", file=sys.stderr)
    return status.OK

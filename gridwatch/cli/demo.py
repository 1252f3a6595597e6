"""`gridwatch demo`: a broker, a simulated feeder and the daemon in one process."""

import argparse
import asyncio
import logging
import math
import os
import signal
import sys
import threading

from gridwatch.cli import status
from gridwatch.cli.arguments import read_by
from gridwatch.errors import import_extra
from gridwatch.sections import parse_duration
from gridwatch.service.posix import require_posix

DEFAULT_SECONDS = 120.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--duration",
        type=_seconds,
        default=DEFAULT_SECONDS,
        help="seconds to run once started, or as in 10m; 0 runs until Ctrl-C (default: %(default)g)",
    )
    parser.add_argument(
        "--mqtt-port", type=_port, metavar="PORT", help="the broker's port (default: 1883, or a free one)"
    )
    parser.add_argument(
        "--http-port",
        type=_port,
        metavar="PORT",
        help="the status page's port (default: 9477, or a free one)",
    )
    parser.epilog = "Both listen on 127.0.0.1 only. Port 0 picks a free one."


def run(args: argparse.Namespace) -> int:
    require_posix()
    signal.signal(signal.SIGTERM, lambda *_: os._exit(status.OK))  # until there is something to stop
    import_extra("amqtt", "demo", "The demonstration")
    print("Starting. On the first run the solver is compiled, which takes a little longer.", file=sys.stderr)
    sys.setswitchinterval(0.001)  # how long a solving thread may keep the broker waiting at a time
    asyncio.run(_perform(args))
    if threading.active_count() > 1:
        # A solve or a compilation cannot be interrupted, and may crash the interpreter as it exits.
        sys.stdout.flush()
        logging.shutdown()
        os._exit(status.OK)
    return status.OK


async def _perform(args: argparse.Namespace) -> None:
    from gridwatch.demo.stage import Stage

    stage = Stage(args.mqtt_port, args.http_port)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stage.stop)
    await stage.run(args.duration or None)


@read_by
def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = parse_duration(text).total_seconds()
    if not 0 <= seconds < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds")
    return seconds


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)

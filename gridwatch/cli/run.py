"""`gridwatch run`: the daemon."""

import argparse
import asyncio
import gc
import logging
import os
import signal
import sys
import threading
from typing import TYPE_CHECKING

from gridwatch.cli import status
from gridwatch.service.posix import require_posix
from gridwatch.service.shard import Shard

if TYPE_CHECKING:
    from gridwatch.service.daemon import Daemon


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the configuration file")
    parser.add_argument(
        "--shard", metavar="I/N", default="0/1", help="watch only the I-th of N shares of the grids"
    )
    parser.add_argument("--listen", metavar="HOST:PORT", help="serve HTTP here, instead of at http.listen")
    parser.epilog = "SIGHUP reloads the configuration. SIGTERM and SIGINT stop the daemon, with status 0."


def run(args: argparse.Namespace) -> int:
    require_posix()
    # The imports take a moment, in which a signal must already do no harm.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(status.OK))
    from gridwatch.service.daemon import Daemon

    sys.setswitchinterval(0.001)  # how long a solving thread may keep the event loop waiting at a time
    gc.freeze()  # so that the collections which readings set off do not search the libraries
    asyncio.run(_serve(Daemon(args.config, shard=Shard.parse(args.shard), listen=args.listen)))
    return status.OK


async def _serve(daemon: "Daemon") -> None:
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGHUP, daemon.reload)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, daemon.stop)
    await daemon.run()
    if threading.active_count() > 1:
        # All is saved. A solve, a compilation or an attempt to connect cannot be interrupted, and would
        # delay the interpreter's exit or crash in it.
        logging.shutdown()
        os._exit(status.OK)

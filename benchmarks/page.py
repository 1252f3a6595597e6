"""Time the status page of a utility's whole grid in headless Chromium, and count what it loads.

    python benchmarks/page.py [--loads 5] [--picture FILE]

The grid is that of utility_grid.py in the real daemon, with a limit of 1.07 pu, which hundreds of buses can
break. The page is usable once it shows the verdict, the alarms and the map. A refresh is all that one new
cycle makes it ask for. The status is 1 if the median load takes 2 s or 1 MB, or a refresh 100 kB.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import psutil
import utility_grid

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.support.browser import open_tab
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto

GRID = f"/api/v1/grids/{utility_grid.NAME}"
MOST_SECONDS, MOST_LOAD_KB, MOST_REFRESH_KB, LEAST_ALARMS = 2, 1000, 100, 200

# Runs in the page, so that the time is the browser's own.
WATCH = """
performance.setResourceTimingBufferSize(100000);
window.usable = new Promise((resolve) => new MutationObserver(() => {
    const parts = [".word", ".alarm", "#canvas .ring", "#feeders"];
    if (!parts.every((part) => document.querySelector(part))) return;
    requestAnimationFrame(() => setTimeout(() => resolve(performance.now())));
}).observe(document, { childList: true, subtree: true }));
"""
ENTRIES = "performance.getEntries().filter((each) => each.transferSize).map((each) => each.toJSON())"


def kilobytes(entries):
    """On the wire with the headers, and once unpacked."""
    return [sum(entry[key] for entry in entries) / 1000 for key in ("transferSize", "decodedBodySize")]


def processor_seconds():
    """Of the daemon, the broker and the browser together."""
    seconds = 0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            seconds += sum(child.cpu_times()[:4])
    return seconds


def one_load(browser, url):
    """With an empty cache. Gives the page, which is left open."""
    page = browser.new_page(viewport={"width": 1600, "height": 1000})
    page.add_init_script(WATCH)
    page.wait_for_timeout(3000)  # the browser is still busy with its new window
    before = processor_seconds()
    page.goto(url)
    seconds = page.evaluate("window.usable") / 1000
    return page, seconds, processor_seconds() - before, *kilobytes(page.evaluate(ENTRIES))


def refreshes(page):
    """Of the turn that brought a new cycle, and of the one before. Each begins by asking for the status."""
    page.evaluate("performance.clearResourceTimings()")
    page.wait_for_event("requestfinished", lambda request: "/map" in request.url, timeout=300_000)
    page.wait_for_timeout(100)
    entries = [entry for entry in page.evaluate(ENTRIES) if entry["entryType"] == "resource"]
    drawn = next(at for at, entry in enumerate(entries) if "/map" in entry["name"])
    *_, idle, busy = (at for at, entry in enumerate(entries[:drawn]) if entry["name"].endswith("/status"))
    return kilobytes(entries[busy : drawn + 1]), kilobytes(entries[idle:busy])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--loads", type=int, default=5)
    parser.add_argument("--picture", help="where to save a screenshot")
    args = parser.parse_args()
    settings = utility_grid.settings().replace("look_ahead", "vm_max_pu = 1.07\nlook_ahead")
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder) as broker, broker.client() as client:
        utility_grid.write_network(folder)
        for topic, payload in utility_grid.forecasts(datetime.now(UTC), np.random.default_rng(0)):
            client.publish(f"gridwatch/{utility_grid.NAME}/{topic}", json.loads(payload), retain=True)
        with (
            Daemon(folder, broker.port, f'[alarms]\non_delay = "0s"\n{settings}') as daemon,
            open_tab() as tab,
        ):
            for _ in range(300):
                if (alarms := sum(daemon.get(GRID)["alarms"].values())) >= LEAST_ALARMS:
                    break
                time.sleep(1)
            else:
                raise SystemExit(f"only {alarms} alarms are active")
            page, loads = tab.page, []
            for _ in range(args.loads):
                page.goto("about:blank")
                page, *figures = one_load(tab.page.context.browser, daemon.url)
                loads.append(figures)
            page.wait_for_timeout(4000)
            busy, idle = refreshes(page)
            if args.picture:
                page.screenshot(path=args.picture)
    seconds, processor, *load = map(statistics.median, zip(*loads, strict=True))
    rows = {
        "Active alarms": alarms,
        "Load average of the machine": f"{psutil.getloadavg()[0]:.1f}",
        "Until usable: median, and the first after a start": f"{seconds:.1f}, {loads[0][0]:.1f} s",
        "Processor time of the browser and the daemon, median": f"{processor:.1f} s",
        "Loaded until then: on the wire, unpacked": "{:.0f}, {:.0f} kB".format(*load),
        "A refresh with a new cycle": "{:.0f}, {:.0f} kB".format(*busy),
        "A refresh without": "{:.0f}, {:.0f} kB".format(*idle),
    }
    print(f"| SimBench {utility_grid.CODE} | |\n|---|---|")
    print("\n".join(f"| {name} | {value} |" for name, value in rows.items()))
    return int(seconds >= MOST_SECONDS or load[0] >= MOST_LOAD_KB or busy[0] >= MOST_REFRESH_KB)


if __name__ == "__main__":
    sys.exit(main())

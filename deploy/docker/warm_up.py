"""Compile the kernels into Numba's cache, by running one cycle of each grid in the given configurations.

With no forecast, each asset takes its whole physical range, so witnesses and remedies are sought too.
"""

import sys
from datetime import UTC, datetime
from pathlib import Path

from gridwatch.config.load import load_config
from gridwatch.grid.model import load_model
from gridwatch.monitor.monitor import GridMonitor

for file in sys.argv[1:]:
    config = load_config(Path(file))
    for grid in config.grids:
        monitor = GridMonitor(load_model(grid), config.alarms, config.limits)
        snapshot = monitor.cycle(datetime.now(UTC), lambda: False)
        print(f"{grid.name}: {snapshot.verdict}, {snapshot.guarantee}")

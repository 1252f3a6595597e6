"""Compile the kernels into Numba's cache, by running one cycle of each grid in the given configurations.

With no forecast, each asset takes its whole physical range, so witnesses and remedies are sought too.
"""

import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gridwatch.config.load import load_config
from gridwatch.grid.model import load_model
from gridwatch.monitor.monitor import GridMonitor
from gridwatch.sets.knapsack import lines_above

for file in sys.argv[1:]:
    config = load_config(Path(file))
    for grid in config.grids:
        monitor = GridMonitor(load_model(grid), config.alarms, config.limits)
        snapshot = monitor.cycle(datetime.now(UTC), lambda: False)
        print(f"{grid.name}: {snapshot.verdict}, {snapshot.guarantee}")

# Only a grid with a group of plants or loads reaches this one.
lines_above(np.ones((1, 2)), np.ones(1), np.repeat([[0.5], [-1.0], [1.0], [0.0], [1.0]], 2, axis=1), 0.0, 1.0)

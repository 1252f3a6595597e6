"""Stated likelihoods against what happened, for the event that some limit breaks in an interval."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

EDGES = (0.02, 0.2, 0.5, 0.8, 0.98)
THRESHOLDS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8)


@dataclass
class Reliability:
    _rows: list[tuple[float, bool, bool, bool]] = field(default_factory=list)

    def add(self, stated: float, happened: bool, plain: bool, warned: bool) -> None:
        """`plain`: the power flow at the forecast broke a limit. `warned`: the verdict was not `safe`."""
        self._rows.append((stated, happened, plain, warned))

    def summary(self) -> dict[str, Any] | None:
        if not self._rows:
            return None
        stated, happened, plain, warned = (np.array(column) for column in zip(*self._rows, strict=True))
        bins, ends = np.searchsorted(EDGES, stated, "right"), (0.0, *EDGES, 1.0)
        raised = {threshold: warned & (stated >= threshold) for threshold in THRESHOLDS}
        return {
            "intervals": len(stated),
            "brier": float(np.mean((stated - happened) ** 2)),
            "brier_plain": float(np.mean(plain != happened)),
            "bins": [
                {
                    "from": ends[number],
                    "to": ends[number + 1],
                    "stated": float(stated[bins == number].mean()),
                    "observed": float(happened[bins == number].mean()),
                    "intervals": int(np.sum(bins == number)),
                }
                for number in np.unique(bins).tolist()
            ],
            "thresholds": [
                {
                    "threshold": threshold,
                    "warned": int(np.sum(chosen & happened)),
                    "missed": int(np.sum(~chosen & happened)),
                    "false_warnings": int(np.sum(chosen & ~happened)),
                }
                for threshold, chosen in raised.items()
            ],
        }

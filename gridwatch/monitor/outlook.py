"""From what a grid's sources have said to its steps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.forecasts.online.learning import Learning
from gridwatch.forecasts.ranges import MOMENT, Ranges, ranges_now, ranges_over, stacked
from gridwatch.forecasts.timeline import END, P_MW, SLIVER, START, Timeline
from gridwatch.grid.model import GridModel
from gridwatch.grid.steps import build_steps, learned_sets
from gridwatch.monitor.live import LiveNetwork
from gridwatch.monitor.state import Inputs
from gridwatch.security.step import Step
from gridwatch.times import instant, utc_offset
from gridwatch.wording import listed


class Outlook:
    def __init__(self, model: GridModel, learning: Learning) -> None:
        self._model, self._learning = model, learning
        self._live = LiveNetwork(model)

    def ahead(self, inputs: Inputs) -> list[Step]:
        """The present, then each step of the look-ahead."""
        edges = _step_edges(self._model, inputs)
        ranges = stacked(
            self._ranges_now(inputs, edges), ranges_over(self._model.assets, inputs.forecasts, edges)
        )
        steps = self._steps(inputs, np.append(inputs.now, edges), ranges, remember=True)
        if all(step.evidence.blind for step in steps):  # a control room with no data must hear what may break
            steps = [replace(step, evidence=replace(step.evidence, beyond_data=False)) for step in steps]
        return [self._as_measured(inputs, steps[0]), *steps[1:]]

    def between(self, inputs: Inputs, times: Sequence[datetime]) -> list[Step]:
        """Forecasts for what is over are gone, so a step in progress has those from now on."""
        edges = np.array([time.timestamp() for time in times])
        return self._steps(
            inputs, edges, ranges_over(self._model.assets, inputs.forecasts, np.maximum(edges, inputs.now))
        )

    def _steps(self, inputs: Inputs, edges: Floats, ranges: Ranges, remember: bool = False) -> list[Step]:
        for column, asset in enumerate(self._model.assets):
            if asset.generator and inputs.usable(("generator", asset.generator, "running")) == 0:
                metered = edges[0] == edges[1] and inputs.usable(("asset", asset.name, "p_mw")) is not None
                ranges[slice(int(metered), None)].give(column, 0.0, 0.0, 0.0)  # its generator is reported off
        ahead = np.maximum(edges, inputs.now)
        networks = self._live.networks(inputs, ((ahead[:-1] + ahead[1:]) / 2).tolist())
        sets = learned_sets(self._model, self._learning, inputs.now, ahead[:-1], ranges, remember)
        working = {
            signal[:2]
            for signal in inputs.samples
            if signal[2] in ("closed", "running") and inputs.usable(signal)
        }
        return build_steps(self._model, list(pairwise(map(instant, edges))), networks, ranges, sets, working)

    def _ranges_now(self, inputs: Inputs, edges: Floats) -> Ranges:
        ranges = ranges_now(self._model.assets, inputs.forecasts, inputs.now, edges[:2][-1])
        ranges.given[:] = True  # what is learned holds for the mean of a step, not for an instant
        error = self._model.config.telemetry_error
        for column, asset in enumerate(self._model.assets):
            if (p_mw := inputs.usable(("asset", asset.name, "p_mw"))) is not None:
                ranges.give(column, p_mw, *(asset.around(p_mw, error) if error else (p_mw, p_mw)))
            elif last := inputs.lost.get(asset.name):
                lower, upper = (
                    min(ranges.lower[0, column], last.value),
                    max(ranges.upper[0, column], last.value),
                )
                ranges.give(column, ranges.forecast[0, column], lower, upper)
        return ranges

    def _as_measured(self, inputs: Inputs, present: Step) -> Step:
        readings = ((name, inputs.usable(("asset", name, "q_mvar"))) for name in self._model.positions)
        q_mvar = {name: value for name, value in readings if value is not None}
        lost = f"telemetry was lost for {listed(inputs.lost)}: the range holds the last measurement"
        return replace(
            present,
            injections=self._model.with_reactive(present.injections, q_mvar),
            evidence=replace(present.evidence, notes=present.evidence.notes + (lost,) * bool(inputs.lost)),
            fingerprint=(present.fingerprint, *q_mvar.items()) if q_mvar else present.fingerprint,
        )


def _step_edges(model: GridModel, inputs: Inputs) -> Floats:
    """From now to the end of the look-ahead, on the grid's clock.

    A step is cut in two where the forecasts begin or end, or a schedule changes, so that no part of it is
    judged on data that was meant for another.
    """
    config, now = model.config, inputs.now
    length, count = config.step.total_seconds(), math.ceil(config.look_ahead / config.step)
    offset = utc_offset(config.zone, now)
    first = math.floor((now + offset) / length) * length - offset
    edges = np.append(now, first + length * np.arange(1, count + 1))
    cuts = np.unique(np.concatenate([_ends_of_data(inputs), *map(_changes, inputs.schedules.values())]))
    cuts = cuts[(cuts > now + MOMENT) & (cuts < edges[-1])]
    cuts = cuts[np.abs((cuts - first + length / 2) % length - length / 2) > MOMENT]
    return np.union1d(edges, cuts[: 4 * count])


def _ends_of_data(inputs: Inputs) -> Floats:
    if not inputs.forecasts:
        return np.zeros(0)
    starts = np.sort(np.concatenate([timeline.rows[:, START] for timeline in inputs.forecasts.values()]))
    ends = np.sort(np.concatenate([timeline.rows[:, END] for timeline in inputs.forecasts.values()]))
    gaps = np.flatnonzero(starts[1:] - ends[:-1] > SLIVER)
    return np.concatenate([starts[:1], ends[gaps], starts[gaps + 1], ends[-1:]])


def _changes(schedule: Timeline) -> Floats:
    rows = np.nan_to_num(schedule.rows, nan=-1.0)
    differs = (rows[1:, P_MW:] != rows[:-1, P_MW:]).any(axis=1) | (rows[1:, START] > rows[:-1, END] + SLIVER)
    return np.concatenate([rows[np.append(True, differs), START], rows[np.append(differs, True), END]])

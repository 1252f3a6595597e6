"""From a grid's inputs to what is assessed at each step: a network and a set of injections."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

import numpy as np

from gridwatch.arrays import Bools, Floats
from gridwatch.bounds.injections import Injections
from gridwatch.config.studies import Outage
from gridwatch.monitor.alarms.alarm import instant
from gridwatch.monitor.learning.live import Learning
from gridwatch.monitor.live import LiveNetwork, put_back
from gridwatch.monitor.model import GridModel
from gridwatch.monitor.ranges import Ranges, ranges_now, ranges_over, stacked, step_edges
from gridwatch.monitor.state import Inputs
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.wording import listed

_Names = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Situation:
    """One step, before it is assessed. The present has no length."""

    start: float
    end: float
    network: Network
    injections: Injections
    fingerprint: Hashable  # of the injections
    missing: tuple[str, ...]  # assets with no usable data, at their whole physical range
    unbounded: tuple[str, ...]  # those of them that have no such range
    notes: tuple[str, ...]

    @property
    def key(self) -> Hashable:
        """Equal for steps that must have the same assessment."""
        return self.network, self.fingerprint


class Outlook:
    def __init__(self, model: GridModel, learning: Learning) -> None:
        self._model, self._learning = model, learning
        self._live = LiveNetwork(model)

    def ahead(self, inputs: Inputs) -> list[Situation]:
        """The present, then each step of the look-ahead."""
        edges = step_edges(self._model, inputs)
        networks = self._live.networks(inputs, [inputs.now, *_middles(edges)])
        networks[0] = self._as_planned_now(inputs, networks[0])
        ranges = stacked(self._ranges_now(inputs, edges), self._ranges_over(inputs, edges))
        present, *steps = self._situations(inputs, np.append(inputs.now, edges), networks, ranges, live=True)
        planned = (state for step in steps for state in self._as_planned(step))
        return [self._as_measured(inputs, present), *planned]

    def between(self, inputs: Inputs, edges: Floats) -> list[Situation]:
        """Any steps, without the timetable's changes."""
        networks = self._live.networks(inputs, _middles(edges))
        return self._situations(inputs, edges, networks, self._ranges_over(inputs, edges), live=False)

    def _ranges_over(self, inputs: Inputs, edges: Floats) -> Ranges:
        ranges = ranges_over(self._model, inputs, edges)
        self._stop_plants(inputs, ranges)
        return ranges

    def _ranges_now(self, inputs: Inputs, edges: Floats) -> Ranges:
        ranges = ranges_now(self._model, inputs, edges[1] if len(edges) > 1 else inputs.now)
        self._stop_plants(inputs, ranges)
        ranges.given[:] = True  # what is learned holds for the mean of a step, not for an instant
        error = self._model.config.telemetry_error
        for column, asset in enumerate(self._model.assets):
            if (p_mw := inputs.usable(("asset", asset.name, "p_mw"))) is not None:
                _give(ranges, column, p_mw, *(asset.around(p_mw, error) if error else (p_mw, p_mw)))
            elif last := inputs.lost.get(asset.name):
                lower, upper = ranges.lower[0, column], ranges.upper[0, column]
                _give(
                    ranges, column, ranges.forecast[0, column], min(lower, last.value), max(upper, last.value)
                )
        return ranges

    def _stop_plants(self, inputs: Inputs, ranges: Ranges) -> None:
        """An asset gives nothing while the generator that it took over is reported to be off."""
        for column, asset in enumerate(self._model.assets):
            if asset.generator and inputs.usable(("generator", asset.generator, "running")) == 0:
                _give(ranges, column, 0.0, 0.0, 0.0)

    def _situations(
        self, inputs: Inputs, edges: Floats, networks: list[Network], ranges: Ranges, live: bool
    ) -> list[Situation]:
        model = self._model
        absent = np.isnan(ranges.forecast)
        wanted = ~absent & ~ranges.given
        forecast, lower, upper = model.filled(ranges.forecast, ranges.lower, ranges.upper)
        sets = self._learning.sets(
            inputs.now, edges[:-1], forecast, lower, upper,
            band=ranges.quantile_high - ranges.quantile_low, issued=ranges.issued,
            wanted=wanted, remember=live,
        )  # fmt: skip
        situations = []
        for row, ((start, end), learned) in enumerate(zip(pairwise(edges.tolist()), sets, strict=True)):
            box = forecast[row], lower[row], upper[row]
            missing, unbounded = self._names(absent[row]), model.unbounded(ranges.forecast[row])
            configured = self._names(wanted[row] & ~learned.learned if learned else wanted[row])
            situations.append(
                Situation(
                    start=start,
                    end=end,
                    network=networks[row],
                    injections=model.injections(*box, region=learned.region if learned else None),
                    fingerprint=(learned, *(values.tobytes() for values in box)),
                    missing=missing,
                    unbounded=unbounded,
                    notes=tuple(self._notes(missing, unbounded, configured)),
                )
            )
        return situations

    def _names(self, chosen: Bools) -> tuple[str, ...]:
        return tuple(self._model.assets[column].name for column in np.flatnonzero(chosen).tolist())

    def _notes(self, missing: _Names, unbounded: _Names, configured: _Names) -> Iterator[str]:
        if ranged := [name for name in missing if name not in unbounded]:
            yield f"no usable data for {listed(ranged)}: the whole physical range is assumed"
        if unbounded:
            yield f"no usable data and no capacity_mw for {listed(unbounded)}: nothing can be proven"
        if configured and self._model.config.learning.enabled:
            yield (
                f"too little history for {listed(configured)}, or an unusually old forecast: "
                "at least the configured error is assumed"
            )

    def _as_measured(self, inputs: Inputs, present: Situation) -> Situation:
        readings = ((name, inputs.usable(("asset", name, "q_mvar"))) for name in self._model.positions)
        q_mvar = {name: value for name, value in readings if value is not None}
        if q_mvar:
            injections = self._model.with_reactive(present.injections, q_mvar)
            present = replace(
                present, injections=injections, fingerprint=(present.fingerprint, *q_mvar.items())
            )
        if inputs.lost:
            note = f"telemetry was lost for {listed(inputs.lost)}: the range holds the last measurement"
            present = replace(present, notes=(*present.notes, note))
        return present

    def _as_planned(self, step: Situation) -> list[Situation]:
        """A step within which an outage begins or ends is assessed once for each state."""
        config = self._model.config
        if not config.outages and not config.timed_limits:
            return [step]
        states = self._model.timetable.states(step.network, instant(step.start), instant(step.end))
        return [replace(step, network=network) for network in states]

    def _as_planned_now(self, inputs: Inputs, network: Network) -> Network:
        """An outage may begin late, so at present an element's own telemetry outranks the plan."""
        timetable, start = self._model.timetable, instant(inputs.now)
        end = start + datetime.resolution
        planned = timetable.apply(network, start, end)
        outages = (item.elements[0] for item in timetable.touching(start, end) if isinstance(item, Outage))
        in_service = tuple(
            (kind, element)
            for kind, element in outages
            if inputs.usable((kind, element, "running" if kind == "generator" else "closed"))
        )
        if not in_service:
            return planned
        return derived(planned, ("in service", in_service), lambda: replace(put_back(planned, in_service)))


def _middles(edges: Floats) -> list[float]:
    return [(start + end) / 2 for start, end in pairwise(edges.tolist())]


def _give(ranges: Ranges, column: int, forecast: float, lower: float, upper: float) -> None:
    ranges.forecast[:, column], ranges.lower[:, column], ranges.upper[:, column] = forecast, lower, upper
    ranges.given[:, column] = True

"""The conventional generators' output and commitment in a backtest."""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.errors import InputError, suggestion
from gridwatch.forecasts.pairs import Pairs, mean_over
from gridwatch.grid.model import Dispatch, GridModel
from gridwatch.network.model import Network
from gridwatch.tables.series import Series


class Schedules:
    def __init__(self, model: GridModel, pairs: Pairs, output: Series | None, running: Series | None) -> None:
        self._model = model
        self.known = np.ones(len(pairs.start), bool)  # the intervals that the files cover
        self._output, self._running = (self._by_generator(series, pairs) for series in (output, running))

    def _by_generator(self, series: Series | None, pairs: Pairs) -> dict[str, Floats]:
        if series is None:
            return {}
        values = mean_over(series, series.p_mw, pairs.start, pairs.end)
        self.known &= np.isfinite(values).any(axis=1)
        generators = (self._generator(name, series.source) for name in series.names)
        return dict(zip(generators, values.T, strict=True))

    def _generator(self, column: str, source: str) -> str:
        table = self._model.network.generators
        if column in table.positions:
            return column
        if table.names.count(column) == 1:
            return table.ids[table.names.index(column)]
        cause = (
            "several generators have this name"
            if column in table.names
            else "the network has no such generator"
        )
        raise InputError(
            cause + suggestion(column, set(table.names) - {column}), source, f"column {column!r}"
        )

    def network(self, row: int) -> Network:
        """A generator that an asset took over follows its forecast, but keeps its commitment."""
        dispatch = {}
        for generator in self._output.keys() | self._running.keys():
            p_mw, on = (_given(values.get(generator), row) for values in (self._output, self._running))
            dispatch[generator] = Dispatch(
                p_mw=p_mw,
                running=(True if p_mw else None) if on is None else on > 0,
            )
        return self._model.dispatched(self._model.network, dispatch)


def _given(values: Floats | None, row: int) -> float | None:
    return None if values is None or np.isnan(values[row]) else float(values[row])

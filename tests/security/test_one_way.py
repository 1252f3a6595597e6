"""The daemon's cycle, a study and a backtest give the same answer to the same inputs."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from gridwatch.backtest.grid import GridReplay
from gridwatch.backtest.replay import Replay
from gridwatch.backtest.schedules import Schedules
from gridwatch.forecasts.learned.history import LearnerSettings
from gridwatch.forecasts.pairs import paired
from gridwatch.study.assess import assess_steps
from gridwatch.study.plan import Request
from gridwatch.study.series import series_plan
from gridwatch.tables.series import read_series
from tests.support.monitor import BROKEN, PV, RISKY, SAFE, Room

HOURS = [datetime(2027, 6, 1, hour, tzinfo=UTC) for hour in range(12, 18)]
KEYS = ("p_mw", "p_min_mw", "p_max_mw")
# Each lasts for a few minutes, away from the middle of its hour.
TIMETABLE = {
    "limit": [{"bus": 18, "vm_max_pu": 1.0, "start": "2027-06-01T15:05:00", "end": "2027-06-01T15:10:00"}],
    "outage": [{"branch": 1, "start": "2027-06-01T16:50:00", "end": "2027-06-01T16:55:00"}],
}


def from_all_three(folder, by_hour, **grid):
    """The results by hour. None in `by_hour` is an hour with no forecast, which a backtest does not score."""
    room = Room(step="1h", look_ahead=f"{len(by_hour)}h", load_error=0.05, **grid)
    room.now, model = HOURS[0], room.model
    given = [(start, values) for start, values in zip(HOURS, by_hour, strict=False) if values]
    points = [
        {"start": t, "end": t + timedelta(hours=1), **dict(zip(KEYS, x, strict=True))} for t, x in given
    ]
    assert room.send("forecast/pv_18", {"issued": room.now, "points": points}) == "accepted"
    daemon = room.cycle("0s").steps[1:]

    rows = [
        ",".join(map(str, [t.isoformat(), *(x or [""] * 3)])) for t, x in zip(HOURS, by_hour, strict=False)
    ]
    (folder / "forecast.csv").write_text("\n".join(["time,pv_18,pv_18_min,pv_18_max", *rows]))
    series = read_series(folder / "forecast.csv", ["pv_18"])
    plan = series_plan(model, Request(date(2027, 6, 1), room.now, remedy=False), series)
    study = [studied.result for studied in assess_steps(plan)]

    pairs = paired(model.assets, series, series)
    replay = Replay(model.assets, pairs, LearnerSettings.of(model.config.learning))
    grid = GridReplay(model, replay, Schedules(model, pairs, None, None))
    backtest = [grid.score(*interval) for interval in grid.solvable(list(replay))]
    return [{result.start: result for result in results} for results in (daemon, study, backtest)]


def assert_same(first, second):
    assert (first.verdict, first.guarantee, first.reason) == (second.verdict, second.guarantee, second.reason)
    for one, other in zip(first.cases, second.cases, strict=True):
        np.testing.assert_allclose([one.lower, one.upper], [other.lower, other.upper], atol=1e-6)
        np.testing.assert_array_equal(one.ranks, other.ranks)


@pytest.mark.parametrize("method", ["proven", "linear"])
def test_the_same_inputs_give_the_same_bounds_and_verdicts(tmp_path, method):
    by_hour = [SAFE, RISKY, BROKEN, SAFE, SAFE]
    daemon, study, backtest = from_all_three(tmp_path, by_hour, method=method, **TIMETABLE)
    assert [daemon[hour].verdict for hour in HOURS[:5]] == [
        "safe",
        "at_risk",
        "violated",
        "violated",
        "unknown",
    ]
    assert [len(daemon[hour].cases) for hour in HOURS[:5]] == [1, 1, 1, 2, 2]
    for hour in HOURS[:5]:
        assert_same(daemon[hour], study[hour])
        assert_same(daemon[hour], backtest[hour])


@pytest.mark.parametrize("capacity", [0.6, 1.2])
def test_an_hour_with_no_forecast_is_unknown_whether_or_not_the_whole_range_is_safe(tmp_path, capacity):
    daemon, study, _ = from_all_three(tmp_path, [SAFE, None, SAFE], asset=[PV | {"capacity_mw": capacity}])
    assert [daemon[hour].verdict for hour in HOURS[:3]] == ["safe", "unknown", "safe"]
    assert_same(daemon[HOURS[1]], study[HOURS[1]])

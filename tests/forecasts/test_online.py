"""The live component, with an injected clock and hourly steps."""

import json
import pickle
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from gridwatch.errors import InputError
from gridwatch.feeds.messages import Forecast
from gridwatch.feeds.readings import reading_of
from gridwatch.forecasts.learned.learner import Learner
from gridwatch.forecasts.online.learning import LEADS, Learning
from gridwatch.forecasts.timeline import Timeline
from gridwatch.grid.model import load_model
from tests.support.errors import FIRST, record, weather, write_series
from tests.support.monitor import configuration

HOUR = 3600


def learning_of(model):
    return Learning(model.config, model.assets)


def model_of(names=("a", "b"), step="1h", timezone="UTC", **learning):
    assets = [{"name": name, "bus": 18, "kind": "wind", "capacity_mw": 100.0} for name in names]
    learning = {"min_history": "1d"} | learning
    return load_model(configuration(asset=assets, step=step, timezone=timezone, learning=learning).grids[0])


class Site:
    """Plants that give 50 MW. Their forecasts' error is `error(lead in hours)` times a random number."""

    def __init__(self, model, error=lambda lead: 1 + 0 * lead, reach=6):
        self.model, self.learning, self.error, self.reach = (
            model,
            learning_of(model),
            error,
            reach,
        )
        self.now, self.store, self.rng = FIRST, {}, np.random.default_rng(0)

    def timeline(self, **given):
        values = 50 + self.error(np.arange(self.reach)) * self.rng.normal(size=self.reach)
        times = [datetime.fromtimestamp(self.now + HOUR * lead, UTC) for lead in range(self.reach + 1)]
        points = [
            {"start": start, "end": end, "p_mw": p_mw, **given}
            for (start, end), p_mw in zip(pairwise(times), values.tolist(), strict=True)
        ]
        return Timeline.of(Forecast(issued=times[0], points=points))

    def read(self, name, minute, **values):
        time = datetime.fromtimestamp(self.now + 60 * minute, UTC)
        self.learning.reading(name, reading_of("asset", {"time": time.isoformat(), **values}))

    def hours(self, count, actual=None, swing=0.0, **flags):
        for hour in range(count):
            self.learning.update(self.now, {name: self.timeline() for name in self.model.positions})
            for name in self.model.positions:
                p_mw = 50.0 if actual is None else float(actual[hour])
                self.read(name, 10, p_mw=p_mw - swing)
                self.read(name, 40, p_mw=p_mw + swing, **flags)
            self.now += HOUR
            for key, value in self.learning.take_changes().items():
                self.store.pop(key, None)
                if value is not None:
                    self.store[key] = json.loads(json.dumps(value, allow_nan=False))
        return self

    def sets(self, *leads, **options):
        forecast = np.full((len(leads), len(self.model.assets)), 50.0)
        starts = self.now + HOUR * np.array(leads)
        return self.learning.sets(self.now, starts, forecast, forecast - 40, forecast + 40, **options)

    def samples(self):
        return [lead.samples for lead in self.learning.status().leads]

    def restart(self, model=None):
        self.model = model or self.model
        self.learning = learning_of(self.model)
        return self.learning.restore(self.store)


def reach(found):
    return (found.upper - found.lower)[0]


def test_errors_are_paired_by_lead_time():
    site = Site(model_of(use_telemetry=False), lambda lead: 0.2 + lead).hours(150)
    now, hour, later, unseen = site.sets(0, 1, 4, 20)
    assert 4 * reach(now) < 2 * reach(hour) < reach(later) < 40 and unseen is None
    assert site.learning.status().leads[2].coverage > 0.9


@pytest.mark.parametrize("flags", [{"quality": "bad"}, {"quality": "uncertain"}, {"curtailed": True}])
def test_one_doubtful_reading_spoils_its_step(flags):
    site = Site(model_of()).hours(5).hours(5, **flags).hours(2)
    assert site.samples()[0] == 5  # the last two steps are still open


def test_a_given_range_teaches_nothing():
    site = Site(model_of())
    site.timeline = partial(site.timeline, p_min_mw=40.0, p_max_mw=60.0)
    assert site.hours(5).samples() == [0] * 5 and site.store == {}


def test_a_vendors_quantiles_set_the_scale():
    site = Site(model_of(use_telemetry=False))
    site.timeline = partial(site.timeline, quantiles={0.1: 49.0, 0.9: 51.0})
    usual, stormy = site.hours(50).sets(1, 1, band=np.array([[2.0, 2], [6, 6]]))
    assert reach(usual) > 3 and reach(stormy) == pytest.approx(3 * reach(usual))


def test_the_latest_telemetry_moves_and_narrows_the_next_step():
    actual = 50 + 8 * weather(np.random.default_rng(0), 200, 1, memory=0.95)[:, 0]
    actual[-1] = 62
    found = {}
    for use in (True, False):
        site = Site(model_of(use_telemetry=use), lambda lead: 0 * lead, reach=1).hours(200, actual)
        site.learning.update(site.now, {})
        (found[use],) = site.sets(0)
    assert reach(found[True]) < 0.7 * reach(found[False])
    assert found[True].region.centre[0] > found[False].region.centre[0] + 5


def test_sets_are_reused_and_mix_with_given_ranges():
    site = Site(model_of()).hours(50)
    first = site.sets(1, 2, 3)
    site.sets(4, remember=False)
    assert first[1] is first[2] and all(a is b for a, b in zip(first, site.sets(1, 2, 3), strict=True))
    (mixed,) = pickle.loads(pickle.dumps(site.sets(1, wanted=np.array([[False, True]]))))
    assert mixed.learned.tolist() == [False, True] and reach(mixed) == 80
    assert mixed.region.contains(np.array([89.0, 50])) and not mixed.region.contains(np.array([50.0, 89]))


def test_an_unusually_old_forecast_is_not_trusted():
    site = Site(model_of()).hours(50)
    (found,) = site.sets(1, issued=np.array([[site.now - 30 * HOUR, site.now]]))
    assert found.learned.tolist() == [False, True] and reach(found) == 80


def test_a_restart_keeps_history_calibration_and_coverage():
    site = Site(model_of(window="100h", coverage_window="2d", use_telemetry=False)).hours(260)
    assert site.store == site.learning.export() and site.samples()[0] < 200
    site.now -= HOUR
    before, status = site.sets(0, 3), site.learning.status()
    assert site.restart() == []
    site.learning.update(site.now, {})
    assert [reach(found) for found in site.sets(0, 3)] == pytest.approx(
        [reach(found) for found in before], rel=0.05
    )
    assert site.learning.status().coverage == status.coverage is not None
    assert any(site.learning.export()["learned/0s/calibration"]["level_offsets"])


def test_assets_may_come_go_and_move_and_the_step_may_change():
    site = Site(model_of()).hours(50)
    assert site.restart(model_of(["new", "b"], step="30m")) == []
    assert site.sets(1)[0].learned.tolist() == [False, True]
    site.hours(1)
    assert site.store.keys() == site.learning.export().keys()


@pytest.mark.parametrize(
    "damage", [None, {"version": 2}, {"values": "AAAA"}, {"times": "x"}, {"assets": 3}, {"swings": "AAAA"}]
)
def test_a_damaged_record_is_left_out(damage):
    site = Site(model_of()).hours(30)
    key = f"learned/1h/{FIRST}"
    site.store[key] = site.store[key] | damage if damage else []
    assert site.restart() == [key] and 0 < site.samples()[1] < 10 < site.samples()[0]


def test_a_reload_loses_no_step():
    site = Site(model_of()).hours(10)
    earlier, site.learning = site.learning, learning_of(site.model)
    site.learning.take_over(earlier)
    assert site.hours(10).samples() == Site(model_of()).hours(20).samples()


def test_a_shortfall_is_told_and_ends():
    site = Site(model_of(coverage_window="2d", use_telemetry=False), lambda lead: 0 * lead, reach=1)
    assert site.hours(100, 50 + site.rng.normal(size=100)).learning.status().shortfall is None
    site.hours(12, 50 + np.geomspace(5, 40, 12) * np.resize([1, -1], 12))
    assert "against a target of 95%" in site.learning.status().shortfall
    assert site.hours(60, 50 + site.rng.normal(size=60)).learning.status().shortfall is None


def test_steps_follow_the_grids_clock():
    site = Site(model_of(timezone="Asia/Kolkata"))
    site.now += HOUR // 2
    site.hours(5)
    assert site.store[f"learned/0s/{FIRST}"]["times"][0] == FIRST + HOUR // 2


def seeded(folder, data, **seed):
    for name in ("forecast", "actual"):
        write_series(folder / f"{name}.csv", data.start, ["a", "b"], getattr(data, name))
    return model_of(seed={"forecast": folder / "forecast.csv", "actual": folder / "actual.csv", **seed})


def test_a_seed_calibrates_the_first_day_and_is_not_stored(tmp_path):
    data = record(160, ["wind", "wind"])
    learning, now = learning_of(seeded(tmp_path, data)), FIRST + 100 * 24 * HOUR
    forecast, actual = data.forecast[2400:], data.actual[2400:]
    sets = learning.sets(
        now, np.full(len(forecast), now + 24 * HOUR), forecast, 0 * forecast, 0 * forecast + 100
    )
    held = [found.region.contains(values) for found, values in zip(sets, actual, strict=True)]
    assert np.mean(held) == pytest.approx(0.95, abs=0.025)
    assert learning.status().leads[4].samples == 2400 and learning.export() == {}


def test_an_old_seed_serves_up_to_its_lead_and_outlasts_the_first_live_steps(tmp_path):
    site = Site(seeded(tmp_path, record(10, ["wind", "wind"]), lead="4h"))
    site.now += 1000 * 24 * HOUR
    near, far = site.hours(5).sets(4, 5)
    assert near.learned.all() and far is None and site.samples()[0] == 243


def holds_both_ends(found, swing):
    return all(found.region.contains(50 + swing * np.array(way)) for way in ([1, 1], [1, -1], [-1, -1]))


def test_a_set_holds_the_swings_within_a_step_and_keeps_them_over_a_restart():
    calm, gusty = (Site(model_of()).hours(60, swing=swing) for swing in (0, 20))
    assert not any(holds_both_ends(found, 20) for found in calm.sets(0, 3))
    assert all(holds_both_ends(found, 20) and reach(found) < 55 for found in gusty.sets(0, 3))
    assert gusty.restart() == [] and all(holds_both_ends(found, 20) for found in gusty.sets(0, 3))


def test_swings_are_cut_to_the_physical_range():
    (found,) = Site(model_of()).hours(60, swing=50).sets(1)
    assert (found.lower.tolist(), found.upper.tolist()) == ([0, 0], [100, 100]) and holds_both_ends(found, 50)


def test_a_store_without_swings_opens_and_a_few_steps_widen_every_lead_time():
    site = Site(model_of(), reach=14).hours(100)
    for record_ in site.store.values():
        record_.pop("swings", None)
        record_.pop("level_offsets", None)
    assert site.restart() == [] and reach(site.sets(13)[0]) < 10
    site.hours(5, swing=20)
    for _ in LEADS:  # a cycle refits one
        site.learning.update(site.now, {})
    assert all(holds_both_ends(found, 20) for found in site.sets(0, 4, 13))


@pytest.mark.parametrize("forecast_seconds", [HOUR, 900])
def test_a_seeds_finer_actuals_give_the_swings(tmp_path, forecast_seconds):
    quarters = FIRST + 900 * np.arange(400)
    starts = quarters[:: forecast_seconds // 900]
    write_series(tmp_path / "forecast.csv", starts, ["a", "b"], np.full((len(starts), 2), 50.0))
    actual = np.resize([30.0, 50, 70, 50], (2, 400)).T + np.random.default_rng(0).normal(size=(400, 2))
    write_series(tmp_path / "actual.csv", quarters, ["a", "b"], actual)
    site = Site(model_of(seed={name: tmp_path / f"{name}.csv" for name in ("forecast", "actual")}))
    site.now += 100 * HOUR
    assert all(holds_both_ends(found, 20) for found in site.sets(0, 24)) and site.samples()[0] == 100


def test_a_seed_without_the_assets_is_refused(tmp_path):
    data = record(3, ["wind"])
    data.write(tmp_path)
    with pytest.raises(InputError, match=r"\.csv"):
        learning_of(model_of(seed={"forecast": tmp_path / "forecast.csv", "actual": tmp_path / "actual.csv"}))


def test_switched_off_it_learns_nothing_and_leaves_the_store_alone():
    site = Site(model_of()).hours(50)
    stored = dict(site.store)
    assert site.restart(model_of(enabled=False)) == []
    assert site.hours(3).sets(1) == [None] and site.store == stored


def test_a_cycle_refits_one_lead_time_at_most_and_each_gets_its_turn(monkeypatch):
    site = Site(model_of()).hours(60)
    refitted, refit = [], Learner.refit
    monkeypatch.setattr(Learner, "refit", lambda learner: (refitted.append(learner), refit(learner)))
    for _ in range(12):
        before = len(refitted)
        site.hours(1).sets(0, 1, 3, 5)
        assert len(refitted) - before <= 1
    assert len(set(refitted)) == sum(count > 0 for count in site.samples()) == 4

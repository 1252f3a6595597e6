from functools import cache
from itertools import product

import numpy as np
import pytest

from gridwatch.config.learning import LearningConfig
from gridwatch.forecasts.learned.history import (
    DAY,
    History,
    LearnerSettings,
    Plants,
    Predictors,
    recent_errors,
)
from gridwatch.forecasts.learned.joint import Norm
from gridwatch.forecasts.learned.learner import Learner
from gridwatch.forecasts.learned.swings import swings_of
from tests.support.errors import coverage, record, weather, width


@cache
def usual(confidence=0.95):
    return record(150).replay(confidence)


def arrays(day):
    return day.sets.lower, day.sets.upper, day.sets.centre, day.sets.stretch, day.total_min, day.total_max


def same(first, second):
    return all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(arrays(first), arrays(second), strict=True)
    )


def learner_of(data, hours=None):
    high = np.array([plant.capacity_mw or np.inf for plant in data.plants])
    plants = Plants(np.zeros(len(high)), high, np.array([plant.kind == "solar" for plant in data.plants]))
    learner = Learner(plants, 3600, LearnerSettings.of(LearningConfig()))
    learner.remember(History.of(data.start, Predictors.plain(data.forecast), data.actual)[:hours])
    return learner


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_joint_coverage_is_on_target(confidence):
    assert coverage(usual(confidence)) == pytest.approx(confidence, abs=0.012)


def test_what_is_scored_is_the_set_that_is_bounded():
    data, signs = record(150), np.array([1.0, 1, 1, -1])
    missed = 0
    for day in usual(0.8)[::12]:
        for index, row in enumerate(day.rows):
            region = day.sets.region(index)
            assert region.contains(data.actual[row]) == day.covered[index]
            missed += not day.covered[index]
        lowest, highest = signs @ region.extreme(-signs), signs @ region.extreme(signs)
        assert day.total_min[-1] <= lowest + 1e-9 and highest <= day.total_max[-1] + 1e-9
        assert day.total_max[-1] - day.total_min[-1] < 1.03 * (highest - lowest)
    assert missed > 20


@pytest.mark.parametrize("telemetry_age", [None, 0])
def test_changing_later_data_changes_no_earlier_set(telemetry_age):
    data = record(30)
    changed = data.copy()
    changed.actual[20 * 24 :] *= 0.5
    changed.forecast[22 * 24 :] *= 0.9
    days = zip(data.replay(0.95, telemetry_age), changed.replay(0.95, telemetry_age), strict=True)
    unchanged = [first.rows[0] // 24 for first, second in days if same(first, second)]
    # Telemetry shows a day's errors within the day. Otherwise they are first used two days later.
    assert unchanged == list(range(unchanged[0], 22 if telemetry_age is None else 20))


def test_coverage_recovers_after_the_errors_double():
    error = np.where(np.arange(200 * 24) < 130 * 24, 0.04, 0.08)[:, None]
    days = record(200, error=error).replay()
    after = [day for day in days if day.rows[0] >= 130 * 24]
    assert coverage(after[:2]) < 0.8
    assert coverage(after[7:28]) > 0.92
    assert 0.94 < coverage(after[7:]) < 0.985  # the correction is quick to rise and slow to fall


def test_ranges_are_physical_follow_the_level_and_close_at_night():
    data = record(150)
    rows = np.concatenate([day.rows for day in usual()])
    lower, upper = (np.concatenate([getattr(day.sets, end) for day in usual()]) for end in ("lower", "upper"))
    assert lower.min() == 0 and upper[:, :3].max() == 100
    level, reach = data.forecast[rows], upper - lower
    assert reach[level[:, 2] == 0, 2].max() < 0.5
    assert reach[level[:, 0] < 20, 0].mean() < 0.8 * reach[abs(level[:, 0] - 60) < 10, 0].mean()


def test_nights_without_errors_do_not_pay_for_misses_by_day():
    data = record(120, ["solar"] * 3)
    days = data.replay(0.9)
    level = data.forecast[np.concatenate([day.rows for day in days])].mean(axis=1)
    covered = np.concatenate([day.covered for day in days])
    assert covered[level == 0].all()
    assert [covered[level > 0].mean(), covered[level > 40].mean()] == pytest.approx([0.9, 0.9], abs=0.03)


def test_a_bias_moves_the_centre():
    data = record(60, ["wind"], error=0.01)
    data.actual = 0.7 * data.actual
    sets = learner_of(data).predict(Predictors.plain(np.array([[70.0]])))
    assert 35 < sets.lower[0, 0] < 49 < sets.upper[0, 0] < 65


def test_the_ellipsoid_carries_the_correlation():
    data = record(60, ["wind", "wind"])
    data.actual = data.forecast + 2 * weather(np.random.default_rng(0), 60 * 24, 2, together=0.95)
    region = learner_of(data).predict(Predictors.plain(np.array([[50.0, 50.0]]))).region(0)
    together, apart = region.spread(np.array([[1.0, 1], [1, -1]]))[1]
    assert apart < 0.6 * together


def test_telemetry_narrows_the_next_hour_and_its_absence_does_not():
    data = record(150)
    days = data.replay(telemetry_age=0)
    assert width(days) < 0.7 * width(usual()) and coverage(days) == pytest.approx(0.95, abs=0.012)
    recent = recent_errors(data.start, data.start + 3600, data.actual - data.forecast, 0)
    learner = learner_of(data, 0)
    learner.remember(History.of(data.start, Predictors(data.forecast, recent * np.nan, recent), data.actual))
    twice = np.full((2, 4), [50.0, 50, 30, 150])
    sets = learner.predict(Predictors(twice, twice * np.nan, np.array([[5.0] * 4, [np.nan] * 4])))
    assert np.all((sets.upper - sets.lower)[0] < 0.8 * (sets.upper - sets.lower)[1])
    assert np.all(sets.centre[0] > sets.centre[1] + 2)


def test_a_vendors_band_is_the_scale_and_is_calibrated():
    stormy = np.repeat(np.random.default_rng(1).choice([0.01, 0.06], (400, 2), p=[0.7, 0.3]), 6, axis=0)
    data = record(100, ["wind", "wind"], error=stormy)
    without = data.replay()
    data.band = 10 * stormy  # a tenth of what it should be
    days = data.replay()
    assert coverage(days) == pytest.approx(0.95, abs=0.015) and width(days) < 0.8 * width(without)


def test_every_instant_of_a_step_is_held_at_the_confidence():
    data, rng = record(80, ["wind"] * 3, error=0.03), np.random.default_rng(1)
    gusts = 4 * weather(rng, 6 * len(data.actual), 3, memory=0.3).reshape(-1, 6, 3)
    instants = (data.actual[:, None] + gusts).clip(0, 100)
    data.actual, learned = instants.mean(axis=1), slice(0, 1400)
    swings = swings_of(data.actual, instants.min(axis=1), instants.max(axis=1))
    held = []
    for known in (None, swings):
        learner = learner_of(data, 0)
        learner.remember(History.of(data.start, Predictors.plain(data.forecast), data.actual, known)[learned])
        sets = learner.predict(Predictors.plain(data.forecast[1400:]))
        held.append(np.all([sets.holds(instants[1400:, k]) for k in range(6)], axis=0).mean())
    assert held[0] < 0.6 and 0.94 < held[1] < 0.995


def test_a_score_with_a_radius_is_at_least_that_of_every_corner():
    rng = np.random.default_rng(0)
    norm = Norm(*(root @ root.T for root in rng.normal(size=(2, 4, 8))))
    z, radius, known = rng.normal(size=(50, 4)), rng.uniform(size=(50, 4)), rng.uniform(size=(50, 4)) < 0.8
    corners = [norm.scores(z + radius * np.array(way), known) for way in product((-1, 1), repeat=4)]
    assert np.all(norm.scores(z, known, radius) >= np.max(corners, axis=0) - 1e-9)


def test_little_history_gives_no_set():
    data = record(20)
    predictors = Predictors.plain(data.forecast[-24:])
    assert not learner_of(data, 0).predict(predictors).learned.any()
    assert not learner_of(data, 6 * 24).predict(predictors).learned.any()
    assert learner_of(data, 9 * 24).predict(predictors).learned.all()


def test_a_new_asset_falls_back_until_it_has_history():
    data = record(90)
    data.forecast[: 40 * 24, 1] = np.nan
    days = {day.rows[0] // 24: day for day in data.replay()}
    assert np.isnan(days[39].sets.lower[:, 1]).all() and days[39].sets.learned[:, 0].all()
    assert days[45].fallback[:, 1].all() and not days[45].fallback[:, 0].any()
    assert not days[51].fallback.any()
    assert coverage([days[number] for number in range(51, 90)]) == pytest.approx(0.95, abs=0.025)


def test_gaps_do_not_flatter_the_coverage():
    data = record(120, ["wind"] * 6)
    gappy = data.copy()
    gappy.actual[np.random.default_rng(0).uniform(size=data.actual.shape) < 0.1] = np.nan
    gappy.actual[50 * 24 : 70 * 24] = np.nan
    days = gappy.replay()
    in_truth = np.concatenate([day.sets.holds(data.actual[day.rows]) for day in days])
    assert in_truth.mean() == pytest.approx(0.95, abs=0.015)


def test_more_assets_than_samples():
    data = record(30, ["wind"] * 220)
    sets = learner_of(data, 200).predict(Predictors.plain(data.forecast[200:]))
    assert sets.holds(data.actual[200:]).mean() > 0.88
    assert (sets.upper - sets.lower).mean() < 60


def test_perfect_forecasts_identical_twins_and_a_load_that_exports():
    data = record(30, ["wind", "wind", "wind", "load"])
    data.forecast[:, 0] = data.actual[:, 0] = 0
    data.forecast[:, 2], data.actual[:, 2] = data.forecast[:, 1], data.actual[:, 1]
    data.forecast[:, 3] -= 150
    data.actual[:, 3] -= 150
    days = data.replay()
    assert coverage(days) > 0.9 and days[-1].sets.upper[:, 0].max() < 1
    assert days[-1].sets.region(0).contains(days[-1].sets.centre[0])


def test_a_wild_reading_does_not_blow_the_sets_up():
    data = record(60)
    wild = data.copy()
    wild.actual[500, 3] = 1e5
    assert width(wild.replay()[-20:]) < 1.2 * width(data.replay()[-20:])


def test_the_fit_is_cached_until_the_history_has_moved():
    data = record(100)
    history, predictors = (
        History.of(data.start, Predictors.plain(data.forecast), data.actual),
        Predictors.plain(data.forecast[:1]),
    )
    learner = learner_of(data, 2000)
    first = learner.predict(predictors).norm
    learner.remember(history[2000:2010])
    assert learner.predict(predictors).norm is first and (learner.hits, learner.misses) == (1, 1)
    learner.remember(history[2010:2050])
    assert learner.predict(predictors).norm is not first and (learner.hits, learner.misses) == (1, 2)


def test_history_is_thinned_before_it_is_shortened():
    learner = Learner(
        Plants(np.zeros(1), np.ones(1), np.zeros(1, bool)), 900, LearnerSettings.of(LearningConfig())
    )
    times = 900 * np.arange(200 * 96)
    for part in np.split(times, 20):
        values = np.zeros((len(part), 1))
        learner.remember(History.of(part, Predictors.plain(values), values))
    assert len(learner.history) == 2880 and np.ptp(learner.history.times) == 120 * DAY - 3600


def test_a_score_with_gaps_is_that_of_the_assets_present():
    rng = np.random.default_rng(0)
    shape, covariance = (root @ root.T for root in rng.normal(size=(2, 5, 8)))
    z, known = rng.normal(size=5), np.array([True, False, True, True, False])
    block = np.ix_(known, known)
    inverse = np.linalg.inv(shape[block])
    expected = np.sqrt(z[known] @ inverse @ z[known] / np.trace(inverse @ covariance[block]))
    assert Norm(shape, covariance).scores(z[None], known[None]) == pytest.approx([expected])

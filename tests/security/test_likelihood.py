"""The few AC solutions behind a likelihood, against solving every outcome by a sweep."""

from dataclasses import replace

import numpy as np
import pytest

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.forecasts.learned.history import History, LearnerSettings, Plants, Predictors
from gridwatch.forecasts.learned.learner import Learner
from gridwatch.security.likelihood import likelihood_of
from gridwatch.security.step import Case
from tests.support.errors import weather
from tests.support.networks import branch, bus, generator, network, tables

INPUTS = (Input("a", ("2",), (1,)), Input("b", ("3",), (1,)))
LOAD, LINE, RATING = 0.9 + 0.1j, 0.02 + 0.02j, 0.5
BUSES = [bus(1, 3), bus(2, p=LOAD.real, q=LOAD.imag), bus(3)]
LINES = [branch(1, 2, LINE.real, LINE.imag, rating=RATING), branch(2, 3, LINE.real, LINE.imag)]


def case_at(forecast, error=0.2, swing=np.nan):
    """A plant whose forecast is NaN is not learned, and has the range 0 to 1 MW."""
    level = np.full((900, 2), 0.5)
    actual = (level + error * weather(np.random.default_rng(0), 900, 2, memory=0.3)).clip(0, 2)
    learner = Learner(
        Plants(np.zeros(2), np.full(2, 2.0), np.zeros(2, bool)), 3600, LearnerSettings(0.95, 1e7, 0)
    )
    learner.remember(
        History.of(3600 * np.arange(900), Predictors.plain(level), actual, np.full((2, 900, 2), swing))
    )
    sets = learner.predict(Predictors.plain(np.array([forecast]))).filled(np.zeros(2), np.ones(2))
    injections = Injections(INPUTS, np.nan_to_num(forecast, nan=0.5), sets.region(0))
    grid = network(tables(BUSES, [generator(1)], LINES))
    return Case(grid, injections, None, outcomes=sets.outcomes(0))


def stated(case):
    return likelihood_of(case, bound_case(case.network, case.injections), Options())


def overloaded(plants):
    """By a sweep that shares nothing with the solver."""
    power, voltage = plants - np.array([LOAD, 0]), np.ones(2, complex)
    for _ in range(20):
        current = np.conj(power / voltage)[::-1].cumsum()[::-1]
        voltage = 1 + LINE * current.cumsum()
    return abs(current[0]) * max(1, abs(voltage[0])) > RATING


@pytest.mark.parametrize("forecast", [(0.3, 0.3), (0.45, 0.45), (0.6, 0.6), (0.8, 0.8)])
def test_a_flow_that_may_break_its_rating_in_either_direction(forecast):
    case = case_at(forecast)
    share = np.mean([overloaded(plants) for plants in case.outcomes.draw().middle])
    found = stated(case)
    assert share > 0.08 and found.of_any == pytest.approx(share, abs=0.02)
    assert found.of("loading_ratio", "1", "high") == found.of_any > found.of("vm_pu", "3", "high")


def test_swings_within_the_step_count():
    calm, gusty = (stated(case_at((0.6, 0.6), 0.03, swing)).of_any for swing in (0.0, 0.15))
    assert calm < 0.02 and gusty > 0.8


def test_an_asset_without_history_is_spread_over_its_range():
    expected = np.mean([overloaded(np.array([0.7, other])) for other in np.linspace(0, 1, 100)])
    assert stated(case_at((0.7, np.nan), 0.01)).of_any == pytest.approx(expected, abs=0.03)


def test_a_step_far_from_its_limits_needs_no_power_flow(monkeypatch):
    case = case_at((0.45, 0.45), 0.005)
    bounds = bound_case(case.network, case.injections)
    monkeypatch.setattr(Problem, "solve", lambda *_: pytest.fail("solved"))
    assert 0 < likelihood_of(case, bounds, Options()).of_any < 0.01
    assert likelihood_of(replace(case, outcomes=None), bounds, Options()) is None

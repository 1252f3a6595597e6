"""The intersection of lines, and the tail of K."""

from dataclasses import replace

import numpy as np
import pytest

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.bounds.proof import intersection
from gridwatch.bounds.proof.enclosure import Expansion
from gridwatch.bounds.proof.general_form import GeneralForm
from tests.support import papers
from tests.support.draws import draw, draw_near_limits, escapes, solutions
from tests.support.hard_proofs import forced
from tests.support.regulated import random_grid

PLAIN = Options(witnesses=False)


def test_no_solution_leaves_an_intersection_and_it_is_narrower():
    ratios = []
    for seed in range(30):
        rng, grid, injections, options = draw_near_limits(seed)
        with forced(intersection=True, tail=seed % 4 == 0):
            found = bound_case(grid, injections, options)
        assert found.proven and not escapes(found, solutions(rng, grid, injections, options)), seed
        plain, vm = bound_case(grid, injections, options), found.catalogue.spans["vm_pu"]
        ratios.append(np.sum((found.upper - found.lower)[vm]) / np.sum((plain.upper - plain.lower)[vm]))
    assert np.median(ratios) < 0.9


def test_no_resting_state_leaves_it_either():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        grid = random_grid(rng, meshed=True)
        with forced(intersection=True, tail=seed % 2):
            found = bound_case(grid.network(), grid.injections, PLAIN)
        states = np.array([rest[0] for _ in range(4) if (rest := grid.random_rest(rng))])
        assert found.proven and np.all((found.lower - 1e-7 <= states) & (states <= found.upper + 1e-7)), seed


def test_an_intersection_that_narrows_the_generators_too_far_is_caught(monkeypatch):
    whole = intersection.narrow

    def too_far(*arguments):
        whole(*arguments)
        arguments[-1][:] += 0.05 * np.ptp(arguments[-1], axis=0) * [[1], [-1]]

    def caught(seed):
        rng, grid, injections, options = draw_near_limits(seed)
        with forced(intersection=True):
            found = bound_case(grid, injections, options)
        return found.proven and escapes(found, solutions(rng, grid, injections, options))

    monkeypatch.setattr(intersection, "narrow", too_far)
    assert any(caught(seed) for seed in range(10))


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("with_controls", [False, True])
def test_the_tail_holds_the_exact_effect_in_every_row(with_controls):
    tails = 0
    for seed in range(20):
        rng, grid, injections, options = draw(seed, meshed=True, regulated=True)
        if with_controls:
            controlled = random_grid(rng, meshed=True)
            grid, injections = controlled.network(), controlled.injections
        problem = Problem(grid, injections, replace(options, witnesses=False))
        if problem.nominal is None:
            continue
        expansion = Expansion(problem.nominal, problem.placement, injections.region)
        given, at = (expansion.linear, problem.nominal.readout.flows), expansion.linear.layout
        exact = GeneralForm(*given)
        with forced(tail=True):
            with_tail = GeneralForm(*given)
        tails += with_tail.has_tail and not exact.has_tail
        for size in (1, 1.5, 0.1):
            remainders = np.sort(
                size * rng.normal(size=(2, at.remainders.stop - at.remainders.start)) ** 5, 0
            )
            for method in ("tracked", "coordinates"):
                inner, outer = (getattr(form, method)(remainders) for form in (exact, with_tail))
                slack = 1e-6 * np.abs(inner).max(axis=0) + 1e-7
                assert np.all((outer[0] <= inner[0] + slack) & (outer[1] >= inner[1] - slack)), seed
            if size == 1 and not with_controls:
                assert np.all(np.ptp(outer, axis=0)[at.nu] <= 1.1 * np.ptp(inner, axis=0)[at.nu] + 1e-9)
    assert tails >= 10


def test_case300_is_proven_whole_with_every_load_uncertain():
    grid, options = papers.case("case300"), Options(balance="generators", witnesses=False, p_limits=False)
    injections = papers.uncertain_loads(grid, 0.02)
    found, problem = bound_case(grid, injections, options), Problem(grid, injections, options)
    widest = np.argsort((found.lower - found.upper)[found.catalogue.spans["vm_pu"]])[:40:4]
    rows = problem.nominal.slopes(widest)
    attained = np.array(
        [problem.measure(problem.solve(injections.region.extreme(row))) for row in (*rows, *-rows)]
    )
    assert found.proven and not escapes(found, attained)
    assert np.median((found.upper - found.lower)[widest] / np.ptp(attained[:, widest], axis=0)) < 1.5

"""Generators that balance the grid stay within their active limits."""

import json

import numpy as np
import pytest

import gridwatch
from gridwatch.bounds.case import bound_case
from gridwatch.bounds.options import METHODS, Options
from gridwatch.cli.main import main
from gridwatch.powerflow.devices.active_limit import ActiveLimit
from tests.support.laws import NO_CONTROLS, bounds_and_truth, escapes, grid_points, true_state, width_ratio
from tests.support.monitor import Room
from tests.support.networks import branch, bus, case_text, generator, network, plants, random_case, tables


def unit(at, p, least, most, **more):
    return [*generator(at, p, **more)[:8], most, least]


def mill(most=1.0, source=1):
    """A mill of 4 MW with a turbine of its own, behind a cable of 4.6 MVA."""
    return tables(
        [bus(1, 3), bus(2, 2, p=4, q=0.2)],
        [unit(1, 3.2, -10, 10, running=source), unit(2, 0.8, 0, most)],
        [branch(1, 2, 0.001, 0.004, rating=4.6)],
    )


def draw(seed):
    """Units with little room, or none on one side, or a limit that their schedule passes."""
    rng = np.random.default_rng(seed)
    case = random_case(rng, meshed=seed % 2, regulated=True)
    size = len(case["bus"])
    case["gen"].append(generator(size + 1, 0.1))
    case["bus"].append(bus(size + 1))
    case["branch"].append(branch(size, size + 1, 0.01, 0.02))
    scale = sum(row[2] for row in case["bus"]) / sum(row[1] for row in case["gen"])
    for row in case["gen"]:
        row[1] *= scale
        row[8:10] = row[1] + rng.choice([-0.01, 0, 0.02, 0.05, 0.3]), row[1] - rng.choice([-0.01, 0.03, 0.3])
    case["gen"][0][8:10] = case["gen"][0][1] + np.array([1, -1]) * rng.choice([0.15, 1, 1, 9999])
    shares = rng.uniform(0.1, 1, len(case["gen"]))
    options = Options(balance={str(k + 1): share for k, share in enumerate(shares)}, witnesses=False)
    return case, plants(*((at, 0, -0.12, 0.12) for at in (2, size))), options, shares


def test_the_proof_holds_the_true_solutions_and_fails_where_there_are_none():
    ratios, exhausted = [], 0
    for seed in range(24):
        case, injections, options, shares = draw(seed)
        corners = grid_points(injections, 2)
        if any(true_state(case, NO_CONTROLS, injections.inputs, at, shares) is None for at in corners):
            found = bound_case(network(case), injections, options)
            assert not found.proven and found.unsolvable and "are all at their" in found.reason, seed
            exhausted += 1
            continue
        found = bounds_and_truth(case, NO_CONTROLS, injections, options, shares)
        assert not escapes(*found), seed
        ratios.append(width_ratio(*found))
    assert exhausted and len(ratios) > 15 and np.median(ratios) < 1.25


def test_solutions_escape_without_the_remainder(monkeypatch):
    monkeypatch.setattr(ActiveLimit, "paths", lambda *_: ())
    options = Options(balance={"1": 1, "2": 1}, witnesses=False)
    assert escapes(*bounds_and_truth(mill(), NO_CONTROLS, plants((2, 0, -1, 1)), options, np.ones(2)))


def test_the_cable_carries_what_the_turbine_cannot():
    load, shares = plants((2, -1, -2, 0)), {"1": 0.5, "2": 0.5}
    result = gridwatch.bound(network(mill()), load, balance=shares)
    assert result.verdict == "at_risk" and result.guarantee == "proven"
    assert result.quantity("p_gen_mw", "2").upper == pytest.approx(1)
    assert gridwatch.bound(network(mill(most=3)), load, balance=shares).verdict == "safe"
    assert gridwatch.bound(network(mill()), load, balance=shares, p_limits=False).verdict == "safe"


def test_a_turbine_cannot_stand_in_for_the_grid():
    result = gridwatch.bound(network(mill(source=0)))
    assert result.verdict == "unknown"
    assert "source is lost, generator 2" in result.reason and "3 MW is lacking" in result.reason
    assert [(lack.bus, lack.p_mw) for lack in result.shortfalls] == [("2", pytest.approx(3))]
    assert gridwatch.bound(network(mill(most=5, source=0))).verdict == "safe"


@pytest.mark.parametrize("method", METHODS)
def test_no_method_is_safe_where_part_of_the_set_runs_out(method):
    grid = network(mill(most=5, source=0))
    verdicts = [
        gridwatch.bound(grid, plants((2, 0, *ends)), method, samples=200)
        for ends in ((-0.5, 3), (-1.5, 0), (0, 4.5))
    ]
    assert [result.verdict for result in verdicts] == ["safe", "unknown", "unknown"]
    assert "at its maximum" in verdicts[1].reason and "at its minimum" in verdicts[2].reason


def test_the_reference_bus_has_no_limit_unless_it_has_a_share():
    case = mill()
    case["gen"][0][8] = 3.3
    assert gridwatch.bound(network(case), plants((2, 0, -1, 0))).verdict == "safe"
    assert gridwatch.bound(network(case), plants((2, 0, -1, 0)), balance="generators").verdict == "unknown"


def test_a_plant_that_follows_a_forecast_has_nothing_to_add():
    solar = {"name": "solar", "generator": 2, "kind": "solar"}
    watched = room(mill(most=5), asset=[solar])
    watched.forecast((1, 0.9, 1.1), asset="solar")
    assert watched.cycle().verdict == "safe"
    watched.telemetry("generator/1", running=False)
    assert watched.cycle().verdict == "unknown"


def test_each_island_has_limits_of_its_own():
    case = mill()
    case["bus"] += [bus(3, 3), bus(4, 2, p=1)]
    case["gen"] += [unit(3, 0.5, -np.inf, np.inf), unit(4, 0.5, 0.4, 1e10)]
    case["branch"].append(branch(3, 4, 0, 0.004))
    result = gridwatch.bound(network(case), plants((2, 0, -1.2, 0), (4, 0, -2, 2)), balance="generators")
    ranges = [(q.lower, q.upper) for q in (result.quantity("p_gen_mw", at) for at in "234")]
    assert result.guarantee == "proven"
    np.testing.assert_allclose(ranges, [(0.8, 1), (-1.4, 1.5), (0.4, 1.5)], atol=0.01)


def test_the_flag_lets_generators_pass_their_limits(tmp_path, capsys):
    (path := tmp_path / "mill.m").write_text(case_text(mill(source=0)))
    assert main(["bound", str(path)]) != 0 and "source is lost" in capsys.readouterr().out
    assert main(["bound", str(path), "--no-p-limits", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["verdict"] == "safe"


def room(case, **grid):
    return Room(network_object=network(case), vm_max_pu=None, look_ahead="0s", **grid)


@pytest.mark.parametrize(("most", "verdict"), [(1, "unknown"), (5, "safe")])
def test_the_monitor_sees_the_supply_lost(most, verdict):
    watched = room(mill(most), asset=[])
    assert watched.cycle().verdict == "safe"
    watched.telemetry("generator/1", running=False)
    assert watched.cycle().verdict == verdict
    assert ("no-solution" in watched.active()) == (verdict != "safe")


@pytest.mark.parametrize(("most", "p_limits", "safe"), [(1, True, False), (3, True, True), (1, False, True)])
def test_the_monitor_sees_the_cable_overloaded(most, p_limits, safe):
    kiln = {"name": "kiln", "bus": 2, "kind": "load", "capacity_mw": 3}
    watched = room(mill(most), asset=[kiln], balance="generators", shares={"1": 1, "2": 1}, p_limits=p_limits)
    watched.forecast((2, 1.9, 2.1), asset="kiln")
    assert watched.cycle().verdict == ("safe" if safe else "violated")

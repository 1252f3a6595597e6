"""Assets on a network."""

import pickle

import numpy as np
import pytest

from gridwatch.bounds.injections import Injections
from gridwatch.errors import InputError
from gridwatch.formats.load import load_network
from gridwatch.grid.model import load_model
from gridwatch.security.assess import assess_network
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.ellipsoid import Ellipsoid
from gridwatch.sets.product import side_by_side
from tests.support.monitor import EXAMPLES, PV, configuration

MESH = {"network": "networks/transmission.m", "vm_max_pu": None}


def model_of(**grid):
    return load_model(configuration(**grid).grids[0])


def solved(model, *values):
    point = np.array(values, float)
    return assess_network(model.network, model.injections(point, point, point), model.options)


@pytest.mark.parametrize(
    ("network", "asset", "value"),
    [
        ("transmission", {"generator": 4, "kind": "wind"}, 95),
        ("transmission", {"generator": 2, "kind": "other"}, 120),
        ("transmission", {"area": 2, "kind": "load"}, 340),
        ("transmission", {"loads": [5], "kind": "load"}, 140),
        ("feeder", {"feeder": 2, "kind": "load"}, 2.1),
    ],
)
def test_an_asset_at_the_value_that_it_took_over_leaves_the_voltages_as_they_were(network, asset, value):
    model = model_of(network=f"networks/{network}.m", asset=[{"name": "a", **asset}])
    plain = assess_network(load_network(EXAMPLES / f"networks/{network}.m"), Injections.none())
    span = plain.catalogue.spans["vm_pu"]
    assert model.assets[0].usual == pytest.approx(value)
    np.testing.assert_allclose(solved(model, value).nominal[span], plain.nominal[span], atol=1e-8)
    slack = [solved(model, x).quantity("p_gen_mw", "1").nominal for x in (value, value + 1)]
    assert slack[1] - slack[0] == pytest.approx(1 if asset["kind"] == "load" else -1, abs=0.06)


def test_load_error_moves_only_the_loads_that_no_asset_describes():
    model = model_of(load_error=0.1, asset=[{"name": "town", "feeder": 2, "kind": "load"}])
    assert [item.name for item in model.inputs] == ["town", "load 15", "load 16", "load 17", "load 18"]
    flow = solved(model, 2.1).quantity("p_from_mw", "5")
    assert (flow.lower, flow.upper) == pytest.approx((0.36, 0.44), abs=0.003)


def test_reactive_power_may_be_uncertain_by_itself():
    flow = solved(model_of(asset=[PV | {"q_error_mvar": 0.2}]), 0.0).quantity("q_from_mvar", "8")
    assert (flow.lower, flow.upper) == pytest.approx((-0.19, 0.21), abs=0.003)


def test_configured_limits_replace_the_files():
    model = model_of(bus=[{"id": 18, "vm_max_pu": 1.07}], branch=[{"id": 8, "rating_mva": 0.5}])
    result = solved(pickle.loads(pickle.dumps(model)), 1.05)
    assert [result.quantity("vm_pu", bus).limit_high for bus in ("17", "18")] == [1.04, 1.07]
    assert result.quantity("loading_ratio", "8").nominal == pytest.approx(2.0, abs=0.01)


def test_configured_shares_divide_the_imbalance():
    wind = [{"name": "w", "generator": 4, "kind": "wind"}]
    model = model_of(**MESH, asset=wind, balance="generators", shares={"2": 3, "3": 1})
    before, after = solved(model, 95), solved(model, 135)
    moves = [
        after.quantity("p_gen_mw", bus).nominal - before.quantity("p_gen_mw", bus).nominal for bus in "126"
    ]
    assert moves[0] == pytest.approx(0, abs=1e-5) and moves[1] == pytest.approx(3 * moves[2], rel=1e-5)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"asset": [PV | {"bus": 180}]}, "asset 'pv_18': the network has no bus '180' .did you mean '18'"),
        ({"asset": [{"name": "a", "generator": 1, "kind": "other"}]}, "balances the network"),
        (
            {"asset": [{"name": n, "loads": [3], "kind": "load"} for n in "ab"]},
            "already taken over by asset 'a'",
        ),
        ({"asset": [{"name": "a", "area": 9, "kind": "load"}]}, "area '9' has no load"),
        ({"asset": [{"name": "a", "feeder": 9, "kind": "load"}]}, "through branch '9' alone"),
        ({"vm_max_pu": 0.93}, "bus '2': the lower voltage limit"),
        ({"balance": "generators", "shares": {"7": 1}}, "shares: the network has no generator '7'"),
    ],
)
def test_a_configuration_that_does_not_fit_its_network_is_refused(grid, message):
    with pytest.raises(InputError, match=message):
        model_of(**grid)


def test_a_product_of_sets_holds_its_samples_and_its_halves_hold_them_all():
    rng = np.random.default_rng(0)
    ellipsoid = Ellipsoid(np.array([1.0, 2.0]), rng.normal(size=(2, 2)))
    both = side_by_side(ellipsoid, Zonotope(np.array([5.0]), np.array([0.5])))
    rows, points = rng.normal(size=(6, 3)), both.sample(rng, 200)
    below, above = both.spread(rows)
    reached = (points - both.centre) @ rows.T
    assert (below <= reached).all() and (reached <= above).all()
    assert [row @ (both.extreme(row) - both.centre) for row in rows] == pytest.approx(above)
    for axis in np.eye(3):
        ones = np.ones(3)
        halves = [
            both.within(both.outline().slice(*ends)) for ends in ((-ones, ones - axis), (axis - ones, ones))
        ]
        assert all(sum(half.contains(point) for half in halves) == 1 for point in points)

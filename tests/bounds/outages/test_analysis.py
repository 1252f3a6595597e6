from dataclasses import replace

import numpy as np
import pytest

from gridwatch.bounds.case import bound_case
from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.options import Options
from gridwatch.bounds.outages.analysis import ContingencyAnalysis
from gridwatch.errors import InputError
from gridwatch.network.contingency import Contingency, Criterion
from gridwatch.security.assess import assess_network
from gridwatch.sets.convex import Zonotope
from tests.support.networks import branch, bus, generator, network, plants, tables

WIND = plants((3, 0.1, 0, 0.2))


def ring(rating=2.0, load=0.5):
    """The reference's plant on a transformer, 1; a ring of three with a plant; and a spur, 5."""
    buses = [bus(1, 3), bus(2), bus(3, p=load, q=0.1), bus(4, 2, p=0.2), bus(5, p=0.05)]
    pairs = (1, 2), (2, 3), (3, 4), (4, 2), (3, 5)
    units = [generator(1, p=0.4), generator(4, p=0.3, q_min=-2, q_max=2)]
    return tables(buses, units, [branch(*pair, 0.005, 0.05, rating=rating) for pair in pairs])


def after(case, injections=WIND, criterion=None, **options):
    result = assess_network(network(case), injections, Options(criterion=criterion or Criterion(), **options))
    return result, {each.contingency.name: each for each in result.contingencies}


def test_a_spur_loses_its_load_and_the_rest_is_safe():
    result, outages = after(ring())
    spur = outages["out_5"]
    assert (spur.loss.buses, spur.loss.load_mw, spur.loss.spur) == (("5",), 0.05, True)
    assert (result.verdict, result.guarantee, outages["out_2"].loss) == ("safe", "proven", None)


@pytest.mark.parametrize(("load_at_the_source", "spur"), [(1, False), (8, True)])
def test_a_part_with_a_loop_is_a_spur_only_if_it_is_small(load_at_the_source, spur):
    case = ring()
    case["bus"][0][2] = load_at_the_source
    assert after(case)[1]["out_1"].loss.spur == spur


def test_a_grid_that_loses_its_only_source_says_that_this_is_no_spur():
    loss = after(ring())[1]["out_1"].loss
    assert loss.load_mw == pytest.approx(0.75) and not loss.spur


def test_generators_that_share_the_imbalance_carry_on_without_the_reference_within_their_limits():
    case = ring()
    outage = after(case, balance="generators")[1]["out_1"]
    assert (outage.loss.buses, outage.loss.load_mw, outage.case.verdict) == (("1",), 0, "safe")
    case["gen"][1][8] = 0.7  # the load less the wind can be 0.75
    assert after(case, balance="generators")[1]["out_1"].case.verdict == "unknown"


def test_the_emergency_rating_is_rate_b_times_the_factor():
    case = ring(rating=0.8)
    plain = after(case)[1]["out_2"].extreme("loading_ratio", "high")
    for row in case["branch"]:
        row[6] = 1.0
    eased = after(case, criterion=Criterion(emergency_factor=1.25))[1]["out_2"]
    assert eased.extreme("loading_ratio", "high") == pytest.approx(plain * 0.8 / 1.25, rel=1e-6)


def test_the_whole_is_as_bad_as_its_worst_outage_and_says_which():
    result, outages = after(ring(rating=0.52))
    assert (result.base.verdict, result.verdict) == ("safe", "at_risk")
    assert "after the outage out_" in result.reason
    assert outages["out_2"].case.quantity("loading_ratio", "3").witness.p_mw == {"plant_3": 0}


def test_voltage_limits_can_be_set_apart():
    result, _ = after(ring(), criterion=Criterion(vm_min=0.993))
    assert (result.base.verdict, result.verdict) == ("safe", "violated")


def test_a_lost_generator_takes_its_input_with_it():
    item = Input("park", ("4",), (1,), generators=("2",))
    injections = Injections((item,), np.array([0.5]), Zonotope.box(np.array([0.0]), np.array([1.0])))
    case = after(ring(), injections, Criterion((Contingency("park", (), ("2",)),)))[1]["park"].case
    source = case.quantity("loading_ratio", "1")
    assert source.lower == pytest.approx(source.upper) and source.lower > 0.75 / 2


def test_an_outage_with_no_solution_or_no_proof_is_never_safe():
    case = ring(rating=0, load=6)
    for row in case["bus"]:
        row[11:13] = 2, 0.1
    case["gen"][1][3:5] = 99, -99
    case["branch"][1][3], case["branch"][2][3] = 0.01, 0.2
    result, outages = after(case)
    assert (result.base.verdict, outages["out_2"].case.verdict) == ("safe", "unknown")
    assert "no solution" in outages["out_2"].case.reason
    result, _ = after(ring(), method="linear")
    assert (result.base.verdict, result.verdict) == ("safe", "undecided")


def test_outages_that_the_deadline_leaves_out_say_so():
    grid, options = network(ring()), Options(criterion=Criterion())
    analysis = ContingencyAnalysis(grid, WIND, options, bound_case(grid, WIND, options))
    found = list(analysis.bound(analysis.contingencies, lambda: True))
    assert len(found) == 5 and all(each.bounds.out_of_time and not each.bounds.proven for each in found)


def test_an_input_without_a_forecast_makes_no_outage_violated():
    unknown = replace(plants((3, 0, 0, 0.4)), unforecast={0: True})
    assert after(ring(rating=0.52), unknown, witnesses=False)[0].verdict == "at_risk"


@pytest.mark.parametrize(
    "limits", [{"emergency_factor": 0}, {"vm_min": float("nan")}, {"vm_min": 1, "vm_max": 0.9}]
)
def test_senseless_emergency_limits_are_refused(limits):
    with pytest.raises(InputError, match="the emergency"):
        Criterion(**limits)

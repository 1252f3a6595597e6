import numpy as np
import pytest

from gridwatch import load_network
from gridwatch.network.feeders import feeders_of
from tests.support.data import ROOT, matpower_case
from tests.support.networks import network, random_case

NETWORKS = ROOT / "config" / "networks"


def buses_by_name(grid):
    found, buses = feeders_of(grid), {}
    for bus, at in zip(grid.buses.ids, found.of_bus, strict=True):
        buses.setdefault(found.all[at].name, []).append(bus)
    return buses


def test_a_substation_has_a_feeder_for_each_line_that_leaves_it():
    grid = load_network(NETWORKS / "feeder.m")
    assert buses_by_name(grid) == {
        "substation at bus 2": ["1", "2"],
        "feeder 2-3": ["3", "4", "5"],
        "feeder 2-15": ["15", "16", "17", "18"],
    }
    found = feeders_of(grid)
    assert [found.all[at].name for at in found.of_branch[:2]] == ["substation at bus 2", "feeder 2-3"]
    assert {each.substation for each in found.all if each.kind == "feeder"} == {"substation-2"}


def test_a_bus_follows_the_switches_and_keeps_a_feeder_without_supply():
    grid = load_network(NETWORKS / "feeder.m")
    names, ids = grid.branches.names, grid.branches.ids
    (tie,) = np.flatnonzero(~grid.branches.closed)
    cut = grid.with_branch(ids[names.index("16-17")], closed=False)
    assert "17" in buses_by_name(cut)["feeder 2-15"]
    assert buses_by_name(cut.with_branch(ids[tie], closed=True))["feeder 2-15"] == ["15", "16"]


def test_the_phases_of_a_bus_are_on_one_feeder():
    grid = load_network(NETWORKS / "orchard.dss")
    found = feeders_of(grid)
    assert [each.name for each in found.all] == ["substation at bus head", "feeder line.head_mill"]
    assert (found.of_bus == found.of_bus[grid.wiring.site]).all()


def test_a_meshed_grid_goes_by_its_areas_or_is_cut_into_some():
    assert set(buses_by_name(load_network(NETWORKS / "transmission.m"))) == {"area 1", "area 2"}
    assert set(buses_by_name(load_network(matpower_case("case14")))) == {"the meshed grid"}
    large = load_network(matpower_case("case1354pegase"))
    areas = buses_by_name(large)
    assert len(areas) == 14 and max(map(len, areas.values())) < 300
    hub = large.buses.position(next(iter(areas)).split()[-1])
    assert (
        buses_by_name(large.with_branch(str(np.argmax(large.branches.from_bus == hub) + 1), closed=False))
        == areas
    )


@pytest.mark.parametrize("seed", range(30))
def test_every_element_has_a_place_and_no_closed_branch_joins_two_feeders(seed):
    rng = np.random.default_rng(seed)
    grid = network(random_case(rng, meshed=seed % 2, regulated=False))
    found, branches = feeders_of(grid), grid.branches
    assert set(found.of_bus) == set(range(len(found.all)))
    assert len({each.id for each in found.all}) == len({each.name for each in found.all}) == len(found.all)
    for start, end, own in zip(
        found.of_bus[branches.from_bus], found.of_bus[branches.to_bus], found.of_branch, strict=True
    ):
        assert own in (start, end)
        assert start == end or {found.all[start].kind, found.all[end].kind} != {"feeder"}

import csv

from tests.support.data import matpower_case, reference_data
from tests.support.monitor import PV, SAFE, Room

BIG_PV = PV | {"capacity_mw": 6.0}


def test_one_plant_that_breaks_many_limits_gives_one_notification_which_names_the_worst():
    room = Room(asset=[BIG_PV])
    room.forecast((0.5, 0.2, 1.5))
    room.cycle()
    room.forecast((0.5, 0.2, 5.5))
    room.cycle()
    (group,) = room.monitor.groups()
    assert {"bus-15-overvoltage", "bus-18-overvoltage", "branch-8-overload"} < set(group.members)
    (notification,) = room.notifications
    assert notification.worst.element == "18" and "for one cause" in notification.message
    assert len(room.monitor.acknowledge(group.id, room.now)) == len(group.members)


def test_two_causes_give_two_notifications():
    room = Room(asset=[PV, {"name": "works", "bus": 5, "kind": "load", "capacity_mw": 6.0}])
    room.forecast((0.6, 0.4, 1.2))
    room.forecast((0.1, 0.0, 5.0), asset="works")
    room.cycle()
    assert sorted(group.worst.condition for group in room.notifications) == ["overload", "overvoltage"]


def test_a_breach_with_no_uncertainty_is_grouped_by_its_place():
    room = Room(asset=[BIG_PV])
    room.forecast(SAFE)
    room.telemetry("asset/pv_18", p_mw=3.0)
    room.cycle()
    assert len(room.active()) > 2 and len(room.notifications) == 1


def test_one_cause_on_the_123_bus_feeder_gives_one_notification():
    with reference_data("reference/ieee123_seventy_plants/injections.csv").open() as file:
        plants = list(csv.DictReader(file))
    assets = [
        {"name": p["name"], "bus": p["bus"], "kind": "solar", "capacity_mw": float(p["p_max_mw"])}
        for p in plants
    ]
    network = str(reference_data("data/feeders/ieee123_balanced.m"))
    room = Room(network=network, asset=assets, vm_min_pu=0.9, vm_max_pu=1.05)
    for plant in plants:
        room.forecast([float(plant[key]) for key in ("p_mw", "p_min_mw", "p_max_mw")], asset=plant["name"])
    room.cycle()
    room.cycle()
    (notification,) = room.notifications
    assert len(notification.members) == len(room.active()) > 5
    assert notification.worst.worst == max(alarm.worst for alarm in room.monitor.alarms())


def test_small_plants_do_not_split_a_breach_that_they_did_not_cause():
    buses = (4, 5, 16, 18)
    room = Room(vm_min_pu=1.02, asset=[PV | {"name": f"pv_{bus}", "bus": bus} for bus in buses])
    for bus in buses:
        room.forecast((0.001, 0.0, 0.002), asset=f"pv_{bus}")
    room.cycle()
    assert len(room.active()) > 4 and len(room.notifications) == 1


def test_the_fringe_of_a_wide_sag_belongs_to_it():
    network = str(matpower_case("case1197"))
    room = Room(network=network, asset=[], vm_max_pu=None, load_error=0.1, look_ahead="0s")
    room.cycle()
    assert {alarm.verdict for alarm in room.monitor.alarms()} >= {"violated", "at_risk"}
    (notification,) = room.notifications
    assert len(notification.members) > 300

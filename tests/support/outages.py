"""A small grid with one line that is too weak once any of its neighbours is lost."""

from tests.support.networks import branch, bus, generator, tables

WIND = {"name": "wind", "bus": 2, "kind": "wind", "capacity_mw": 8}
WEAK = "branch-1-overload-after-outage"
# Branch 1 reaches its rating with 5 MW of wind, and with 4 MW after an outage.
CALM, RISKY_AFTER, BROKEN_AFTER, RISKY_ANYWAY = (2, 1, 3), (3, 2, 4.6), (4.4, 4.2, 4.6), (4.4, 4.2, 5.6)


def corridor(spur_mw=0.2, backup_x=0.02):
    """Branches 1 to 5 join bus 2 to the source, 6 is a spur to bus 3, and 8 backs up 7 to bus 4.

    With a `backup_x` of 2, the grid has no solution without branch 7.
    """
    return tables(
        [bus(1, 3), bus(2), bus(3, p=spur_mw), bus(4, p=1.0)],
        [[*generator(1)[:9], -999]],
        [
            *(branch(1, 2, 0.001, 0.02, rating=rating) for rating in (1, 9, 9, 9, 9)),
            branch(1, 3, 0.001, 0.01),
            branch(1, 4, 0.001, 0.02),
            branch(1, 4, 0.001, backup_x),
        ],
    )


CORRIDOR = """
[[grid]]
name = "corridor"
network = "corridor.m"
contingencies = "list.csv"
[[grid.asset]]
name = "wind"
bus = 2
kind = "wind"
capacity_mw = 8
"""

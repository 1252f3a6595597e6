"""A street with a rooftop plant and a load at each of four buses."""

from dataclasses import replace

import numpy as np

import gridwatch
from gridwatch.grid.model import build_model
from tests.support.monitor import configuration
from tests.support.networks import branch, bus, generator, network, tables

CAPACITIES = np.array([1.0, 0.5, 0.7, 0.8])
ROOFS = {"name": "roofs", "kind": "solar", "generators": [2, 3, 4, 5], "member_error": 0.2}
DEMAND = {"name": "demand", "kind": "load", "pick": {}, "member_error": 0.5}


def street_network(outputs=(0, 0, 0, 0), loads=(0.1,) * 4):
    found = network(
        tables(
            [bus(1, 3), *(bus(number, p=p, q=0.3 * p) for number, p in enumerate(loads, 2))],
            [generator(1), *(generator(number, p) for number, p in enumerate(outputs, 2))],
            [branch(first, first + 1, 0.017, 0.015) for first in range(1, 5)],
        )
    )
    plants = found.generators.changed([1, 2, 3, 4], p_max=CAPACITIES)
    names = ("source", *(f"Roof {letter}" for letter in "abcd"))
    return replace(found, generators=replace(plants, names=names, kind=("other",) + ("solar",) * 4))


def street(*assets):
    return build_model(configuration(asset=list(assets), vm_max_pu=None).grids[0], street_network())


def replayed(members):
    """The voltages of a network that is written afresh with these values."""
    result = gridwatch.bound(street_network(members["roofs"].values(), members["demand"].values()))
    return result.nominal[result.catalogue.spans["vm_pu"]]

"""Generators whose output is not known, as inputs over their whole range."""

from dataclasses import replace

import numpy as np

from gridwatch.bounds.injections import Injections, Input
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.product import side_by_side

Loose = tuple[tuple[str, str], ...]  # each a generator, with "p_mw" or "q_mvar"


def whole_range(network: Network, generator: str, key: str) -> tuple[float, float]:
    """In MW or Mvar. It holds zero, since the unit may stop. An end that is not given is infinite."""
    table, row = network.generators, network.generators.positions[generator]
    low, high = (table.p_min, table.p_max) if key == "p_mw" else (table.q_min, table.q_max)
    return min(float(low[row]), 0.0) * network.base_mva, max(float(high[row]), 0.0) * network.base_mva


def with_loose_generators(network: Network, injections: Injections, loose: Loose) -> Injections:
    """For a case whose network has these powers at zero."""
    table = network.generators

    def extended() -> tuple[Input, ...]:
        buses = (network.buses.ids[table.bus[table.positions[name]]] for name, _ in loose)
        return injections.inputs + tuple(
            Input(
                f"generator {name}",
                (bus,),
                (1j if key == "q_mvar" else 1,),
                key == "q_mvar",
                generators=(name,),
            )
            for (name, key), bus in zip(loose, buses, strict=True)
        )

    box = Zonotope.box(*np.array([whole_range(network, *one) for one in loose]).T)
    return replace(
        injections,
        inputs=derived(network, (injections.inputs, loose), extended),  # one tuple, so one placement
        forecast=np.append(injections.forecast, box.centre),
        region=side_by_side(injections.region, box),
    )

"""Where the injections are that drive a witness."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridwatch.bounds.result import Witness
from gridwatch.wording import amount

_MOST = 3
_LEAST_SHARE = 0.1  # of the strongest one's effect
_MOST_BUSES = 2


@dataclass(frozen=True)
class PlacedDriver:
    texts: list[str]
    buses: list[str]
    consumes: bool


def placed_drivers(witness: Witness, is_near: Callable[[str], bool]) -> list[PlacedDriver]:
    """The strongest first. One that is spread over many buses is shown at its largest ones that are near."""
    scenario = witness.scenario
    inputs = {item.name: item for item in scenario.inputs if item.is_output}
    drivers = [driver for driver in witness.drivers if driver.name in inputs]  # a source's voltage is not
    found = []
    for driver in drivers[:_MOST]:
        if abs(driver.effect) < _LEAST_SHARE * abs(drivers[0].effect):
            break
        item, texts = inputs[driver.name], [f"{driver.name} at {amount(scenario.p_mw[driver.name])} MW"]
        members, weights = scenario.members.get(item.name, {}), np.real(item.weights)
        plants = [members[name] for name in item.generators] if members else []
        sizes = np.abs(plants or weights)
        largest = np.argsort(-sizes, kind="stable").tolist()
        chosen = ([at for at in largest if is_near(item.buses[at])] or largest)[:_MOST_BUSES]
        if len(plants) > 1:
            texts.append(f"{amount(plants[chosen[0]])} MW of it from {item.generators[chosen[0]]}")
        found.append(PlacedDriver(texts, [item.buses[at] for at in chosen], bool(weights.sum() < 0)))
    return found

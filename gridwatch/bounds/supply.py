"""Whether the generators that balance each island have enough to give, and what to say if they do not."""

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.powerflow.catalogue import catalogue_of
from gridwatch.powerflow.devices.active_limit import TOLERANCE, ActiveLimit
from gridwatch.powerflow.model import Model
from gridwatch.powerflow.point import OperatingPoint
from gridwatch.wording import listed


def overdraft_reason(network: Network, point: OperatingPoint) -> str:
    """For a state that is overdrawn."""
    model, overdraft = point.model, point.overdraft * network.base_mva
    island = int(np.abs(overdraft).argmax())
    mw, units = overdraft[island], _sharing(model, island)
    who = listed([network.generators.ids[row] for row in units])
    stands_in = island in model.circuit.island[model.circuit.node_of_bus[model.circuit.stand_ins]]
    if len(units) == 1:
        cause = f"generator {who}, which balances the grid, is at its"
    else:
        cause = f"the generators that share the imbalance ({who}) are all at their"
    cause += f" maximum, and {mw:.4g} MW is lacking" if mw > 0 else f" minimum, with {-mw:.4g} MW too much"
    return f"the source is lost, {cause}" if stands_in else cause


def may_run_out(network: Network, model: Model, lower: Floats, upper: Floats) -> bool:
    """These bounds ask more of some bus's generators than their active limits allow."""
    if (limit := model.devices.active_limit) is None:
        return False
    at, least, most = derived(limit, "allowed", lambda: _allowed_outputs(network, limit))
    return bool(((lower[at] < least) | (upper[at] > most)).any())


def _allowed_outputs(network: Network, limit: ActiveLimit) -> tuple[Ints, Floats, Floats]:
    """For each bus with a limited generator: its place in the catalogue, and its least and most MW."""
    generators, catalogue = network.generators, catalogue_of(network)
    allowed = np.tile(generators.p * generators.running, (2, 1))
    allowed[:, limit.generators] += limit.room + 2 * TOLERANCE * np.array([[-1], [1]])
    limited = np.flatnonzero(np.isin(catalogue.rows["p_gen_mw"], generators.bus[limit.generators]))
    buses = catalogue.rows["p_gen_mw"][limited]
    least, most = np.array([np.bincount(generators.bus, end * network.base_mva)[buses] for end in allowed])
    return catalogue.spans["p_gen_mw"].start + limited, least, most


def stand_in_short_of_q(network: Network, model: Model, lower: Floats, upper: Floats) -> str | None:
    """A bus that stands in for a lost source holds its voltage in the model, whatever that takes."""
    for bus in model.circuit.stand_ins:
        generators, catalogue = network.generators, catalogue_of(network)
        name, units = network.buses.ids[bus], (generators.bus == bus) & generators.running
        least, most = (end[units].sum() * network.base_mva for end in (generators.q_min, generators.q_max))
        at = catalogue.positions.get(("q_gen_mvar", name))
        if at is not None and (lower[at] < least - TOLERANCE or upper[at] > most + TOLERANCE):
            return f"the source is lost, and bus {name}, which stands in for it, may pass its reactive limits"
    return None


def _sharing(model: Model, island: int) -> Ints:
    circuit = model.circuit
    inside = circuit.by_bus(circuit.island, -1)[model.generators.bus] == island
    return np.flatnonzero(inside & (model.generator_participation > 0))

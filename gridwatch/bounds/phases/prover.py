"""The three-phase proof, as the methods `proven` and `linear` ask for it."""

from dataclasses import dataclass

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.phases.conditions import Conditioning, fits
from gridwatch.bounds.phases.problem import PhaseAnchor, PhaseProblem
from gridwatch.bounds.phases.proof import MOST_REMAINDERS, PhaseEnclosure, PhaseExpansion
from gridwatch.powerflow.devices.band import Rests
from gridwatch.powerflow.phases.equations import scaled
from gridwatch.sets.convex import InputSet
from gridwatch.wording import listed


@dataclass(frozen=True, eq=False)
class PhaseBox:
    enclosure: PhaseEnclosure
    box: Floats  # of the readout's coordinates
    rests: Rests | None

    def quantities(self) -> tuple[Floats, Floats]:
        return self.enclosure.expansion.anchor.readout.ranges(self.box)


class PhaseProver:
    def __init__(self, problem: PhaseProblem) -> None:
        self._problem, model = problem, problem.model
        remainders = len(model.demand.ports) + model.size - model.nodes
        self.cost = 10 + remainders // 10
        self.obstacle = None
        if remainders > MOST_REMAINDERS:
            self.obstacle = f"three phases are proven with up to {MOST_REMAINDERS} ports, not {remainders}"

    def prove(self, anchor: PhaseAnchor, region: InputSet) -> PhaseBox | None:
        enclosure = PhaseExpansion(anchor, region).prove(self._problem.out_of_time)
        return self._box(enclosure) if enclosure else None

    def cuts(self, region: InputSet, known: PhaseBox) -> list[tuple[Floats, Floats]]:
        return []

    def narrow(self, anchor: PhaseAnchor, region: InputSet, known: PhaseBox) -> PhaseBox | None:
        """The remainders are discs, which only grow about a corner. So only a smaller region gains."""
        return None if region is known.enclosure.expansion.region else self.prove(anchor, region)

    def estimate(self, anchor: PhaseAnchor, region: InputSet) -> tuple[Floats, Floats, Rests | None]:
        found = self._box(PhaseExpansion(anchor, region).estimate())
        return *found.quantities(), found.rests

    def strain(self, anchor: PhaseAnchor) -> Floats:
        model = self._problem.model
        rows = model.real_rows(scaled(model.demand.across, 1 / anchor.point.volts))
        return np.asarray(np.linalg.norm(anchor.effects_on(rows), axis=0))

    def _box(self, enclosure: PhaseEnclosure) -> PhaseBox:
        expansion, rests = enclosure.expansion, enclosure.rests
        if rests and self._has_ways(enclosure, rests) and fits(enclosure):
            own = Conditioning(enclosure, self._problem.injections.inputs)
            own.at_rest()
            box, rests = own.box[:, : own.coordinates], enclosure.rests_within(own.levels)
        else:
            box = expansion.ranges(expansion.anchor.readout.coordinates(), enclosure.remainders)
        return PhaseBox(enclosure, box, rests)

    def _has_ways(self, enclosure: PhaseEnclosure, rests: Rests) -> bool:
        """Some controller may rest otherwise than anywhere in its band."""
        own, pinned = self._problem.model.controllers, enclosure.expansion.laws.jacobian.pinned
        return bool(np.any(~pinned | own.measured | (rests.rungs[0] == 0) | (rests.rungs[1] == own.tops)))

    def assumptions(self, known: PhaseBox) -> tuple[str, ...]:
        enclosure = known.enclosure
        demand, loads = self._problem.model.demand, self._problem.network.loads
        terms = np.flatnonzero(demand.laws.jumps_within(enclosure.expansion.laws.x_ranges(enclosure.watched)))
        names = dict.fromkeys(
            loads.ids[row] for kind, row in map(demand.owners.__getitem__, terms) if kind == "load"
        )
        note = "its law jumps at a vminpu or vmaxpu that the set can reach, and is taken with the gap filled"
        return (f"{listed(names)}: {note}",) * bool(names)

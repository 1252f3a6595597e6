"""Meters on three phases: what they read, and the bounds of the solutions that agree with them."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gridwatch.arrays import Floats
from gridwatch.bounds.injections import Input
from gridwatch.bounds.phases.conditions import Condition, Conditioning
from gridwatch.bounds.phases.problem import PhaseAnchor
from gridwatch.bounds.phases.prover import PhaseBox
from gridwatch.bounds.readings import AnyReadings, Meters
from gridwatch.powerflow.phases.equations import unit
from gridwatch.powerflow.phases.gauges import Gauges

_ROUNDS = 3


def _phasors(meters: Meters, gauges: Gauges) -> tuple[np.ndarray, np.ndarray]:
    """Of each meter: the phasor that it reads or whose power it reads, and the voltage beside a current."""
    shown, branches = gauges.catalogue.rows["vm_pu"], meters.branches.clip(0)
    voltages = gauges.voltages[shown.searchsorted(meters.buses).clip(max=len(shown) - 1)]
    return np.where(meters.branches < 0, voltages, gauges.currents[branches]), gauges.from_voltages[branches]


class PhaseReadings(AnyReadings):
    anchor: PhaseAnchor

    @cached_property
    def _by_power(self) -> np.ndarray:
        """Each power is the real part of this times V·conj(I). It is 0 for a magnitude."""
        return np.select([self.meters.kinds == "p_from_mw", self.meters.kinds == "q_from_mvar"], [1, -1j], 0)

    @cached_property
    def per_unit(self) -> Floats:
        own, volts = (
            self.anchor.readout.phasors[at] for at in _phasors(self.meters, self.anchor.readout.gauges)
        )
        powers = (self._by_power * volts * own.conj()).real
        return np.asarray(np.where(self._by_power == 0, np.abs(own), powers))

    @cached_property
    def slopes(self) -> Floats:
        readout, part, count = self.anchor.readout, self._by_power, len(self._by_power)
        own, volts = _phasors(self.meters, readout.gauges)
        z = readout.phasors
        weights = np.where(part == 0, unit(z[own]), part * z[volts]).conj(), part * z[own].conj()
        places = np.tile(np.arange(count), 2), np.append(own, volts)
        rows = csr_array((np.concatenate(weights), places), (count, len(z))) @ readout.gauges.phasors
        found = self.anchor.effects_on(self.anchor.point.model.real_part(rows))
        found *= (self.meters.bases / self.meters.errors)[:, None]
        return np.nan_to_num(found, posinf=0, neginf=0)


def agreeing(known: PhaseBox, meters: Meters, inputs: tuple[Input, ...]) -> tuple[Floats, Floats] | None:
    """None proves that no solution of the enclosure agrees."""
    own, readout = Conditioning(known.enclosure, inputs), known.enclosure.expansion.anchor.readout
    own.at_rest()
    phasors, volts = _phasors(meters, readout.gauges)
    ranges = (np.array([meters.values - meters.errors, meters.values + meters.errors]) / meters.bases).T

    def condition(meter: int) -> Condition:
        if meters.kinds[meter] in ("vm_pu", "i_from_ka"):
            return own.of_phasor(phasors[meter], ranges[meter])
        return own.power(
            volts[[meter]], phasors[[meter]], meters.kinds[meter] == "q_from_mvar", ranges[meter]
        )

    for _ in range(_ROUNDS):
        if (box := own.given([condition(meter) for meter in range(len(ranges))])) is None:
            return None
        own.take(box)
    return readout.ranges(own.box[:, : own.coordinates])

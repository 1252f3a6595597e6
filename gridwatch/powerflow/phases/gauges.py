"""The catalogue's quantities on three phases. Each follows from a few *phasors*, linear in the state.

A phasor's *coordinates* about an operating point are its change along and across its value there.
"""

import numpy as np
from scipy.sparse import csr_array, vstack

from gridwatch.arrays import Complexes, Floats, Ints
from gridwatch.network.model import Network
from gridwatch.network.phase_circuit import Sparse, wiring_of
from gridwatch.network.wiring import GROUND
from gridwatch.powerflow.catalogue import catalogue_of
from gridwatch.powerflow.phases.equations import PhaseModel, PhasePoint, scaled, unit
from gridwatch.powerflow.quantities import modulus_range

_THIRD = np.exp(2j * np.pi / 3)


class Gauges:
    """The phasors are the voltages of nodes, of ground and between phases, currents, and two sequences."""

    def __init__(self, network: Network, model: PhaseModel) -> None:
        wiring, branches, circuit = wiring_of(network), network.branches, model.circuit
        self.catalogue = listed = catalogue_of(network)
        shown, count = listed.rows["vm_pu"], len(wiring.node_names)
        ports = np.array([wiring.ports[row][0] for row in shown.tolist()], np.int64).reshape(-1, 2)
        between, rated = ports[:, 1] != GROUND, listed.rows["loading_ratio"]
        # As in OpenDSS, a transformer's loading is that of its first winding.
        lines = np.concatenate(
            [np.zeros(0, bool), *([x.tapped is None] * len(x.branches) for x in wiring.series)]
        )
        far = rated[lines[rated]]
        triples = np.array(
            [wiring.sequences[row] for row in listed.rows["unbalance_ratio"].tolist()], np.int64
        )
        a, b, c = (circuit.across([(node, GROUND) for node in own]) for own in triples.reshape(-1, 3).T)
        parts = [
            circuit.across([(node, GROUND) for node in (*range(count), GROUND)]),
            scaled(circuit.across(ports[between]), 1 / wiring.port_base[shown[between]]),
            circuit.currents[: len(branches)],
            circuit.currents[len(branches) + far],
            (a + _THIRD * b + _THIRD**2 * c) / 3,
            (a + _THIRD**2 * b + _THIRD * c) / 3,
        ]
        self.phasors: Sparse = csr_array(vstack(parts))
        starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        _, pairs, self.currents, far_ends, self.positive, self.negative = map(np.arange, starts, starts[1:])
        self.voltages: Ints = ports[:, 0].copy()
        self.voltages[between] = pairs
        # Angles are counted on from these, so that one near 180° does not jump.
        self.bearings: Complexes = unit(np.asarray(self.phasors @ model.unloaded)[self.voltages])
        self.from_voltages: Ints = circuit.end_nodes[: len(branches)] % (count + 1)
        self.rated: Ints = np.tile(self.currents[rated], (2, 1))
        self.rated[1, lines[rated]] = far_ends
        self.ratings = np.stack([branches.from_rating[rated], branches.to_rating[rated]])
        self.mva = network.base_mva

        live, spans = np.append(circuit.place[:-1] >= 0, True), listed.spans
        self.blank: Floats = np.zeros(len(listed))  # NaN where there is no supply
        for kinds, supplied in (
            (("vm_pu", "va_deg"), live[ports].all(axis=1)),
            (("p_from_mw", "q_from_mvar"), circuit.supplied),
            (("loading_ratio",), circuit.supplied[rated]),
            (("unbalance_ratio",), live[triples.reshape(-1, 3)].all(axis=1)),
        ):
            for kind in kinds:
                self.blank[spans[kind]][~supplied] = np.nan


class PhaseReadout:
    """The quantities at one operating point, and about it."""

    def __init__(self, gauges: Gauges, point: PhasePoint) -> None:
        self.gauges, self._point = gauges, point
        self.phasors: Complexes = gauges.phasors @ point.state
        self._sizes = np.abs(self.phasors)
        self._power = self.phasors[gauges.from_voltages] * self.phasors[gauges.currents].conj() * gauges.mva
        self._loadings = self._sizes[gauges.rated] / gauges.ratings
        with np.errstate(all="ignore"):
            unbalance = self._sizes[gauges.negative] / self._sizes[gauges.positive]
        turned = self.phasors[gauges.voltages] / gauges.bearings
        self._angles = np.degrees(np.angle(gauges.bearings) + np.angle(turned))
        own = self._sizes[gauges.voltages], self._angles, self._power.real, self._power.imag
        self.values: Floats = np.concatenate([*own, self._loadings.max(axis=0), unbalance]) + gauges.blank

    def coordinates(self) -> Sparse:
        """As rows over the unknowns: those along, and then those across."""
        return self._point.model.real_rows(scaled(self.gauges.phasors, unit(self.phasors).conj()))

    def rows(self, positions: Ints) -> Sparse:
        """The first-order change in these quantities, over the unknowns."""
        gauges, z, sizes = self.gauges, self.phasors, self._sizes
        inverse = np.divide(1, z, out=np.zeros_like(z), where=sizes > 0)
        along, worse = unit(z).conj(), self._loadings.argmax(axis=0)
        rated, ratings = (np.choose(worse, each) for each in (gauges.rated, gauges.ratings))
        v, i, plus, minus = gauges.from_voltages, gauges.currents, gauges.positive, gauges.negative
        volts, by_plus = gauges.voltages, np.abs(inverse[plus])
        # Each is the real part of two phasors' changes, weighted.
        terms = [
            (volts, along[volts], volts, 0 * z[volts]),
            (volts, -1j * np.degrees(1) * inverse[volts], volts, 0 * z[volts]),
            (v, z[i].conj() * gauges.mva, i, z[v].conj() * gauges.mva),
            (v, -1j * z[i].conj() * gauges.mva, i, 1j * z[v].conj() * gauges.mva),
            (rated, along[rated] / ratings, rated, 0 * z[rated]),
            (minus, along[minus] * by_plus, plus, -sizes[minus] * by_plus * inverse[plus]),
        ]
        first, by_first, second, by_second = (
            np.concatenate(each)[positions] for each in zip(*terms, strict=True)
        )
        pairs = (np.column_stack(pair).ravel() for pair in ((by_first, by_second), (first, second)))
        weights = csr_array((*pairs, 2 * np.arange(len(positions) + 1)), (len(positions), len(z)))
        return self._point.model.real_part(weights @ gauges.phasors)

    def ranges(self, box: Floats) -> tuple[Floats, Floats]:
        """Given the range of each coordinate."""
        gauges, (along, across) = self.gauges, np.hsplit(box, 2)
        along = along + self._sizes
        sizes, volts = modulus_range(along, across), gauges.voltages
        turn = np.degrees(np.arctan2(across[:, None, volts], along[None, :, volts])).reshape(4, -1)
        turn = np.where(along[0, volts] > 0, [turn.min(axis=0), turn.max(axis=0)], [[-360], [360]])
        v, i = gauges.from_voltages, gauges.currents
        power = power_ranges(
            self.phasors[v], along[:, v], across[:, v], self.phasors[i], along[:, i], across[:, i]
        )
        with np.errstate(all="ignore"):
            unbalance = sizes[:, gauges.negative] / sizes[::-1, gauges.positive]
        found = [
            sizes[:, volts],
            self._angles + turn,
            *(part * gauges.mva for part in power),
            (sizes[:, gauges.rated] / gauges.ratings).max(axis=1),
            unbalance,
        ]
        lower, upper = np.hstack(found) + gauges.blank
        return lower, upper


def times(first: Floats, second: Floats) -> Floats:
    """The range of a product."""
    products = (first[:, None] * second[None]).reshape(4, -1)
    return np.stack([products.min(axis=0), products.max(axis=0)])


def power_ranges(
    volts: Complexes, v_along: Floats, v_across: Floats, current: Complexes, i_along: Floats, i_across: Floats
) -> tuple[Floats, Floats]:
    """Of P and Q, from the ranges of a voltage's and a current's parts along and across these values."""
    real = times(v_along, i_along) + times(v_across, i_across)
    imaginary = times(v_across, i_along) - times(v_along, i_across)[::-1]
    turn = unit(volts) * unit(current).conj()
    p = np.sort(real * turn.real, axis=0) + np.sort(-imaginary * turn.imag, axis=0)
    return p, np.sort(real * turn.imag, axis=0) + np.sort(imaginary * turn.real, axis=0)

"""The LMI paper's problem, as changes from the solution at the centre of the set.

At each bus but the sources, let a be the change in voltage and x = Y·a the change in injected current.
The power flow is then exactly

    V₀·conj(x) + conj(I₀)·a + a·conj(x) = G·Δw + r,        or        a = K·(G·Δw + r − a·conj(x))

where r is the centre's own mismatch and K inverts the first two terms. Both forms of the method need
discs |a| ≤ A and |x| ≤ X that hold every solution they cover; this module finds them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gridwatch.arrays import Complexes, Floats
from gridwatch.bounds.methods.rectangular import largest_modulus
from gridwatch.sets.convex import InputSet

_ROUNDS = 300
_WIDENING = 1.001  # per round; also the allowance for rounding in K
_SMALLEST_DISC = 1e-10


@dataclass(frozen=True)
class Discs:
    voltage: Floats  # A
    current: Floats  # X


@dataclass(frozen=True, eq=False)
class Feeder:
    admittance: sparse.csr_array  # Y, without the sources
    voltage: Complexes  # V₀
    current: Complexes  # I₀
    entry: Complexes  # G: per unit at each bus, for one unit of each input
    mismatch: Complexes  # r
    region: InputSet
    current_limits: Floats  # +inf where none is given

    def __len__(self) -> int:
        return len(self.voltage)

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """K⁻¹, from (Re a, Im a) to (Re, Im) of the power."""
        direct = sparse.diags_array(self.current.conj())
        conjugate = sparse.diags_array(self.voltage) @ self.admittance.conj()
        plus, minus = direct + conjugate, direct - conjugate
        return sparse.csr_array(sparse.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]]))

    @cached_property
    def inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self.jacobian.toarray()), dtype=np.float64)

    @cached_property
    def _gain(self) -> Floats:
        """The most that |a| at one bus moves per unit of power at another."""
        size = len(self)
        blocks = self.inverse.reshape(2, size, 2, size).transpose(1, 3, 0, 2)
        return np.asarray(np.linalg.norm(blocks, ord=2, axis=(2, 3)))

    def _largest(self, per_input: Complexes) -> Floats:
        return largest_modulus(lambda turn: self.region.spread((turn * per_input).real))

    @cached_property
    def power_reach(self) -> Floats:
        return self._largest(self.entry) + np.abs(self.mismatch)

    @cached_property
    def _linear_reach(self) -> Floats:
        real, imaginary = np.split(self.inverse @ np.vstack([self.entry.real, self.entry.imag]), 2)
        return self._largest(real + 1j * imaginary) + self._gain @ np.abs(self.mismatch)

    def _current_reach(self, voltage_reach: Floats) -> Floats:
        """From (V₀ + a)·conj(x) = G·Δw + r − conj(I₀)·a. Infinite where the voltage could vanish."""
        lowest = np.abs(self.voltage) - voltage_reach
        power = self.power_reach + np.abs(self.current) * voltage_reach
        return np.asarray(np.divide(power, lowest, out=np.full(len(self), np.inf), where=lowest > 0))

    def _voltage_reach(self, discs: Discs) -> Floats:
        reach = self._linear_reach + self._gain @ (discs.voltage * discs.current)
        return reach * _WIDENING + _SMALLEST_DISC

    def closed_discs(self) -> Discs | None:
        """Discs that the power flow maps into themselves, if there are any.

        By Brouwer's theorem every point of the set then has a solution in them; and since the map contracts
        there, any solution with |x| ≤ X has |a| ≤ A.
        """
        reach = self._linear_reach
        for _ in range(_ROUNDS):
            discs = Discs(reach, self._current_reach(reach))
            if not np.all(np.isfinite(discs.current)):
                return None
            image = self._voltage_reach(discs)
            if np.all(image <= reach):
                return discs
            reach = image * _WIDENING
        return None

    def discs_within(self, limits: Floats) -> Discs:
        """Discs that hold every solution whose currents are within these finite limits."""
        impedance = np.abs(np.linalg.inv(self.admittance.toarray())) * _WIDENING
        current = limits + np.abs(self.current)
        voltage = impedance @ current + _SMALLEST_DISC
        for _ in range(_ROUNDS):
            current = np.minimum(current, self._current_reach(voltage))
            image = np.minimum(
                self._voltage_reach(Discs(voltage, current)), impedance @ current + _SMALLEST_DISC
            )
            if np.all(image * _WIDENING >= voltage):
                break
            voltage = np.minimum(voltage, image)
        return Discs(voltage, current)

"""Line-drop compensation: a tap changer's band is for |V − Z·I|, with I = conj(S/V) for the S it delivers.

    |V − Z·I|² = |V|² − 2·Re(conj(Z)·S) + |Z|²·|S|²/|V|²

S is linear in the state. With S = S₀·(1 + ν) + E, so is all of this but |Z|²·|E|²/|V|², which is small.
"""

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.network.circuit import Circuit
from gridwatch.powerflow.layout import Layout
from gridwatch.powerflow.regulators import Regulator, Winding


class Compensated:
    """About one point. The relative change in the square of `vm` is `weights` times the state's `rows`."""

    def __init__(
        self, regulator: Regulator, rung: int, circuit: Circuit, at: Layout, vm: Floats, va: Floats
    ) -> None:
        rows, slopes, power = [int(at.nu_rows(np.array(regulator.node)))], [0j], 0j
        for winding in regulator.members:
            assert isinstance(winding, Winding)
            end, edge = int(winding.sign > 0), winding.edge
            nodes = np.roll([winding.node, winding.other], end)
            own, other = vm[nodes] * np.exp(1j * va[nodes])
            y_own, y_transfer = winding.admittances[:, end, :, rung].sum(axis=0)
            transfer = own * np.conj(y_transfer * other)
            taken, way = (
                np.conj(y_own) * abs(own) ** 2 + transfer,
                1 if nodes[0] == circuit.near[edge] else -1,
            )
            rows += [
                (at.near_nu if way > 0 else at.far_nu)[edge],
                *(run.start + edge for run in (at.d, at.s, at.rho)),
            ]
            slopes += [-taken, -way * transfer / 2, 1j * way * transfer, transfer]
            power -= taken
        z, square = regulator.compensation, vm[regulator.node] ** 2
        self.vm = float(abs(square - z * np.conj(power)) / vm[regulator.node])
        self._by_power = 2 * (abs(z) ** 2 * power / square - z) / self.vm**2
        self._by_square = abs(z) ** 2 / square / self.vm**2
        self._excess = np.array([-power, *slopes[1:]])
        self.rows: Ints = np.array(rows)
        self.weights: Floats = (np.conj(self._by_power) * np.array(slopes)).real
        self.weights[0] = square / self.vm**2 - self._by_square * abs(power) ** 2

    def remainder(self, box: Floats, stray_power: float) -> Floats:
        """The range of what the weights leave out, if S may also be off by `stray_power`."""
        excess = np.abs(self._excess) @ np.abs(box).max(axis=0) + stray_power
        stray = abs(self._by_power) * stray_power
        return np.array([-stray, stray + self._by_square * excess**2 / (1 + box[0, 0])])

"""The power that a change of rung adds besides a member's output, as when an impedance changes with it."""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.powerflow.devices.interface import DeviceBox
from gridwatch.powerflow.layout import Layout
from gridwatch.powerflow.regulators import Bank, Winding


def most_stray(member: Winding | Bank, present: int, rungs: slice, box: DeviceBox, at: Layout) -> Floats:
    """By branch and by each of its `lossy_nodes`, the largest modulus on these rungs.

    A change in a branch's admittances adds δS·(1 + ν) + δH·e at an end, where δS and δH are what it adds to
    the power and its transfer term at the point, and |e|² = 2·ρ·(1 + ν).
    """
    point, state = box.point, box.around.state
    if isinstance(member, Bank):
        change = np.abs(member.admittance.real[rungs] - member.admittance.real[present]).max()
        most = point.vm[member.node] ** 2 * (1 + state[1, at.nu_rows(np.array([member.node]))])
        return np.asarray(change * most[None])
    nodes, edge = np.array([member.node, member.other]), np.array([member.edge])
    own = point.vm[nodes] * np.exp(1j * point.va[nodes]) * [member.turns[present], 1]
    changes = member.inner[..., rungs] - member.inner[..., present, None]
    transfer = (own * own[::-1].conj())[:, None] * changes[:, :, 1].conj()
    power = (np.abs(own) ** 2)[:, None] * changes[:, :, 0].conj() + transfer
    square = 1 + state[1, [max(at.near_nu[member.edge], at.far_nu[member.edge]), at.nu_rows(nodes)[1]], None]
    apart = np.sqrt(2 * at.most_rho(state, edge) * square)
    return np.asarray((np.abs(power) * square + np.abs(transfer) * apart).max(axis=2))

"""The check that the engine's solution is one of our equations too. It catches whatever was misread."""

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

from gridwatch.errors import InputError
from gridwatch.network.model import Network
from gridwatch.network.phase_circuit import phase_circuit_of, wiring_of

TOLERANCE = 1e-6


def require_agreement(network: Network) -> None:
    """Take our loads' and plants' currents at the engine's voltages, and solve our network for them."""
    wiring, circuit = wiring_of(network), phase_circuit_of(network)
    theirs = wiring.solution[circuit.place[:-1] >= 0]
    owned = [
        (name, port, each, sign * each.power / len(each.ports))
        for sign, connections in ((1, wiring.loads), (-1, wiring.plants))
        for name, each in connections.items()
        for port in each.ports
        if circuit.is_live(port)
    ]
    across = circuit.across([port for _, port, _, _ in owned])
    volts, drawn = across @ theirs, np.zeros(len(owned), complex)
    for row, (name, _, each, power) in enumerate(owned):
        x = abs(volts[row]) / each.rated
        if x < each.p_law.floor:
            raise InputError(f"{name} is at {x:.3f} pu, where it cuts off or limits its current")
        drawn[row] = complex(power.real * each.p_law.at(x), power.imag * each.q_law.at(x))
    set_points = network.generators.vm_set[[network.generators.position(name) for name in circuit.sources]]
    try:
        with np.errstate(all="ignore"):
            admittance = np.nan_to_num(drawn.conj() / np.abs(volts) ** 2)
        loaded = csc_array(circuit.balance + across.T @ diags_array(admittance) @ across)
        ours = splu(loaded).solve(circuit.emf @ set_points)
    except RuntimeError:
        raise InputError("part of the circuit has no path to ground, so its voltages are not fixed") from None
    # Where only stray admittance holds the voltages to ground, rounding decides them.
    rows = np.flatnonzero(~network.buses.internal)
    shown = circuit.across([wiring.ports[row][0] for row in rows.tolist()])
    off = np.nan_to_num(np.abs(shown @ (ours - theirs)) / wiring.port_base[rows], nan=np.inf)
    if off.max(initial=0) > TOLERANCE:
        raise InputError(
            f"our power flow differs from that of OpenDSS by {off.max():.2g} pu at bus "
            f"{network.buses.ids[rows[off.argmax()]]}, so the script has something that is not modelled"
        )

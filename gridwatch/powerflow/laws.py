"""The devices that a network's generators and loads make, from the settings of its controls."""

import numpy as np

from gridwatch.arrays import Bools, Ints
from gridwatch.network.circuit import Circuit
from gridwatch.network.controls import PowerFactorCurve, VoltVar
from gridwatch.network.model import Network
from gridwatch.powerflow.devices.dependent_load import DependentLoads
from gridwatch.powerflow.devices.interface import Device
from gridwatch.powerflow.devices.power_factor import PowerFactorCurves
from gridwatch.powerflow.devices.remote import RemoteRegulators
from gridwatch.powerflow.devices.volt_var import VoltVarCurves


def law_devices(
    network: Network, circuit: Circuit, running: Bools, held: Ints, q_limits: bool
) -> list[Device]:
    """`running` and `held` run over the generators. `held` is as in `remote.Regulation`."""
    controls, generators = network.controls, network.generators
    nodes = circuit.node_of_bus[generators.bus]

    def acts(curve: VoltVar | PowerFactorCurve) -> bool:
        return bool(running[generators.position(curve.generator)])

    devices: list[Device] = []
    if (held >= 0).any():
        devices.append(RemoteRegulators(generators, nodes, held, q_limits))
    if volt_var := list(filter(acts, controls.volt_var)):
        rows = np.array([generators.position(curve.generator) for curve in volt_var])
        devices.append(VoltVarCurves(rows, nodes[rows], volt_var))
    if power_factor := list(filter(acts, controls.power_factor)):
        rows = np.array([generators.position(curve.generator) for curve in power_factor])
        devices.append(PowerFactorCurves(rows, nodes[rows], generators.p[rows], power_factor))
    if controls.loads:
        devices.append(DependentLoads(network.loads, circuit.node_of_bus, controls.loads))
    return devices

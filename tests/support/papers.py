"""The source papers' studies, set up on networks that the project has or installs."""

from dataclasses import replace

import numpy as np

from gridwatch.bounds.injections import Injections, Input
from gridwatch.bounds.placement import placement_of
from gridwatch.dispatch.opf import Opf
from gridwatch.formats.matpower.tables import read_matpower
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.ellipsoid import Ellipsoid
from tests.support.data import matpower_case
from tests.support.networks import network, paper_four_bus, plants

# The optimal costs per hour that MATPOWER's runopf prints.
MATPOWER_OBJECTIVES = {
    "case9": 5296.69,
    "case30": 576.89,
    "case118": 129660.70,
    "case300": 719725.11,
    "case1354pegase": 74069.35,
}

# Section 6 of Laib, Korniienko, Morel and Scorletti: buses 2 to 4 here.
LMI_CURRENT_LIMITS = {"2": 0.48, "3": 0.23, "4": 0.66}
LMI_PAPER_BOUNDS = np.array([[0.9842, 0.9896], [0.9639, 0.9797], [0.9549, 0.9747]])
LMI_TRUE_RANGES = np.array([[0.9863, 0.9875], [0.9709, 0.9744], [0.9652, 0.9695]])


def case(name):
    return read_matpower(matpower_case(name))


def lmi_example():
    """The complex ellipsoid of injections: the same radius for P and for Q at each bus."""
    inputs = tuple(Input(f"plant_{bus}", (bus,), (unit,), unit == 1j) for unit in (1, 1j) for bus in "234")
    centre = np.array([0.4, 0.3, 0.5, 0, 0, 0])
    region = Ellipsoid(centre, np.diag([0.08, 0.06, 0.1] * 2))
    return network(paper_four_bus()), Injections(inputs, centre, region)


def around_schedule(inputs, radii):
    centre = np.zeros(len(inputs))
    return Injections(tuple(inputs), centre, Zonotope(centre, np.abs(radii)))


def _loads(grid):
    loads = zip(grid.loads.bus, grid.loads.power * grid.base_mva, strict=True)
    return [(grid.buses.ids[bus], power) for bus, power in loads if power.real]


def uncertain_loads(grid, share):
    """Each load by itself, at a constant power factor."""
    loads = _loads(grid)
    inputs = [Input(f"load_{bus}", (bus,), (power / power.real,)) for bus, power in loads]
    return around_schedule(inputs, [share * power.real for _, power in loads])


def range_study():
    """case57 with ±20% on each load's P and Q and on each unit's P, and reactive limits of ±0.8 pu."""
    grid = case("case57")
    units = grid.generators
    grid = replace(grid, generators=units.changed(list(range(len(units))), q_min=-0.8, q_max=0.8))
    sizes = {Input(f"load_{bus}", (bus,), (1,)): power.real for bus, power in _loads(grid)}
    sizes |= {Input(f"load_{bus}", (bus,), (1j,), True): power.imag for bus, power in _loads(grid)}
    for bus, output in zip(units.bus, units.p * grid.base_mva, strict=True):
        if output and not grid.buses.slack[bus]:
            sizes[Input(f"unit_{grid.buses.ids[bus]}", (grid.buses.ids[bus],), (1,))] = output
    return grid, around_schedule(list(sizes), 0.2 * np.array(list(sizes.values())))


def spread_plants(grid, count, share_of_load, error):
    """Equal plants at evenly spaced load buses, which together meet this share of the load."""
    loads = _loads(grid)
    size = share_of_load * sum(power.real for _, power in loads) / count
    chosen = np.linspace(0, len(loads) - 1, count).astype(int)
    return plants(*((loads[k][0], size, size * (1 - error), size * (1 + error)) for k in chosen))


def wind_study():
    """case_ieee30, with the unit at bus 2 replaced by 128.3 MW of wind, ±30%."""
    grid = case("case_ieee30").with_generator("2", p=0.0, p_max=0.0)
    return grid, plants((2, 128.3, 0.7 * 128.3, 1.3 * 128.3))


def reactive_overload():
    """case_ieee30 with 150 Mvar of demand at bus 21."""
    grid = case("case_ieee30")
    row = int(np.flatnonzero(grid.loads.bus == grid.buses.position("21"))[0])
    return replace(grid, loads=grid.loads.changed(row, power=grid.loads.power[row].real + 1.5j))


def worst_condition(point):
    """The largest breach of the power flow or of the complementarity conditions, from the voltages alone."""
    model, nodes, limit = point.model, point.model.pv_nodes, point.model.devices.reactive_limit
    voltage = point.vm * np.exp(1j * point.va)
    needed = voltage * (model.circuit.admittance @ voltage).conj() - point.injection
    needed -= model.participation * point.imbalance[model.circuit.island]
    q, rise = needed.imag[nodes].copy(), (point.vm - model.vm_set)[nodes]
    needed.imag[model.controlled] = 0
    needed.real[np.setdiff1d(model.circuit.slack_nodes, model.circuit.leaders)] = 0
    above = np.minimum(q - limit.q_min, np.maximum(rise, 0))
    below = np.minimum(limit.q_max - q, np.maximum(-rise, 0))
    return np.abs(np.concatenate([needed, above, below])).max()


def sampled_dispatches(grid, injections, points):
    """The dispatchable units' outputs in a full OPF at each point, a row for each."""
    opf = Opf(grid)
    placement = placement_of(grid, opf.model.circuit, injections.inputs)
    return np.array(
        [opf.solve(placement.injection(values)).p_mw[opf.units.dispatchable] for values in points]
    )

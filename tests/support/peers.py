"""Compare gridwatch's reading of a file with the solution of the library that owns the format."""

import warnings

import numpy as np

from gridwatch.powerflow.model import model_of
from gridwatch.powerflow.newton import solve


def solved(network, q_limits=False):
    """Complex voltages by bus and loadings by rated branch; NaN and 0 without supply."""
    point = solve(model_of(network, "slack", q_limits))
    assert point is not None, "the power flow found no solution"
    circuit, branches = point.model.circuit, network.branches
    voltage = np.append(point.vm * np.exp(1j * point.va), np.nan)
    near, far = np.nan_to_num(voltage[circuit.from_node]), np.nan_to_num(voltage[circuit.to_node])
    ends = (
        (circuit.y_ff * near + circuit.y_ft * far, near, branches.from_rating),
        (circuit.y_tf * near + circuit.y_tt * far, far, branches.to_rating),
    )
    loading = np.maximum(*(abs(i * np.where(branches.rated_by_current, 1, v)) / top for i, v, top in ends))
    rated = np.isfinite(np.minimum(branches.from_rating, branches.to_rating))
    return (
        dict(zip(network.buses.ids, voltage[circuit.node_of_bus], strict=True)),
        {name: value for name, value, kept in zip(branches.ids, loading, rated, strict=True) if kept},
    )


def gaps_to_pandapower(network, net, q_limits=False):
    """The largest difference in complex voltage (pu), and in loading (percentage points)."""
    import pandapower

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pandapower.runpp(
            net,
            trafo_loading="power",
            enforce_q_lims=q_limits,
            numba=False,
            lightsim2grid=False,
            max_iteration=50,
        )
    voltages, loadings = solved(network, q_limits)
    ours = np.array([voltages[str(bus)] for bus in net.res_bus.index])
    theirs = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    assert np.array_equal(np.isnan(ours), np.isnan(theirs)), "different buses are without supply"
    worst = {}
    for name, loading in loadings.items():
        element = tuple(name.split(":")[:2])  # a three-winding transformer is as loaded as its worst winding
        worst[element] = max(worst.get(element, 0), 100 * loading)
    gaps = [
        abs(percent - np.nan_to_num(net[f"res_{table}"].loading_percent[int(index)]))
        for (table, index), percent in worst.items()
    ]
    return np.nanmax(abs(ours - theirs)), max(gaps, default=0)


def gap_to_powsybl(network, grid, shared, q_limits=True):
    """The largest difference in voltage magnitude (pu) over the buses that pypowsybl solves."""
    from pypowsybl import loadflow

    tight = {"newtonRaphsonConvEpsPerEq": "1e-8", "useLoadModel": "true"}
    parameters = loadflow.Parameters(
        distributed_slack=shared, use_reactive_limits=q_limits, provider_parameters=tight
    )
    assert loadflow.run_ac(grid, parameters)[0].status.name == "CONVERGED"
    voltages, _ = solved(network.held, q_limits)  # by default it moves no taps
    buses = grid.get_bus_breaker_view_buses().query("connected_component == 0").dropna(subset="v_mag")
    theirs = buses.v_mag / buses.voltage_level_id.map(grid.get_voltage_levels().nominal_v)
    ours = [voltages[bus if bus in voltages else bus.removeprefix("B")] for bus in buses.index]
    return np.max(abs(np.abs(ours) - theirs.to_numpy()))

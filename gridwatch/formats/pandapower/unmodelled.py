"""Refuse or report the parts of a pandapower network that the model has no place for."""

from gridwatch.formats.pandapower.grid import NetBuilder

_READ = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "tcsc", "dcline", "ext_grid", "gen", "sgen", "storage"),
    *("load", "motor", "asymmetric_load", "asymmetric_sgen", "shunt", "ward", "xward", "svc", "ssc"),
    "controller",
)
_CONVERTERS = ("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
_OPTIONS_NOT_FOLLOWED = {
    "distributed_slack": (True, "the imbalance is shared only if the balance setting says so"),
    "tdpf": (True, "conductors do not warm with their current"),
    "enforce_p_lims": (True, "outputs are taken as they stand"),
    "neglect_open_switch_branches": (True, "a branch that is open at one end is still charged"),
    "calculate_voltage_angles": (False, "phase shifts always count"),
}


def account_for(grid: NetBuilder) -> None:
    for table, rows in grid.document.tables.items():
        for row in rows:
            if not row.has("in_service") or not row.flag("in_service"):
                continue
            if table in _CONVERTERS:
                raise row.error(
                    "a DC grid cannot be represented; replace its converters by a dcline or sgens"
                )
            if table not in _READ:
                grid.approximate(row.place, "this kind of element is not modelled, and is left out")
            elif 0 < (percent := row.number("max_loading_percent", 100)) < 100:
                grid.approximate(row.place, f"it is watched at its full rating, not at {percent:g}% of it")
    for option, (value, instead) in _OPTIONS_NOT_FOLLOWED.items():
        if grid.options.cells.get(option) == value:
            grid.approximate(f"option {option}", f"it is not followed; {instead}")

"""Refuse or report the parts of an IIDM network that the model has no place for."""

from gridwatch.formats.powsybl.document import Iidm
from gridwatch.formats.powsybl.grid import IidmBuilder

_EXTENSIONS = {
    "loadAsymmetrical": "it is unbalanced, and its differences between phases are left out",
    "lineFortescue": "only its positive sequence is used, with every phase closed",
    "standbyAutomaton": "its standby automaton and fixed susceptance are left out",
    "voltagePerReactivePowerControl": "it holds its voltage without a slope",
    "generatorRemoteReactivePowerControl": "its remote reactive power control is left out",
    "secondaryVoltageControl": "secondary voltage control is left out",
}


def refuse_dc_grids(document: Iidm) -> None:
    for node in document.rows("dc_nodes"):
        raise node.error("a detailed DC grid cannot be represented; only point-to-point HVDC lines are read")


def report(grid: IidmBuilder) -> None:
    for row in grid.rows("phase_tap_changers"):
        if row.flag("regulating"):
            grid.approximate(row.place, f"it does not regulate, and stays at position {row.text('tap')}")
    for row in grid.rows("grounds"):
        if row.flag("connected"):
            grid.approximate(row.place, "the connection to earth is left out")
    for row in grid.rows("voltage_angle_limits"):
        grid.approximate(row.place, "it is not watched")
    for row in grid.rows("buses"):
        if row.number("fictitious_p0", 0) or row.number("fictitious_q0", 0):
            grid.approximate(f"bus {row.index}", "its fictitious injection is left out")
    for element, extension in grid.document.hidden.extensions:
        if extension in _EXTENSIONS:
            grid.approximate(f"element {element}", _EXTENSIONS[extension])
    for system in grid.document.hidden.overload_systems:
        grid.approximate(f"overload management system {system}", "it is not run")

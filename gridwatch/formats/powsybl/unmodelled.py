"""Refuse or report the parts of an IIDM network that the model has no place for."""

import io
from xml.etree import ElementTree

from gridwatch.formats.powsybl.document import Iidm
from gridwatch.formats.powsybl.grid import IidmBuilder

_CONSTANT_POWER = {"c0p": 1.0, "c0q": 1.0, "np": 0.0, "nq": 0.0}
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
    for kind in ("ratio", "phase"):
        for row in grid.rows(f"{kind}_tap_changers"):
            if row.flag("regulating"):
                grid.approximate(row.place, f"it does not regulate, and stays at position {row.text('tap')}")
    for row in grid.rows("shunt_compensators"):
        if row.flag("voltage_regulation_on") and row.flag("connected"):
            grid.approximate(
                row.place, f"it does not regulate, and stays at section {row.text('section_count')}"
            )
    for row in grid.rows("grounds"):
        if row.flag("connected"):
            grid.approximate(row.place, "the connection to earth is left out")
    for row in grid.rows("voltage_angle_limits"):
        grid.approximate(row.place, "it is not watched")
    for row in grid.rows("buses"):
        if row.number("fictitious_p0", 0) or row.number("fictitious_q0", 0):
            grid.approximate(f"bus {row.index}", "its fictitious injection is left out")
    _report_hidden(grid)


def _report_hidden(grid: IidmBuilder) -> None:
    """Load models and some extensions are in no table of pypowsybl's."""
    for _, element in ElementTree.iterparse(io.StringIO(grid.document.as_xiidm())):
        tag, name = _tag(element), element.get("id")
        if tag == "load" and any(_depends_on_voltage(child) for child in element):
            grid.approximate(f"load {name}", "it is voltage-dependent, and is taken as constant power")
        elif tag == "extension":
            for child in element:
                if _tag(child) in _EXTENSIONS:
                    grid.approximate(f"element {name}", _EXTENSIONS[_tag(child)])
        elif tag == "overloadManagementSystem":
            grid.approximate(f"overload management system {name}", "it is not run")
        elif tag == "substation":
            element.clear()


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _depends_on_voltage(model: ElementTree.Element) -> bool:
    differs = any(float(model.get(name, value)) != value for name, value in _CONSTANT_POWER.items())
    return _tag(model) in ("zipModel", "exponentialModel") and differs

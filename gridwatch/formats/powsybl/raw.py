"""What a PSS/E RAW file says and pypowsybl's importer passes over: bus limits, and rare equipment."""

import re
from collections import defaultdict
from math import inf

from gridwatch.formats.builder import Branch, Bus, Generator, Load, Shunt
from gridwatch.formats.powsybl.grid import IidmBuilder

_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,\s/]*)\s*(,|/.*)?""")
_SECTIONS = (
    *("system", "bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer"),
    *("area", "two-terminal DC line", "VSC DC line", "impedance correction", "multi-terminal DC line"),
    *("multi-section line", "zone", "transfer", "owner", "FACTS device", "switched shunt", "GNE device"),
    "induction machine",
)
_SINCE_34 = ("system", "switching device")
_NOT_IMPORTED = ("multi-terminal DC line", "GNE device")
_BUS_TYPE, _ISOLATED, _VM_MAX, _VM_MIN = 3, 4, 9, 10
_VERSION, _TRANSFORMER_RATINGS, _LINE_RATINGS = 2, 3, 4
_OWN_GENERATION = (14, 15, 16)
_MACHINE_STATUS, _WIND_MODE = 2, 26


def complete(grid: IidmBuilder, text: str) -> None:
    lines = text.split("\n")
    header = _fields(lines[0])
    version = _number(header, _VERSION)
    sections = _sections(lines, version)
    elements: list[Branch | Generator | Load | Shunt]
    elements = [*grid.branches, *grid.generators, *grid.loads, *grid.shunts]
    for element in elements:
        element.id = tidy(element.id)
    grid.taps = {tidy(branch): settings for branch, settings in grid.taps.items()}
    for branch in grid.branches:  # the header says whether ratings are MVA, or currents written as MVA
        units = _TRANSFORMER_RATINGS if branch.id.startswith("T-") else _LINE_RATINGS
        branch.rated_by_current = _number(header, units) > 0
    _limit_buses(grid, sections["bus"])
    loads = {load.id: load for load in grid.loads}
    for fields in sections["load"]:
        mw, mvar, running = (_number(fields, column) for column in _OWN_GENERATION)
        if running and (load := loads.get(_identifier(fields, "L"))):
            load.power -= complex(mw, mvar) / grid.base_mva
    generators = {generator.id: generator for generator in grid.generators}
    for fields in sections["generator"]:
        generator = generators.get(_identifier(fields, "G"))
        if generator and version < 34 and _number(fields, _WIND_MODE):
            generator.kind = "wind"  # later versions mark every renewable machine in this way
    for fields in sections["induction machine"]:
        if _number(fields, _MACHINE_STATUS):
            grid.approximate(f"induction machine at bus {fields[0]}", "it is not imported, and is left out")
    for fields in sections["FACTS device"]:
        if _number(fields, 2) and _number(fields, 3):
            grid.approximate(f"FACTS device {fields[0]}", "a series device is not imported, and is left out")
    for section in _NOT_IMPORTED:
        for fields in sections[section][:1]:
            grid.approximate(f"{section} {fields[0]}", "no equipment of this kind is imported")
    for fields in sections["impedance correction"][:1]:
        grid.approximate(f"impedance correction table {fields[0]}", "no such table is applied")


def _limit_buses(grid: IidmBuilder, records: list[list[str]]) -> None:
    """A bus keeps its number, unless its substation is drawn node by node: then VL7-8_3 is part of 7 or 8."""
    parts: dict[str, list[Bus]] = defaultdict(list)
    for bus in grid.buses:
        level = re.fullmatch(r"VL([\d-]+)_\d+", bus.id)
        for number in level[1].split("-") if level else [bus.id]:
            parts[number].append(bus)
    for fields in records:
        for bus in parts[fields[0]]:
            bus.vm_max = min(bus.vm_max, _number(fields, _VM_MAX) or inf)
            bus.vm_min = max(bus.vm_min, _number(fields, _VM_MIN) or -inf)
            if bus.id == fields[0] and _number(fields, _BUS_TYPE) == _ISOLATED:
                bus.in_service = False


def tidy(identifier: str) -> str:
    """RAW pads circuit identifiers with blanks, which nobody could guess in a topic."""
    return identifier.replace(" ", "")


def _identifier(fields: list[str], letter: str) -> str:
    return f"B{fields[0]}-{letter}{fields[1] if fields[1:] and fields[1] else 1}"


def _sections(lines: list[str], version: float) -> dict[str, list[list[str]]]:
    names = [name for name in _SECTIONS if version >= 34 or name not in _SINCE_34]
    sections: dict[str, list[list[str]]] = {name: [] for name in _SECTIONS}
    for line in lines[3:]:
        fields = _fields(line)
        if not names or fields == ["Q"]:
            break
        if fields == ["0"]:
            names.pop(0)
        elif fields:
            sections[names[0]].append(fields)
    return sections


def _fields(line: str) -> list[str]:
    return [match[1].strip("'\" ") for match in _FIELD.finditer(line) if match[1] or match[2] == ","]


def _number(fields: list[str], column: int) -> float:
    try:
        return float(fields[column])
    except (IndexError, ValueError):
        return 0.0

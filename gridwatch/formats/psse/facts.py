"""FACTS devices, each held at its set-points."""

from gridwatch.formats.builder import Branch, Generator, Load
from gridwatch.formats.psse.grid import RawBuilder
from gridwatch.formats.psse.injections import regulate
from gridwatch.formats.psse.record import Record

_HOLDS_FLOW, _BYPASSED, _CONSTANT_IMPEDANCE = 1, 2, 3


def add_facts(grid: RawBuilder) -> None:
    for record in grid.raw.records("FACTS device"):
        _add_device(grid, record)


def _add_device(grid: RawBuilder, record: Record) -> None:
    """A shunt element at bus I, and a series element if there is a bus J."""
    number, name, mode = grid.number(record, "I"), record.identifier("NAME"), record.code("MODE", 1, range(9))
    identifier, place = grid.unique(f"FactsDevice-{name}", record), f"FACTS device {record.text('NAME')}"
    bus, series = grid.at("A", number, name), bool(record.whole("J"))
    if (most := record.limit("SHMX", 9999) / grid.base_mva) > 0:
        source = Generator(identifier, record.text("NAME"), bus, p_min=0, p_max=0, running=mode != 0)
        source.vm_set = record.positive("VSET", 1) if mode else record.number("VSET") or 1
        source.q_min, source.q_max = -most * source.vm_set, most * source.vm_set  # SHMX is a current
        grid.generators.append(source)
        regulate(grid, source, record, number, "I" if series else "FCREG")
        if mode:
            grid.approximate(place, "its reactive limits are those at its voltage set-point")
    if not (series and mode):
        return
    far = grid.at("A", grid.number(record, "J"), name)
    if mode == _HOLDS_FLOW:
        arriving = complex(record.number("PDES"), record.number("QDES")) / grid.base_mva
        grid.loads.append(Load(f"{identifier}:1", record.text("NAME"), bus, complex(arriving.real), True))
        grid.loads.append(Load(f"{identifier}:2", record.text("NAME"), far, -arriving, True))
        grid.approximate(place, "its series element is a fixed transfer; its limits are not modelled")
    elif mode in (_BYPASSED, _CONSTANT_IMPEDANCE):
        impedance = complex(record.number("SET1"), record.number("SET2")) * (mode == _CONSTANT_IMPEDANCE)
        grid.branches.append(Branch(identifier, record.text("NAME"), bus, far, impedance))
    else:
        grid.approximate(place, f"its series element, in mode {mode}, is left out")

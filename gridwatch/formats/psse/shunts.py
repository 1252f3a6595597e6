"""Fixed and switched shunts."""

from itertools import accumulate

import numpy as np

from gridwatch.formats.builder import Shunt
from gridwatch.formats.psse.grid import RawBuilder
from gridwatch.formats.psse.record import Record
from gridwatch.network.controls import SwitchedShunt, Unread

_LOCKED, _DISCRETE, _CONTINUOUS = 0, 1, 2
_OTHER_CONTROLS = {3: "a plant", 4: "a VSC converter", 5: "another shunt", 6: "a FACTS device"}
_ROUNDING_MVAR = 0.006  # PSS/E writes two decimals
_MOST_STEPS = 1000
_FINE_STEPS = 64
_LEAST_BAND = 0.005


def add_shunts(grid: RawBuilder) -> None:
    for record in grid.raw.records("fixed shunt"):
        number, name = grid.number(record, "I"), record.identifier("ID")
        admittance = complex(record.number("GL"), record.number("BL")) / grid.base_mva
        bus = grid.at("F", number, name)
        grid.add_fixed_shunt(record, f"B{number}-SH{name}", bus, admittance, record.status("STATUS"))
    for record in grid.raw.records("switched shunt"):
        _add_switched(grid, record)


def _add_switched(grid: RawBuilder, record: Record) -> None:
    number, name, mode = grid.number(record, "I"), record.identifier("ID"), record.code("MODSW", 1, range(7))
    record.number("RMPCT"), record.landmark("RMIDNT")  # versions differ here, so see that these fit
    present, identifier = record.number("BINIT"), grid.unique(f"B{number}-SwSH{name}", record)
    shunt = Shunt(
        identifier, "", grid.at("S", number, name), 1j * present / grid.base_mva, record.status("STAT")
    )
    grid.shunts.append(shunt)
    levels = _levels(grid, record, identifier)
    if mode == _CONTINUOUS:
        levels = np.linspace(min(levels), max(levels), _FINE_STEPS + 1).tolist()
    movable = max(levels) > min(levels)
    # BINIT need not be a sum of blocks, and the shunt rests there as long as its voltage is in the band.
    levels = sorted({present, *(level for level in levels if abs(level - present) > _ROUNDING_MVAR)})
    ordered = levels if levels[-1] > 0 else levels[::-1]
    grid.shunt_steps[identifier] = {step: 1j * mvar / grid.base_mva for step, mvar in enumerate(ordered)}
    if mode != _LOCKED and movable and len(levels) > 1:
        _add_control(grid, record, shunt, mode)


def _levels(grid: RawBuilder, record: Record, identifier: str) -> list[float]:
    """In Mvar. Reactors or capacitors come on in their order, or with ADJM 1 in any combination."""
    units: list[float] = []
    for block in range(1, 9):
        count, size = record.code(f"N{block}", 0, range(_MOST_STEPS)), record.number(f"B{block}")
        if not (count and size):
            break
        units += [size] * count * record.status(f"S{block}")
    if record.code("ADJM", 0, (0, 1)):
        sums = {0.0}
        for size in units:
            sums |= {round(total + size, 6) for total in sums}
            if len(sums) > _MOST_STEPS:
                how = "its blocks have too many combinations, and are switched in their order"
                grid.approximate(f"switched shunt {identifier}", how)
                break
        else:
            return list(sums)
    return [0.0, *accumulate(x for x in units if x < 0), *accumulate(x for x in units if x > 0)]


def _add_control(grid: RawBuilder, record: Record, shunt: Shunt, mode: int) -> None:
    place = f"switched shunt {shunt.id}"
    if mode in _OTHER_CONTROLS:
        why = f"it does not regulate: its control of the Mvar of {_OTHER_CONTROLS[mode]} is not modelled"
        grid.controls.append(Unread(place, "shunt", (shunt.id,), why))
        return
    number = abs(record.whole("SWREG"))
    watched = grid.regulated(number, record.whole("NREG")) if number else shunt.bus
    if watched is None:
        grid.approximate(place, "the bus that it regulates is not in service, so it regulates its own")
        watched = shunt.bus
    low, high = record.number("VSWLO", 1), record.number("VSWHI", 1)
    if mode == _CONTINUOUS and 0 < low <= high:
        how = f"it moves in {_FINE_STEPS} steps, not smoothly, and its band is {_LEAST_BAND} pu wider"
    else:
        how = f"its band has no width, and is given one of {_LEAST_BAND} pu" if 0 < low == high else ""
    if how:
        low, high = low - _LEAST_BAND / 2, high + _LEAST_BAND / 2
        grid.approximate(place, how)
    grid.add_stepped(place, SwitchedShunt(shunt.id, grid.buses[watched].id, (low, high)))

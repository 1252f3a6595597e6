"""Loads, generators and induction machines."""

from collections import defaultdict
from math import acos, copysign, inf, tan

from gridwatch.formats.builder import Generator, Load
from gridwatch.formats.psse.batch import Batch
from gridwatch.formats.psse.grid import LOAD_BUS, SWING_BUS, RawBuilder
from gridwatch.formats.psse.record import Record
from gridwatch.network.controls import RemoteRegulation, VoltageDependence

_PLACEHOLDER = 9999  # for "no limit"
_RANGE_BY_POWER_FACTOR, _FIXED_POWER_FACTOR, _INFEED = 2, 3, 4
_NO_CAGE, _USUAL_LEAKAGE = 999, 0.2


def add_injections(grid: RawBuilder) -> None:
    for batch in grid.raw.batches("load"):
        _add_loads(grid, batch)
    has_swing = SWING_BUS in grid.bus_types.values()
    plants: dict[int, dict[int, list[tuple[Generator, float]]]] = defaultdict(lambda: defaultdict(list))
    for record in grid.raw.records("generator"):
        generator, held = _add_generator(grid, record, has_swing)
        if generator.running and generator.regulates:
            plants[held][grid.number(record, "I")].append((generator, record.number("RMPCT", 100)))
    for held, group in plants.items():
        _report_shares(grid, held, list(group.values()))
    for record in grid.raw.records("induction machine"):
        _add_induction_machine(grid, record)


def reactive_share(record: Record, name: str) -> float:
    """Q over P, from a power factor whose sign is that of this ratio."""
    factor = record.number(name, 1)
    if not 0 < abs(factor) <= 1:
        raise record.error(f"{name} is {factor:g}, which is not a power factor")
    return copysign(tan(acos(abs(factor))), factor)


def regulate(grid: RawBuilder, source: Generator, record: Record, own: int, field: str) -> int:
    """Gives the number of the bus that it holds. As in PSS/E, that is its own unless the other will do."""
    source.regulates, number = True, abs(record.whole(field))
    if number in (0, own):
        return own
    place, held = f"generator {source.id}", grid.regulated(number, record.whole("NREG"))
    if grid.bus_types[own] == SWING_BUS:
        source.vm_set = grid.buses[source.bus].vm
        grid.approximate(
            place, "the swing cannot regulate another bus, and holds its own at the stored voltage"
        )
    elif held is None or grid.bus_types[number] == SWING_BUS:
        grid.approximate(
            place, "the bus that it regulates is the swing or not in service, so it holds its own"
        )
    else:
        grid.controls.append(RemoteRegulation(source.id, grid.buses[held].id))
        return number
    return own


def _add_loads(grid: RawBuilder, batch: Batch) -> None:
    for record, number, name, on, power, current, admittance, generates, generation in zip(
        batch.records, grid.numbers(batch, "I"), batch.column(Record.identifier, "ID"),
        batch.column(Record.status, "STATUS"), batch.pairs("PL", "QL"), batch.pairs("IP", "IQ"),
        batch.pairs("YP", "YQ"), batch.column(Record.code, "DGENF", 0, (0, 1)), batch.pairs("DGENP", "DGENQ"),
        strict=True,
    ):  # fmt: skip
        identifier, bus = grid.unique(f"B{number}-L{name}", record), grid.at("L", number, name)
        # YQ is a susceptance, so it draws reactive power when it is negative.
        for suffix, total, i, z in _load_parts(
            power - generates * generation, current, admittance.conjugate()
        ):
            grid.loads.append(Load(identifier + suffix, "", bus, total / grid.base_mva, on))
            if i or z:
                p, q = total.real or 1, total.imag or 1
                shares = i.real / p, z.real / p, i.imag / q, z.imag / q
                grid.controls.append(VoltageDependence(identifier + suffix, *shares))


def _load_parts(constant: complex, i: complex, z: complex) -> list[tuple[str, complex, complex, complex]]:
    """Totals at 1 pu, each with its constant current and impedance. Parts that cancel have to stand apart."""
    total = constant + i + z
    if (i or z) and (
        abs(total.real) < 1e-3 * (abs(i.real) + abs(z.real))
        or abs(total.imag) < 1e-3 * (abs(i.imag) + abs(z.imag))
    ):
        return [("", constant, 0j, 0j), (":I", i, i, 0j), (":Y", z, 0j, z)]
    return [("", total, i, z)]


def _add_generator(grid: RawBuilder, record: Record, has_swing: bool) -> tuple[Generator, int]:
    """Gives it with the number of the bus that it holds."""
    number, name, base = grid.number(record, "I"), record.identifier("ID"), grid.base_mva
    generator = Generator(grid.unique(f"B{number}-G{name}", record), "", grid.at("M", number, name))
    grid.generators.append(generator)
    generator.p, generator.q = record.number("PG") / base, record.number("QG") / base
    least, most = record.limit("PB", -_PLACEHOLDER), record.limit("PT", _PLACEHOLDER)
    generator.p_min = -inf if least == -_PLACEHOLDER else least / base
    generator.p_max = inf if most == _PLACEHOLDER else most / base
    generator.q_min = record.limit("QB", -_PLACEHOLDER) / base
    generator.q_max = record.limit("QT", _PLACEHOLDER) / base
    generator.running, generator.vm_set = record.status("STAT"), record.number("VS", 1)
    if (mva := record.limit("MBASE", base)) > 0 and mva != base:  # the system's base is only the default
        generator.rating = mva / base
    mode = record.code("WMOD", 0, range(5))
    if mode and grid.raw.version < 34:  # later versions mark every renewable machine in this way
        generator.kind = "wind"
    if generator.running and mode in (_RANGE_BY_POWER_FACTOR, _FIXED_POWER_FACTOR):
        q = generator.p * reactive_share(record, "WPF")
        generator.q_min, generator.q_max = (q, q) if mode == _FIXED_POWER_FACTOR else (-abs(q), abs(q))
    elif mode == _INFEED:
        generator.q_min = generator.q_max = generator.q

    place, bus_type = f"generator {generator.id}", grid.bus_types[number]
    if bus_type == LOAD_BUS:
        if generator.running and has_swing:
            generator.running = False
            grid.approximate(
                place, "it is in service on a load bus (type 1), where it gives nothing, as in PSS/E"
            )
        elif generator.running:  # PSS/E cannot have solved this file, and other tools mean fixed power
            grid.approximate(
                place, "it is on a load bus (type 1) of a file with no swing, and gives fixed power"
            )
        return generator, number
    if generator.running:
        record.positive("VS", 1)
    if bus_type == SWING_BUS:
        grid.buses[generator.bus].slack = True
    elif generator.q_min > generator.q_max and generator.running:
        raise record.error("QB is above QT")
    elif generator.q_min >= generator.q_max or generator.vm_set <= 0:
        generator.q = generator.q_max if abs(generator.q_max) < inf else generator.q
        return generator, number
    return generator, regulate(grid, generator, record, number, "IREG")


def _report_shares(grid: RawBuilder, held: int, plants: list[list[tuple[Generator, float]]]) -> None:
    """Plants that hold one bus share its reactive power by their ranges here, and by RMPCT in PSS/E."""
    if len(plants) > 1:
        ranges = [sum(unit.q_max - unit.q_min for unit, _ in plant) for plant in plants]
        percents = [plant[-1][1] for plant in plants]
        pairs = zip(ranges, percents, strict=True)
        if not all(
            abs(room * sum(percents) - x * sum(ranges)) < 0.02 * sum(ranges) * sum(percents)
            for room, x in pairs
        ):
            how = "the plants that regulate it share by their reactive ranges, and not by RMPCT"
            grid.approximate(f"bus {held}", how)


def _add_induction_machine(grid: RawBuilder, record: Record) -> None:
    """A load that draws what its magnetising and its leakage reactance take at 1 pu."""
    number, name, mw = grid.number(record, "I"), record.identifier("ID"), record.number("PSET")
    mva, cage = abs(record.number("MBASE")) or abs(mw) or 1, record.number("X1", _NO_CAGE)
    stator, magnetising = abs(record.number("XA")), abs(record.number("XM")) or 2.5
    leakage = stator + cage + record.number("X3") if 0 < cage < _NO_CAGE else _USUAL_LEAKAGE
    power = complex(mw, mva / (stator + magnetising) + leakage * mw**2 / mva) / grid.base_mva
    load = Load(
        grid.unique(f"B{number}-IM{name}", record),
        "",
        grid.at("I", number, name),
        power,
        record.status("STAT"),
    )
    grid.loads.append(load)
    if load.in_service:
        how = "it is a constant load of PSET, with reactive power estimated from its reactances"
        grid.approximate(f"induction machine at bus {number}", how)

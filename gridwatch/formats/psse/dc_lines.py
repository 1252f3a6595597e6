"""DC lines, each held at its schedule."""

from math import acos, cos, pi, radians, sin, sqrt, tan

import numpy as np

from gridwatch.formats.builder import Generator, Load
from gridwatch.formats.psse.grid import RawBuilder
from gridwatch.formats.psse.injections import reactive_share, regulate
from gridwatch.formats.psse.record import Record

_FIXED = "the DC link is a fixed transfer; its controls are not modelled"
_BLOCKED, _BY_POWER = 0, 1
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2
_DC_PER_AC = 3 * sqrt(2) / pi  # a bridge's voltage without load or delay, over that between phases


def add_dc_lines(grid: RawBuilder) -> None:
    raw = grid.raw
    for first, *ends in raw.entries("two-terminal DC line"):
        converters = [raw.record(line, "line-commutated converter") for line in ends]
        _add_two_terminal(grid, raw.record(first, "two-terminal DC line"), converters)
    for first, *ends in raw.entries("VSC DC line"):
        _add_vsc(grid, raw.record(first, "VSC DC line"), [raw.record(line, "VSC converter") for line in ends])
    for entry in raw.entries("multi-terminal DC line"):
        _add_multi_terminal(grid, entry)


def _current(record: Record, mw: float, kilovolts: float, ohms: float) -> float:
    """In kA: what carries this power where the voltage is kilovolts + ohms × the current."""
    square = kilovolts**2 + 4 * ohms * mw
    if square < 0:
        raise record.error(f"the line cannot carry {abs(mw):g} MW at {kilovolts:g} kV")
    return 2 * mw / (kilovolts + sqrt(square))


def _add_two_terminal(grid: RawBuilder, line: Record, converters: list[Record]) -> None:
    mode, order = line.code("MDC", _BLOCKED, range(3)), line.number("SETVL")
    # VSCHD is held at the point of the line that lies RCOMP from the inverter.
    to_ends = line.number("RDC") - line.number("RCOMP"), -line.number("RCOMP")
    kilovolts = kiloamperes = 0.0
    if mode != _BLOCKED and order and not any(grid.is_isolated(record, "IP") for record in converters):
        kilovolts, kiloamperes = line.positive("VSCHD", None), abs(order) / 1000
        if mode == _BY_POWER:
            kiloamperes = _current(line, abs(order), kilovolts, to_ends[order < 0])
        grid.approximate(f"two-terminal DC line {line.text('NAME')}", _FIXED)
    for record, sign, ohms in zip(converters, (1, -1), to_ends, strict=True):
        _add_converter(grid, line, record, "D", kilovolts + ohms * kiloamperes, sign * kiloamperes)


def _add_multi_terminal(grid: RawBuilder, entry: range) -> None:
    raw, line = grid.raw, grid.raw.record(entry[0], "multi-terminal DC line")
    first_bus = 1 + line.whole("NCONV")
    first_link = first_bus + line.whole("NDCBS")
    converters = [raw.record(at, "line-commutated converter") for at in entry[1:first_bus]]
    buses = [raw.record(at, "DC bus") for at in entry[first_bus:first_link]]
    if line.code("MDC", _BLOCKED, range(3)) == _BLOCKED:
        return
    place = f"{line.kind} {line.text('NAME')}"
    states = _dc_flow(line, converters, buses, [raw.record(at, "DC link") for at in entry[first_link:]])
    for record, state in zip(converters, states, strict=False):
        _add_converter(grid, line, record, "N", *state)
    unsolved = "it is left out, with all its power: only one pole of converters in parallel is modelled"
    grid.approximate(place, _FIXED if states else unsolved)


def _dc_flow(
    line: Record, converters: list[Record], buses: list[Record], links: list[Record]
) -> list[tuple[float, float]]:
    """Each converter's kV, and the kA that it feeds in. One holds the voltage, and takes what is left."""
    rows = {bus.whole("IDC"): row for row, bus in enumerate(buses)}
    by_ac_bus = {bus.whole("IB"): row for row, bus in enumerate(buses)}
    numbers = [record.whole("IP") for record in converters]
    ends = [[rows.get(abs(link.whole(end)), -1) for end in ("IDC", "JDC")] for link in links]
    known = line.whole("VCONV") in numbers and set(numbers) <= set(by_ac_bus)
    if not known or any(-1 in pair for pair in ends):
        raise line.error("VCONV, a converter or a link names a bus that this line does not have")
    if line.whole("VCONVN") or any(bus.whole("IDC2") for bus in buses):
        return []
    conductance = 1e-9 * np.eye(len(buses))  # a bus may have no link
    for link, (first, second) in zip(links, ends, strict=True):
        siemens = 1 / max(link.number("RDC"), 1e-4)
        np.add.at(
            conductance, ([first, second] * 2, [first, second, second, first]), [siemens] * 2 + [-siemens] * 2
        )
    at, holder = [by_ac_bus[number] for number in numbers], numbers.index(line.whole("VCONV"))
    held = converters[holder].positive("SETVL", None)
    conductance[at[holder]] = np.arange(len(buses)) == at[holder]
    ohms = np.linalg.pinv(conductance, rcond=0)[np.ix_(at, at)] * (np.array(at) != at[holder])
    orders = np.array([record.number("SETVL") for record in converters]) * (np.arange(len(at)) != holder)
    kilovolts = np.full(len(at), held)
    for _ in range(20):
        kiloamperes = orders / (kilovolts if line.whole("MDC") == _BY_POWER else 1000)
        kilovolts = held + ohms @ kiloamperes
        if not np.all(np.abs(kilovolts - held) < held / 2):
            raise line.error("its links cannot carry what its converters are set to")
    kiloamperes[holder] = -kiloamperes.sum()
    return list(zip(kilovolts.tolist(), kiloamperes.tolist(), strict=True))


def _add_converter(
    grid: RawBuilder, line: Record, record: Record, letter: str, kilovolts: float, kiloamperes: float
) -> None:
    """A rectifier's current is positive. It and an inverter both draw reactive power."""
    number, name = grid.number(record, "IP"), line.identifier("NAME")
    bus, power = grid.at(letter, number, name), 0j
    if kiloamperes:
        kilovolts += 2 * record.number("NB") * record.number("RC") * kiloamperes
        if kilovolts <= 0:
            raise line.error("the current leaves no voltage at one end of the line")
        mw = kilovolts * kiloamperes
        power = complex(mw, abs(mw) * _tan_phi(record, kilovolts, abs(kiloamperes), grid.buses[bus].vm))
    identifier, live = grid.unique(f"LccConverter-{number}-{name}", line), line.whole("MDC") != _BLOCKED
    grid.loads.append(Load(identifier, line.text("NAME"), bus, power / grid.base_mva, live))


def _tan_phi(converter: Record, kilovolts: float, kiloamperes: float, vm: float) -> float:
    """From the bridge's equations at the stored tap and voltage, with its angle kept within its limits."""
    bridges, least, most = converter.number("NB"), converter.number("ANMN"), converter.number("ANMX")
    valve_kv = vm * converter.number("EBAS") * converter.number("TR", 1) / converter.positive("TAP", 1)
    if bridges <= 0 or valve_kv <= 0:  # PowSyBl writes no bridge, and the power factor as this angle
        return tan(acos(max((cos(radians(most)) + 0.5) / 2, 0.1)))
    drop = 3 / pi * abs(converter.number("XC")) * kiloamperes
    delayed = kilovolts / bridges + drop  # the voltage without load, times the cosine of the angle
    angle = acos(min(delayed / (_DC_PER_AC * valve_kv), 1))
    angle = min(max(angle, radians(least)), radians(most if least <= most and 0 < most < 85 else 85))
    overlap = acos(cos(angle) * (1 - 2 * drop / delayed)) - angle
    if overlap < 1e-6:
        return tan(angle)
    end = 2 * (angle + overlap)
    return (2 * overlap + sin(2 * angle) - sin(end)) / max(cos(2 * angle) - cos(end), 1e-12)


def _add_vsc(grid: RawBuilder, line: Record, converters: list[Record]) -> None:
    types = [0 if grid.is_isolated(each, "IBUS") else each.code("TYPE", 0, range(3)) for each in converters]
    live = line.status("MDC") and all(types)
    delivered = [record.number("DCSET") * live for record in converters]
    if live and _HOLDS_POWER not in types:
        raise line.error("both converters hold the DC voltage, so nothing sets the line's power")
    if live and _HOLDS_DC_VOLTAGE in types:
        balancing, ohms = types.index(_HOLDS_DC_VOLTAGE), line.number("RDC")
        kilovolts, mw = converters[balancing].positive("DCSET", None), delivered[1 - balancing]
        current = mw / kilovolts
        for _ in range(3):  # the losses hardly change it
            current = _current(line, mw + _loss_mw(converters[1 - balancing], current), kilovolts, -ohms)
        delivered[balancing] = -kilovolts * current - _loss_mw(converters[balancing], current)
    name = line.identifier("NAME")
    for record, kind, mw in zip(converters, types, delivered, strict=True):
        number, p = grid.number(record, "IBUS"), mw / grid.base_mva
        identifier = grid.unique(f"VscConverter-{number}-{name}", line)
        source = Generator(identifier, "", grid.at("V", number, name), p, p_min=p, p_max=p)
        # The one that holds the DC voltage still gives reactive power when the other is out.
        source.running = line.status("MDC") and (live or kind == _HOLDS_DC_VOLTAGE)
        source.q_min = record.limit("MINQ", -9999) / grid.base_mva
        source.q_max = record.limit("MAXQ", 9999) / grid.base_mva
        grid.generators.append(source)
        if record.code("MODE", 1, (1, 2)) == 1:
            source.vm_set = record.positive("ACSET", 1) if source.running else record.number("ACSET") or 1
            regulate(grid, source, record, number, "VSREG")
        elif p:
            source.q = p * reactive_share(record, "ACSET")
    if live:
        grid.approximate(f"VSC DC line {line.text('NAME')}", _FIXED)


def _loss_mw(converter: Record, kiloamperes: float) -> float:
    kilowatts = converter.number("ALOSS") + converter.number("BLOSS") * abs(kiloamperes) * 1000
    return max(kilowatts, converter.number("MINLOSS")) / 1000

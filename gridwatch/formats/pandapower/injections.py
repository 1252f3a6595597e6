"""pandapower's sources, plants, loads, shunts and equivalents."""

import re
from math import inf, isfinite, radians, sqrt

import numpy as np

from gridwatch.errors import InputError
from gridwatch.formats.builder import Branch, Generator, Load, Shunt
from gridwatch.formats.pandapower.branches import thyristor_susceptance
from gridwatch.formats.pandapower.grid import NetBuilder, identifier
from gridwatch.formats.rows import Row
from gridwatch.network.controls import VoltageDependence
from gridwatch.network.model import PiecewiseCost, PolynomialCost

_KINDS = {
    "solar": re.compile(r"(?<![a-z])(pv|solar|photovolt|lv_res$)"),
    "wind": re.compile(r"(?<![a-z])(wind(?!ing)|(wp|wt|wka|wea)(?![a-z]))"),
}
_MOST_STEPS = 1000
_ROUNDING = 1.001


def add_injections(grid: NetBuilder) -> None:
    for table, add in (
        ("ext_grid", _add_external_grid),
        ("gen", _add_machine),
        ("sgen", _add_plant),
        ("asymmetric_sgen", _add_unbalanced),
        ("storage", _add_storage),
        ("dcline", _add_dc_line),
        ("svc", _add_compensator),
        ("ssc", _add_converter),
        ("load", _add_load),
        ("asymmetric_load", _add_unbalanced),
        ("motor", _add_motor),
        ("shunt", _add_shunt),
        ("ward", _add_ward),
        ("xward", _add_extended_ward),
    ):
        for row in grid.rows(table):
            add(grid, row)
    angles = [bus.va for bus in grid.buses if bus.slack]
    if not angles:
        raise InputError("no ext_grid, and no gen with slack set, is in service", grid.file)
    for bus in grid.buses:
        if not bus.slack:
            bus.va = angles[0]  # a flat start is flat at the source's angle
    _add_costs(grid)


def _generator(grid: NetBuilder, row: Row, mva: complex) -> Generator:
    power = mva / grid.base_mva
    generator = Generator(identifier(row), row.text("name"), grid.bus(row), power.real, power.imag)
    generator.running = grid.is_live(row, "bus")
    grid.generators.append(generator)
    return generator


def _condenser(grid: NetBuilder, row: Row, set_point: str) -> Generator:
    source = _generator(grid, row, 0j)
    source.regulates, source.vm_set, source.p_min, source.p_max = True, row.positive(set_point), 0, 0
    return source


def _power(row: Row) -> complex:
    return complex(row.number("p_mw"), row.number("q_mvar", 0)) * row.number("scaling", 1)


def _limit(grid: NetBuilder, generator: Generator, row: Row, least_mw: float, most_mw: float) -> None:
    generator.p_min = row.number("min_p_mw", least_mw) / grid.base_mva
    generator.p_max = row.number("max_p_mw", most_mw) / grid.base_mva
    generator.rating = (row.number("sn_mva", 0) or inf) / grid.base_mva
    generator.q_min = row.number("min_q_mvar", -inf) / grid.base_mva
    generator.q_max = row.number("max_q_mvar", inf) / grid.base_mva


def _kind(row: Row) -> str:
    """SimBench's low-voltage plants say what they are only in the name of their profile. Their sum, on a
    medium-voltage grid, has the type lv_RES, and is all solar.
    """
    for column in ("type", "profile", "name"):
        for kind, pattern in _KINDS.items():
            if pattern.search(row.text(column).lower()):
                return kind
    return "other"


def _add_external_grid(grid: NetBuilder, row: Row) -> None:
    source = _generator(grid, row, 0j)
    _limit(grid, source, row, -inf, inf)
    source.regulates, source.vm_set = True, row.positive("vm_pu")
    if source.running:
        bus = grid.buses[source.bus]
        bus.slack, bus.vm, bus.va = True, source.vm_set, radians(row.number("va_degree", 0))


def _add_machine(grid: NetBuilder, row: Row) -> None:
    machine = _generator(grid, row, row.number("p_mw") * row.number("scaling", 1))
    _limit(grid, machine, row, min(row.number("p_mw"), 0), row.number("sn_mva", 0) or inf)
    machine.regulates, machine.vm_set, machine.kind = True, row.positive("vm_pu"), _kind(row)
    if machine.running and row.flag("slack"):
        grid.buses[machine.bus].slack = True
    if row.flag("reactive_capability_curve"):
        machine.q_min, machine.q_max = (mvar / grid.base_mva for mvar in _capability(grid, row))
        grid.approximate(row.place, "its reactive limits are those of its curve at the file's output")


def _capability(grid: NetBuilder, row: Row) -> tuple[float, float]:
    curve = row.text("id_q_capability_characteristic")
    points = sorted(
        (point.number("p_mw"), point.number("q_min_mvar"), point.number("q_max_mvar"))
        for point in grid.rows("q_capability_curve_table")
        if point.text("id_q_capability_curve") == curve
    )
    if not points:
        raise row.error(f"q_capability_curve_table has no curve {curve}")
    outputs, lows, highs = zip(*points, strict=True)
    output = row.number("p_mw")
    return float(np.interp(output, outputs, lows)), float(np.interp(output, outputs, highs))


def _size(grid: NetBuilder, plant: Generator, row: Row, outputs: list[float], stores: bool = False) -> None:
    """Without a stated maximum, its capacity is its rating, unless the file's own output belies that."""
    largest, rating = max(map(abs, outputs)), row.number("sn_mva", 0)
    most = max(rating, largest) if rating and largest <= _ROUNDING * rating else inf
    _limit(grid, plant, row, -most if stores or min(outputs) < 0 else 0, most)
    plant.p_guess = largest / grid.base_mva


def _add_plant(grid: NetBuilder, row: Row) -> None:
    plant = _generator(grid, row, _power(row))
    _size(grid, plant, row, [row.number("p_mw"), _power(row).real])
    plant.kind = _kind(row)


def _add_storage(grid: NetBuilder, row: Row) -> None:
    """pandapower counts charging as positive."""
    store = _generator(grid, row, -_power(row))
    _size(grid, store, row, [row.number("p_mw"), _power(row).real], stores=True)
    store.p_min, store.p_max = -store.p_max, -store.p_min
    store.q_min, store.q_max = -store.q_max, -store.q_min


def _add_dc_line(grid: NetBuilder, row: Row) -> None:
    sent = abs(row.number("p_mw"))
    received = sent * (1 - row.number("loss_percent", 0) / 100) - row.number("loss_mw", 0)
    injected = (-sent, received) if row.number("p_mw") > 0 else (received, -sent)
    for end, mw in zip(("from", "to"), injected, strict=True):
        p = mw / grid.base_mva
        converter = Generator(f"{identifier(row)}:{end}", row.text("name"), grid.bus(row, f"{end}_bus"), p)
        converter.p_min = converter.p_max = p
        converter.q_min = row.number(f"min_q_{end}_mvar", -inf) / grid.base_mva
        converter.q_max = row.number(f"max_q_{end}_mvar", inf) / grid.base_mva
        converter.regulates, converter.vm_set = True, row.positive(f"vm_{end}_pu")
        converter.running = grid.is_live(row, f"{end}_bus")
        grid.generators.append(converter)
    if grid.is_live(row):
        grid.approximate(row.place, "the DC link is a fixed transfer between two regulating generators")


def _add_compensator(grid: NetBuilder, row: Row) -> None:
    def susceptance(angle: float) -> float:
        return thyristor_susceptance(row, angle) * grid.base_ohms(grid.bus(row))

    if not row.flag("controllable"):
        mvar = susceptance(row.number("thyristor_firing_angle_degree")) * grid.base_mva
        _shunt(grid, row, identifier(row), -1j * mvar)
        return
    compensator = _condenser(grid, row, "set_vm_pu")
    angles = row.number("min_angle_degree", 90), row.number("max_angle_degree", 180)
    compensator.q_min, compensator.q_max = sorted(susceptance(at) * compensator.vm_set**2 for at in angles)
    if compensator.running:
        grid.approximate(row.place, "its reactive limits are those at its voltage set-point")


def _add_converter(grid: NetBuilder, row: Row) -> None:
    if not grid.is_live(row, "bus"):
        return
    if not row.flag("controllable", True):
        raise row.error("a compensator with a fixed internal voltage cannot be represented")
    _condenser(grid, row, "set_vm_pu")
    grid.approximate(row.place, "it holds its bus's voltage without losses")


def _load(grid: NetBuilder, row: Row, element: str, mva: complex) -> None:
    live = grid.is_live(row, "bus")
    grid.loads.append(Load(element, row.text("name"), grid.bus(row), mva / grid.base_mva, live))


def _shunt(grid: NetBuilder, row: Row, element: str, consumed_mva: complex) -> None:
    admittance = consumed_mva.conjugate() / grid.base_mva
    grid.shunts.append(Shunt(element, row.text("name"), grid.bus(row), admittance, grid.is_live(row, "bus")))


def _add_load(grid: NetBuilder, row: Row) -> None:
    _load(grid, row, row.index, _power(row))
    shares = [
        row.number(f"const_{part}_{power}_percent", row.number(f"const_{part}_percent", 0)) / 100
        for power in "pq"
        for part in "iz"
    ]
    if not all(map(isfinite, shares)):
        raise row.error("its constant-current and constant-impedance shares must be finite")
    if any(shares) and grid.options.flag("voltage_depend_loads", True):
        grid.controls.append(VoltageDependence(row.index, *shares))


def _add_unbalanced(grid: NetBuilder, row: Row) -> None:
    phases = (complex(row.number(f"p_{phase}_mw", 0), row.number(f"q_{phase}_mvar", 0)) for phase in "abc")
    total = sum(phases) * row.number("scaling", 1)
    if row.table == "asymmetric_load":
        _load(grid, row, identifier(row), total)
    else:
        plant = _generator(grid, row, total)
        _size(grid, plant, row, [total.real])
        plant.kind = _kind(row)
    if grid.is_live(row, "bus"):
        grid.approximate(row.place, "it is unbalanced, and its total is spread evenly over the phases")


def _add_motor(grid: NetBuilder, row: Row) -> None:
    shaft_mw = row.number("pn_mech_mw") * row.number("loading_percent", 100) / 100 * row.number("scaling", 1)
    mw, cos_phi = shaft_mw * 100 / row.positive("efficiency_percent", 100), row.positive("cos_phi")
    if cos_phi > 1:
        raise row.error(f"cos_phi is {cos_phi:g}, which is above 1")
    _load(grid, row, identifier(row), complex(mw, abs(mw) * sqrt(1 / cos_phi**2 - 1)))


def _add_shunt(grid: NetBuilder, row: Row) -> None:
    bus_kv = grid.buses[grid.bus(row)].base_kv
    scale, present = (bus_kv / row.positive("vn_kv", bus_kv)) ** 2, row.number("step", 1)

    def consumed(data: Row) -> complex:
        return complex(data.number("p_mw", 0), data.number("q_mvar")) * scale

    if row.flag("step_dependency_table"):
        table, wanted = grid.rows("shunt_characteristic_table"), row.text("id_characteristic_table")
        steps = {at.number("step"): consumed(at) for at in table if at.text("id_characteristic") == wanted}
        if present not in steps:
            raise row.error(f"shunt_characteristic_table has no row for its step {present:g}")
        _shunt(grid, row, row.index, steps[present])
        steps.setdefault(0, 0j)
    else:
        _shunt(grid, row, row.index, consumed(row) * present)
        most = row.number("max_step", 0)
        steps = {at: consumed(row) * at for at in range(int(most) + 1 if 0 < most <= _MOST_STEPS else 0)}
    grid.shunt_steps[row.index] = {round(at): steps[at].conjugate() / grid.base_mva for at in sorted(steps)}


def _add_ward(grid: NetBuilder, row: Row) -> None:
    _load(grid, row, identifier(row), complex(row.number("ps_mw"), row.number("qs_mvar")))
    _shunt(grid, row, identifier(row), complex(row.number("pz_mw"), row.number("qz_mvar")))


def _add_extended_ward(grid: NetBuilder, row: Row) -> None:
    """A ward, and a voltage source without active power behind an impedance."""
    _add_ward(grid, row)
    bus, source = grid.bus(row), _condenser(grid, row, "vm_pu")
    source.bus = grid.add_internal_bus(f"source of {source.id}", bus)
    impedance = complex(row.number("r_ohm"), row.number("x_ohm")) / grid.base_ohms(bus)
    grid.branches.append(Branch(source.id, source.name, bus, source.bus, impedance, closed=source.running))


def _add_costs(grid: NetBuilder) -> None:
    generators = {each.id: each for each in grid.generators if not each.id.startswith("storage")}
    for row in grid.rows("poly_cost"):
        if priced := generators.get(f"{row.text('et')}:{row.text('element')}"):
            columns = ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")
            priced.cost = PolynomialCost(tuple(row.number(column, 0) for column in columns))
    for row in grid.rows("pwl_cost"):
        priced = generators.get(f"{row.text('et')}:{row.text('element')}")
        if priced and row.text("power_type") != "q":
            priced.cost = _piecewise_cost(row)


def _piecewise_cost(row: Row) -> PiecewiseCost:
    try:
        segments = [(float(start), float(end), float(price)) for start, end, price in row.cells["points"]]
        points = [(segments[0][0], segments[0][0] * segments[0][2])]
    except (TypeError, ValueError, LookupError) as error:
        raise row.error("points must be a list of [from MW, to MW, price]") from error
    for start, end, price in segments:
        points.append((end, points[-1][1] + (end - start) * price))
    return PiecewiseCost(tuple(points))

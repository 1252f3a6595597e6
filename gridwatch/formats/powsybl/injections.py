"""IIDM's generators, batteries, compensators, converters, loads and shunts."""

from math import acos, inf, tan

from gridwatch.formats.builder import Generator, Load, Shunt
from gridwatch.formats.powsybl.grid import IidmBuilder
from gridwatch.formats.rows import Row

_KINDS = {"SOLAR": "solar", "WIND": "wind"}
_PLACEHOLDER_MW = 9999  # for "no limit", in RAWX and UCTE
# Open Load Flow's conditions for a generator to hold a voltage.
_LEAST_REACTIVE_RANGE_MVAR = 1.0
_PLAUSIBLE_VM, _PLAUSIBLE_ABOVE_KV = (0.8, 1.2), 20.0


def add_injections(grid: IidmBuilder) -> None:
    for row in grid.rows("generators"):
        _add_generator(grid, row)
    regulation = grid.document.extension("voltageRegulation")
    for row in grid.rows("batteries"):
        battery = _source(grid, row, row.number("target_p"))
        if (control := regulation.get(row.index)) and control.flag("voltage_regulator_on"):
            regulate(grid, battery, row, control.positive("target_v"))
    for row in grid.rows("static_var_compensators"):
        _add_compensator(grid, row)
    for row in grid.rows("hvdc_lines"):
        _add_dc_link(grid, row)
    for row in grid.rows("loads"):
        _add_load(grid, row, complex(row.number("p0"), row.number("q0")))
    for row in grid.rows("shunt_compensators"):
        bus = grid.bus(row)
        admittance = complex(row.number("g", 0), row.number("b")) * grid.base_ohms(bus)
        grid.shunts.append(Shunt(row.index, row.text("name"), bus, admittance, grid.is_attached(row)))


def _add_load(grid: IidmBuilder, row: Row, mva: complex) -> None:
    load = Load(row.index, row.text("name"), grid.bus(row), mva / grid.base_mva, grid.is_attached(row))
    grid.loads.append(load)


def _source(grid: IidmBuilder, row: Row, mw: float) -> Generator:
    base = grid.base_mva
    source = Generator(
        row.index, row.text("name"), grid.bus(row), mw / base, row.number("target_q", 0) / base
    )
    least, most = row.number("min_p", mw), row.number("max_p", mw)
    source.p_min = -inf if least == -_PLACEHOLDER_MW else least / base
    source.p_max = inf if most == _PLACEHOLDER_MW else most / base
    if row.table == "battery" and not row.has("max_p"):
        source.p_max, source.p_guess = inf, abs(source.p)
    if row.table == "battery" and not row.has("min_p"):
        source.p_min = -inf
    source.q_min = row.number("min_q_at_target_p", row.number("min_q", -inf)) / base
    source.q_max = row.number("max_q_at_target_p", row.number("max_q", inf)) / base
    source.running = grid.is_attached(row)
    grid.generators.append(source)
    return source


def _add_generator(grid: IidmBuilder, row: Row) -> None:
    generator = _source(grid, row, row.number("target_p"))
    generator.kind = _KINDS.get(row.text("energy_source"), "other")
    if not row.has("max_p"):
        generator.p_max = inf
    generator.rating = (row.number("rated_s", 0) or inf) / grid.base_mva
    if not row.flag("voltage_regulator_on"):
        return
    if row.text("bus_id") in grid.slack_nodes:  # a reference has no limits, and its output is a result
        regulate(grid, generator, row, row.positive("target_v"))
    elif generator.p == 0 and generator.p_min > 0 and not row.flag("condenser"):
        grid.approximate(row.place, "with no output and a minimum above 0, it counts as not regulating")
    elif (generator.q_max - generator.q_min) * grid.base_mva < _LEAST_REACTIVE_RANGE_MVAR:
        grid.without_range.append((row, generator))
    else:
        regulate(grid, generator, row, row.positive("target_v"))


def regulate(grid: IidmBuilder, source: Generator, row: Row, kilovolts: float) -> None:
    held = grid.position(row.text("regulated_bus_breaker_bus_id"))
    held = source.bus if held is None else held
    vm, base_kv = kilovolts / grid.buses[held].base_kv, grid.buses[held].base_kv
    if base_kv > _PLAUSIBLE_ABOVE_KV and not _PLAUSIBLE_VM[0] <= vm <= _PLAUSIBLE_VM[1]:
        grid.approximate(row.place, f"its set-point of {vm:.3f} pu is implausible, so it does not regulate")
        return
    source.regulates, source.vm_set = True, vm
    if not row.flag("connected"):
        return
    if grid.node(held) != grid.node(source.bus):
        grid.remote.append((row, source, held))
    if row.text("reactive_limits_kind") == "CURVE":
        grid.approximate(row.place, "its reactive limits are those of its curve at the file's output")


def _add_compensator(grid: IidmBuilder, row: Row) -> None:
    compensator = _source(grid, row, 0)
    mode = row.text("regulation_mode") if row.flag("regulating") else "OFF"
    compensator.q = -compensator.q if mode == "REACTIVE_POWER" else 0  # its set-point counts as a load's
    if mode == "VOLTAGE":
        regulate(grid, compensator, row, row.positive("target_v"))
        scale = grid.base_ohms(compensator.bus) * compensator.vm_set**2
        compensator.q_min = row.number("b_min", -inf) * scale
        compensator.q_max = row.number("b_max", inf) * scale
        grid.approximate(row.place, "its reactive limits are those at its voltage set-point")


def _add_dc_link(grid: IidmBuilder, link: Row) -> None:
    stations = {row.index: row for kind in ("vsc", "lcc") for row in grid.rows(f"{kind}_converter_stations")}
    rectifier, inverter = (stations[link.text(f"converter_station{side}_id")] for side in "12")
    if link.text("converters_mode").startswith("SIDE_1_INVERTER"):
        rectifier, inverter = inverter, rectifier
    live = rectifier.flag("connected") and inverter.flag("connected")
    drawn = link.number("target_p") * live
    sent = drawn * (1 - rectifier.number("loss_factor", 0) / 100)
    arrived = sent - link.number("r") * (sent / link.positive("nominal_v")) ** 2
    delivered = arrived * (1 - inverter.number("loss_factor", 0) / 100)
    droop = grid.document.extension("hvdcAngleDroopActivePowerControl").get(link.index)
    for row, mw in ((rectifier, -drawn), (inverter, delivered)):
        if live and droop and droop.flag("enabled"):
            mw = grid.solution_at(grid.bus(row)).injected_mva.get(row.index, mw).real
        if row.has("power_factor"):
            _add_load(grid, row, complex(-mw, abs(mw * tan(acos(row.number("power_factor"))))))
            continue
        converter = _source(grid, row, mw)
        if row.flag("voltage_regulator_on"):
            regulate(grid, converter, row, row.positive("target_v"))
    if live:
        grid.approximate(link.place, "the DC link is a fixed transfer; its controls are not modelled")

"""pandapower's lines, impedances and series capacitors."""

from math import inf, pi, radians, sin

from gridwatch.formats.builder import Branch
from gridwatch.formats.pandapower.grid import NetBuilder, identifier
from gridwatch.formats.rows import Row

_NO_CURRENT_LIMIT_KA = 99999  # what pandapower's converters write for an unrated line
_REFERENCE_CELSIUS = 20
_RESISTANCE_PER_KELVIN = 4.03e-3  # aluminium


def add_branches(grid: NetBuilder) -> None:
    grid.branches += [_line(grid, row) for row in grid.rows("line")]
    grid.branches += [_impedance(grid, row) for row in grid.rows("impedance")]
    grid.branches += [_series_capacitor(grid, row) for row in grid.rows("tcsc")]


def thyristor_susceptance(row: Row, angle: float) -> float:
    """In siemens, capacitive if positive: a capacitor beside a reactor fired at this angle in degrees."""
    conducting = (2 * (pi - radians(angle)) + sin(2 * radians(angle))) / pi
    if row.number("x_cvar_ohm") == 0:
        raise row.error("x_cvar_ohm is 0")
    return -conducting / row.positive("x_l_ohm") - 1 / row.number("x_cvar_ohm")


def _line(grid: NetBuilder, row: Row) -> Branch:
    from_bus, to_bus = grid.end(row, "from_bus"), grid.end(row, "to_bus")
    length, parallel = row.number("length_km"), row.positive("parallel", 1)
    grid.lengths_km[identifier(row)] = length
    resistance = row.number("r_ohm_per_km")
    if grid.options.flag("consider_line_temperature"):
        warming = row.number("temperature_degree_celsius") - _REFERENCE_CELSIUS
        resistance *= 1 + row.number("alpha", _RESISTANCE_PER_KELVIN) * warming
    ohms = complex(resistance, row.number("x_ohm_per_km")) * length / parallel
    susceptance = 2 * pi * grid.document.settings.positive("f_hz") * row.number("c_nf_per_km") * 1e-9
    siemens = complex(row.number("g_us_per_km", 0) * 1e-6, susceptance) * length * parallel
    kiloamperes = row.number("max_i_ka", inf)
    if not 0 < kiloamperes < _NO_CURRENT_LIMIT_KA:
        kiloamperes = inf
    kiloamperes *= row.positive("df", 1) * parallel
    base = grid.base_ohms(from_bus)
    return Branch(
        identifier(row),
        row.text("name"),
        from_bus,
        to_bus,
        impedance=ohms / base,
        from_shunt=siemens * base / 2,
        to_shunt=siemens * base / 2,
        closed=grid.is_live(row),
        from_rating=grid.current_pu(kiloamperes, from_bus),
        to_rating=grid.current_pu(kiloamperes, to_bus),
        rated_by_current=True,
    )


def _impedance(grid: NetBuilder, row: Row) -> Branch:
    scale = grid.base_mva / row.positive("sn_mva")
    forward = complex(row.number("rft_pu"), row.number("xft_pu"))
    backward = complex(row.number("rtf_pu", forward.real), row.number("xtf_pu", forward.imag))
    live = grid.is_live(row, "from_bus", "to_bus")
    if live and abs(forward - backward) > 1e-9 * abs(forward):
        grid.approximate(row.place, "its impedance differs by direction; the mean of the two is used")
    return Branch(
        identifier(row),
        row.text("name"),
        grid.bus(row, "from_bus"),
        grid.bus(row, "to_bus"),
        impedance=(forward + backward) / 2 * scale,
        from_shunt=complex(row.number("gf_pu", 0), row.number("bf_pu", 0)) / scale,
        to_shunt=complex(row.number("gt_pu", 0), row.number("bt_pu", 0)) / scale,
        closed=live,
    )


def _series_capacitor(grid: NetBuilder, row: Row) -> Branch:
    from_bus, to_bus = grid.bus(row, "from_bus"), grid.bus(row, "to_bus")
    live = grid.is_live(row, "from_bus", "to_bus")
    if live and row.flag("controllable"):
        grid.approximate(row.place, "it stays at the file's firing angle and does not control its flow")
    siemens = 1j * thyristor_susceptance(row, row.number("thyristor_firing_angle_degree"))
    impedance = 1 / siemens / grid.base_ohms(from_bus) if siemens else inf
    return Branch(identifier(row), row.text("name"), from_bus, to_bus, impedance, closed=live)

"""What each kind of RAW record becomes."""

import cmath
import math
from pathlib import Path

import numpy as np
import pytest

from gridwatch import load_network
from gridwatch.network.circuit import circuit_of
from gridwatch.network.controls import RemoteRegulation, SwitchedShunt, TapChanger
from tests.support.data import matpower_case, reference_data
from tests.support.peers import solved

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def edited(tmp_path):
    def edited(name, *changes):
        text = (SAMPLES / name).read_text("utf-8")
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert text.count(old) == 1
            text = text.replace(old, new)
        (tmp_path / name).write_text(text, "utf-8")
        return load_network(tmp_path / name)

    return edited


@pytest.fixture(scope="module")
def coast():
    return load_network(SAMPLES / "coast.raw")


def cell(table, element, column):
    return getattr(table, column)[table.position(element)]


def noted(network, element, words):
    lines = network.approximations + network.controls.not_modelled()
    return any(line.startswith(element) and words in line for line in lines)


def test_identifiers_limits_and_rating_units():
    network = load_network(SAMPLES / "valley.raw")
    buses, branches = network.buses, network.branches
    assert [cell(buses, "2", column) for column in ("names", "vm_min", "vm_max")] == [
        "MÜHLE, OST",
        0.94,
        1.06,
    ]
    assert (cell(buses, "99", "in_service"), cell(buses, "30", "area")) == (False, "2")
    assert (network.generators.ids, network.generators.kind) == (("B1-G1", "B3-GW1"), ("other", "wind"))
    assert network.shunts.ids == ("B20-SH1", "B21-SwSH1")
    assert branches.ids[3:6] == ("L-1-3-2", "T-3-30-1", "T-2-20-21-1:1")
    assert branches.rated_by_current.tolist() == [True] * 4 + [False] * 4
    assert branches.from_rating * 100 == pytest.approx([90, 60, np.inf, 60, 20, 40, 30, 12])
    assert branches.from_emergency * 100 == pytest.approx([100, 70, np.inf, 60, 22, 44, 33, 13])


def test_records_that_repeat_an_identifier_all_count(edited):
    network = edited("valley.raw", "21,'2 ',0", "21,'1 ',1", "1,    3,'2 '", "1,3,'1'")
    at_works = network.loads.bus == network.buses.position("21")
    assert network.loads.power[at_works & network.loads.in_service].tolist() == [0.07 + 0.03j, 0.04 + 0.01j]
    assert network.branches.ids[2:4] == ("L-1-3-1", "L-1-3-1_2")
    assert noted(network, "load B21-L1_2", "both count")


@pytest.mark.parametrize("parts", [(6, 2, 1.5, 1, 2, -3), (0, 2, 4, 0, -4, 2), (0, 0, 0, 0, 5, 0)])
def test_a_load_draws_by_its_law(parts, edited):
    old = "6.000,     2.000,     0.000,     0.000,     0.000,     0.000"
    network = edited("valley.raw", old, ",".join(map(str, parts)))
    voltages, circuit = solved(network)[0], circuit_of(network)
    row, here = network.branches.position("T-3-30-1"), voltages["30"]
    drawn = -100 * here * (circuit.y_tf[row] * voltages["3"] + circuit.y_tt[row] * here).conjugate()
    (pl, ql, ip, iq, yp, yq), v = parts, abs(here)
    assert drawn == pytest.approx(complex(pl + ip * v + yp * v**2, ql + iq * v - yq * v**2), abs=1e-5)


def test_generation_inside_a_load_is_taken_off(coast):
    assert cell(coast.loads, "B3-L1", "power") == pytest.approx(0.8 + 0.18j)


def test_a_generator_on_a_load_bus_gives_nothing(edited):
    network = edited("valley.raw", "110.0000,2", "110,1")
    assert network.generators.running.tolist() == [True, False]
    assert noted(network, "generator B3-GW1", "gives nothing")


def test_the_swing_has_no_reactive_limits(edited):
    network = edited("valley.raw", "200.000,  -200.000", "0,0")
    assert solved(network, q_limits=True)[0] == pytest.approx(
        solved(edited("valley.raw"), True)[0], nan_ok=True
    )


@pytest.mark.parametrize(
    ("old", "new", "limits"),
    [("15.000,   -15.000", "4,4", (4, 4)), ("0,1.0,1,1.0\n", "0,1,2,0.8\n", (-18.75, 18.75)),
     ("0,1.0,1,1.0\n", "0,1,3,-0.8\n", (-18.75, -18.75)), ("0,1.0,1,1.0\n", "0,1,4,0.8\n", (0, 0))],
)  # fmt: skip
def test_reactive_ranges(old, new, limits, edited):
    generators = edited("valley.raw", old, new).generators
    assert (generators.q_min[1] * 100, generators.q_max[1] * 100) == pytest.approx(limits)
    assert generators.regulates[1] if limits[0] < limits[1] else generators.q[1] == generators.q_max[1]


def test_without_a_swing_the_outputs_are_balanced_by_capacity(edited):
    network = edited("valley.raw", "110.0000,3", "110,2", "37.000", "71")
    assert network.buses.slack[0] and noted(network, "bus 1", "names no slack")
    moved = network.generators.p * 100 - [71, 25]
    assert moved[0] / moved[1] == pytest.approx(300 / 40)
    assert moved.sum() == pytest.approx(61.5 - 96, abs=0.2)  # 61 MW of load, and the losses


def test_the_controls_act(coast):
    controls = coast.controls
    assert controls.remote == (RemoteRegulation("B6-G1", "2"),)
    assert controls.tap_changers == (TapChanger(("T-3-4-5-1:1",), "4", (1.01, 1.03)),)
    assert controls.switched_shunts == (SwitchedShunt("B5-SwSHA", "5", (0.97, 1.06)),)
    acting, held = (solved(network, q_limits=True)[0] for network in (coast, coast.held))
    assert abs(acting["2"]) == pytest.approx(1.02)
    assert abs(held["4"]) < 1.01 < abs(acting["4"]) < 1.03


@pytest.mark.parametrize(
    ("control", "why"),
    [("-1, 4, 0, 1.1, 0.9", None), ("1, 0, 0, 1.1, 0.9", "CONT"), ("1, 4, 0, 242, 198", "no usable range"),
     ("2, 4, 0, 1.1, 0.9", "reactive flow")],
)  # fmt: skip
def test_a_tap_changer_that_cannot_act_stays(control, why, edited):
    network = edited("coast.raw", "1, 4, 0, 1.1, 0.9", control)
    assert not network.controls.tap_changers
    assert noted(network, "transformer T-3-4-5-1:1", why or "") == bool(why)


def test_tap_positions_carry_the_impedance_correction(coast, edited):
    taps = coast.taps["T-3-4-5-1:1"]
    assert [(taps[at].ratio, taps[at].impedance / (0.001 + 0.135j)) for at in (0, 8, 16)] == [
        pytest.approx(pair) for pair in ((0.9, 1.2), (1, 1.05), (1.1, 0.9))
    ]
    assert (coast.tap_position("T-1-8-P"), len(coast.taps["T-1-8-P"])) == (12, 21)
    assert cell(coast.branches, "T-1-8-P", "impedance") == pytest.approx((0.002 + 0.2j) * (1.1 + 0.02j))
    between = edited("coast.raw", "1, 0, 0, 80", "1.004, 0, 0, 80")
    assert (len(between.taps["T-3-4-5-1:1"]), between.taps["T-3-4-5-1:1"][9].ratio) == (18, 1.004)


STEP_UP = "2, 3, 2, 60000, 0.002, 2, 'STEP-UP', 1\n240000, 0.12, 120\n15, 15, 0, 120, 132\n231, 220"
R, X, G, B = 0.002, math.sqrt(0.12**2 - 0.002**2), 0.0006, -math.sqrt(0.0024**2 - 0.0006**2)


@pytest.mark.parametrize(
    "record",
    [
        STEP_UP,
        STEP_UP.replace("\n15, 15", "\n, 0"),
        f"1, 1, 1, {G}, {B}\n{R / 1.2}, {X / 1.2}\n1, 15\n1.05, 231",
        f"3, 2, 1, {G}, {B}\n{R}, {X}, 120\n0.9375, 16\n, 231",
    ],
)
def test_a_transformer_is_the_same_in_any_units(record, edited):
    setting = edited("coast.raw", STEP_UP, record).tap_setting("T-6-2-1")
    assert setting.ratio == pytest.approx(1 / 1.05)
    assert setting.impedance == pytest.approx(complex(R, X) / 1.2 * 1.05**2)
    assert setting.from_shunt / setting.ratio**2 == pytest.approx(complex(G, B))


def test_a_star_leg_that_is_only_rounding(edited):
    old = "0.00800,0.28000,   100.00,0.01000,0.20000,   100.00,0.01100,0.42000"
    exact, near = (edited("valley.raw", old, f"0,0.1,100,0,0.2,100,0,{x}") for x in (0.3, 0.29999))
    assert solved(exact)[0] == pytest.approx(solved(near)[0], abs=1e-5, nan_ok=True)


@pytest.mark.parametrize(("status", "dead"), [(2, {"20"}), (3, {"21"}), (4, {"20", "21"}), (0, {"20", "21"})])
def test_a_winding_out_of_service(status, dead, edited):
    voltages = solved(edited("valley.raw", "'TOWN        ',1,1,", f"'TOWN',{status},1,"))[0]
    assert {bus for bus in ("2", "20", "21") if cmath.isnan(voltages[bus])} == dead


@pytest.mark.parametrize(
    ("fields", "levels"),
    [
        ("0,0,1,1.05,0.95,0,100,'',1.4,2,2.5", [0, 1.4, 2.5, 5]),
        ("1,0,1,1.05,0.95,0,100,'',0,1,-2,2,1,1,4", [-2, 0, 1, 2, 6]),
        ("1,1,1,1.05,0.95,0,100,'',0,1,-2,1,1,1,4", [-2, -1, 0, 1, 2, 3, 4, 5]),
        ("1,0,1,1.05,0.95,0,100,'',-3,2,-3", [0, -3, -6]),
        ("2,0,1,1,1,0,100,'',0,1,-32,1,32", range(-32, 33)),
    ],
)
def test_the_steps_of_a_switched_shunt(fields, levels, edited):
    old = "0,0,1,1.05000,0.95000,     0,100.0,'            ',     2.00, 3,     1.00"
    network = edited("valley.raw", old, fields)
    assert [y.imag * 100 for y in network.shunt_steps["B21-SwSH1"].values()] == pytest.approx(list(levels))
    assert network.shunts.admittance[1].imag * 100 == pytest.approx(float(fields.split(",")[8]))
    assert len(network.controls.switched_shunts) == (fields[0] != "0")


def test_switching_devices_and_substations(coast):
    voltages, loadings = solved(coast)
    assert loadings["Sw-3-7-1"] == pytest.approx(abs(25 + 5j) / 50 / abs(voltages["7"]), abs=1e-4)
    assert cell(coast.branches, "Sw-3-7-1", "from_emergency") == 0.6
    assert coast.buses.ids[cell(coast.loads, "B7-L1", "bus")] == "VL7_2"
    cranes_off = solved(coast.with_switch("VL7-Sw-1-2-1", False))[0]
    assert cmath.isnan(cranes_off["VL7_2"]) and cranes_off["7"] == cranes_off["VL7_1"]
    assert cmath.isnan(solved(coast.with_switch("Sw-3-7-1", False))[0]["7"])
    tied = solved(coast.with_switch("Sw-7-8-1", True))[0]
    assert tied["7"] == tied["8"]


def test_dc_lines_carry_their_schedules_less_their_losses(coast):
    mw = {load: power * 100 for load, power in zip(coast.loads.ids, coast.loads.power, strict=True)}
    rectifier, inverter = mw["LccConverter-1-SOUND"], mw["LccConverter-8-SOUND"]
    current = -inverter.real / 200
    assert (rectifier.real, rectifier.real + inverter.real) == pytest.approx((40, 10 * current**2))
    no_load = 3 * math.sqrt(2) / math.pi * 220 * 0.75
    assert -inverter.real / abs(inverter) == pytest.approx(200 / no_load, abs=0.002)
    # 0.2 kA reaches the middle at 100 kV, and 0.05 kA goes on from there.
    isles = [mw[f"LccConverter-{bus}-ISLES"].real for bus in (1, 3, 8)]
    assert isles == pytest.approx([20.4, -15, -4.95])
    sent, arrived = (cell(coast.generators, f"VscConverter-{bus}-CABLE", "p") * 100 for bus in (2, 8))
    current = (-sent - 0.1) / 150
    assert (arrived, -sent - arrived) == pytest.approx((15, 0.1 + 2 * current**2 + 0.05 + current), abs=1e-5)
    assert cell(coast.generators, "VscConverter-8-CABLE", "q") == pytest.approx(0.15 * 0.75)


def test_a_dc_line_with_one_end_out_carries_nothing(edited):
    holding = "2, 1, 1, 150, 1.01, 100"
    network = edited("coast.raw", "'CAPE', 220, 1", "'CAPE', 220, 4", "2, 1, 2, 150, 1, 100", holding)
    assert cell(network.loads, "LccConverter-1-SOUND", "power") == 0
    columns = ("p", "running", "regulates", "vm_set")
    assert [cell(network.generators, "VscConverter-2-CABLE", x) for x in columns] == [0, True, True, 1.01]


def test_a_stale_star_voltage_is_no_starting_point(edited):
    buses = edited("valley.raw", "100.00,1.00000,0.0000", "100,1.02,-120").buses
    assert (buses.vm[-1], buses.va[-1]) == pytest.approx((1 / 0.98, 0))


def test_facts_devices(coast, edited):
    assert cell(coast.generators, "FactsDevice-STATCOM", "q_max") == pytest.approx(0.303)
    loads = edited("coast.raw", "8, 0, 1, 0, 0, 1.01", "8, 2, 1, 20, 5, 1.01").loads
    assert [cell(loads, f"FactsDevice-STATCOM:{end}", "power") for end in "12"] == [0.2, -0.2 - 0.05j]


def test_what_is_left_out_is_listed(coast):
    for element in ("area 1", "inter-area transfer 1-2", "multi-section line 1-3", "GNE device BOX"):
        assert noted(coast, element, "left out")
    assert noted(coast, "induction machine at bus 5", "estimated")
    assert cell(coast.loads, "B5-IM1", "power") * 100 == pytest.approx(1.5 + 0.85j)


@pytest.mark.parametrize(
    "name",
    ["11BUS_KUNDUR_30.raw", "240busWECC_2018_PSS32_fixed_shunts.raw", "ACTIVSg2000.RAW.gz", "wecc179.raw"],
)
def test_solved_public_cases(name):
    path = reference_data(f"data/psse/{name}")
    numbers, stored = np.loadtxt(f"{path}.vm.csv", delimiter=",", skiprows=1, unpack=True)
    voltages = solved(load_network(path).held, q_limits="240" not in name)[0]
    assert [abs(voltages[f"{number:.0f}"]) for number in numbers] == pytest.approx(stored, abs=5e-5)


def test_the_converters_of_psses_own_sample_balance_at_its_stored_voltages():
    network = load_network(Path(matpower_case("case9")).parents[1] / "lib/t/t_psse_case3.raw")
    voltages = np.array(list(solved(network.held, q_limits=True)[0].values()))
    stored = network.stored.vm * np.exp(1j * network.stored.va)
    assert np.nanmax(abs(voltages - stored)) < 0.006

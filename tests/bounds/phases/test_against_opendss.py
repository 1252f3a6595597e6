"""The three-phase proof and its witnesses, judged by OpenDSS running its own controls."""

import json

import numpy as np
import pytest

import gridwatch
from gridwatch.cli.main import main
from tests.support.data import library, reference_data
from tests.support.feeders import CONTROLS, EQUIPMENT, PLANTS
from tests.support.networks import branch, bus, case_text, generator, tables
from tests.support.opendss import OpenDss, escapes, judged, loaded, orchard, solutions

library("dss")

TIGHT = "\nSet normvminpu=1.0 normvmaxpu=1.02"
VARIATIONS = CONTROLS | {
    name: EQUIPMENT[name]
    for name in ("every load model", "laws that change within the set", "a centre-tapped transformer")
}


def width(keys, bounds, values):
    voltages = [kind == "vm_pu" for kind, _ in keys]
    return np.median(np.ptp(bounds, axis=0)[voltages] / np.ptp(values, axis=0)[voltages])


def witness_of(capsys, script, table, path, *flags):
    """Its kind, its element, its value and the whole result."""
    words = [
        "bound",
        script,
        "--injections",
        table,
        "--write-witness",
        path,
        "--json",
        "--budget",
        12,
        *flags,
    ]
    assert main(list(map(str, words))) == 3
    printed = capsys.readouterr()
    kind, _, element, _, value = printed.err.splitlines()[-1].split()[-5:]
    return kind, element, float(value), json.loads(printed.out)


@pytest.mark.parametrize(
    ("name", "file", "widest"),
    [("ieee13", "13Bus/IEEE13Nodeckt.dss", 1.3), ("ieee123", "123Bus/IEEE123Master.dss", 1.8)],
)
def test_a_thousand_solutions_of_an_ieee_feeder_lie_inside(tmp_path, capsys, name, file, widest):
    script = reference_data(f"data/opendss/{file}")
    table = reference_data(f"reference/three_phase/{name}/injections.csv")
    result = gridwatch.bound(
        gridwatch.load_network(script), gridwatch.read_injections(table), witnesses=False
    )
    _, keys, bounds = judged(result, ("vm_pu", "loading_ratio", "unbalance_ratio"))
    values = solutions(OpenDss(script, table), keys, 1000)
    assert (result.guarantee, len(values), escapes(keys, bounds, values)) == ("proven", 1000, {})
    assert width(keys, bounds, values) < widest

    *key, value, _ = witness_of(capsys, script, table, tmp_path / "worst.dss")
    replayed = OpenDss(tmp_path / "worst.dss")
    assert replayed.value(*key) == pytest.approx(value, abs=1e-6) and value > 1.05
    replayed.run("set controlmode=static", "solve")  # it is a resting state, so no tap moves
    assert replayed.value(*key) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("name", VARIATIONS)
def test_every_resting_state_lies_inside(tmp_path, name):
    script = orchard(tmp_path, *VARIATIONS[name])
    result = gridwatch.bound(*loaded(script, PLANTS), witnesses=False)
    _, keys, bounds = judged(result)
    values = solutions(OpenDss(script, tmp_path / "injections.csv"), keys, 120)
    assert (result.guarantee, escapes(keys, bounds, values)) == ("proven", {})
    assert len(values) > 100 and width(keys, bounds, values) < 1.6


def test_a_regulator_that_is_fed_at_its_second_winding_steps_towards_its_band(tmp_path):
    script = orchard(tmp_path, *CONTROLS["a remote bus beyond the first winding"])
    result = gridwatch.bound(*loaded(script, [("orchard.1", 0.45, 0.44, 0.46)]), witnesses=False)
    assert result.quantity("vm_pu", "orchard.1").nominal == pytest.approx(121 / 120, abs=0.0063)


def test_a_capacitor_that_steps_across_its_band_of_flow_hunts(tmp_path):
    more = (
        "Edit Capacitor.church kvar=900 states=[0]\n"
        "Edit CapControl.church type=kvar element=line.head_mill terminal=1 onsetting=450 offsetting=0"
    )
    given = loaded(orchard(tmp_path, more), [("mill", 0, -0.2, 0, 1)])
    proven, sampled = (
        gridwatch.bound(*given, x, witnesses=False, samples=20) for x in ("proven", "sampling")
    )
    assert "may hunt" in " ".join(proven.to_dict()["warnings"]) and proven.guarantee == "proven"
    assert np.all(proven.lower <= sampled.lower + 1e-9) and np.all(sampled.upper <= proven.upper + 1e-9)


def test_a_steep_curve_is_solved_from_either_flat_part(tmp_path):
    script = orchard(tmp_path, CONTROLS["Q(U) of the rating"][0].replace("1.03 1.5", "1.012 1.5"))
    result = gridwatch.bound(*loaded(script, PLANTS), "sampling", fixed_controls=True, samples=60)
    assert "60 random samples" in result.reason


OUR_CONTROLS = """
[[source]]
vm_error_pu = 0.01
[[tap_changer]]
branches = ["Transformer.Reg_A"]
bus = "Ford.1"
vm_pu = [1.0, 1.02]
[[switched_shunt]]
at_bus = "ford"
bus = "ford.2"
vm_pu = [1.03, 1.06]
step_mvar = 0.05
steps = 2
[[switched_shunt]]
shunt = "capacitor.church"
bus = "church.3"
vm_pu = [1.03, 1.06]
step_mvar = 0.04
steps = 2
[[volt_var]]
assets = ["plant_0"]
rated_mva = 0.5
vm_pu = [0.98, 1.0, 1.01, 1.03]
q_ratio = [0.2, 0, 0, -0.2]
[[power_factor]]
generators = ["pvsystem.dairy"]
p_ratio = [0.1, 1.0]
cos_phi = [1.0, -0.9]
[[voltage_dependent_load]]
loads = ["load.mill"]
impedance_p = 0.5
"""


@pytest.mark.parametrize(
    "name",
    ["taps on the primary", "a capacitor in steps", "Q(U) of what is left", "a switch with a control", ""],
)
def test_a_witness_replays(tmp_path, capsys, name):
    more, without = (CONTROLS | EQUIPMENT).get(name, ("", None))
    script, worst = orchard(tmp_path, more + TIGHT, without), tmp_path / "worst.dss"
    loaded(script, PLANTS)
    (tmp_path / "controls.toml").write_text(OUR_CONTROLS)
    flags = () if name else ("--controls", tmp_path / "controls.toml")
    *key, value, result = witness_of(capsys, script, tmp_path / "injections.csv", worst, *flags)
    assert result["guarantee"] == "proven"
    assert OpenDss(worst).value(*key) == pytest.approx(value, abs=1e-6)
    again = gridwatch.bound(gridwatch.load_network(worst), witnesses=False)
    assert again.quantity(*key).nominal == pytest.approx(value, abs=1e-6)


def test_a_witness_overwrites_no_part_of_the_script_and_keeps_names_as_text(tmp_path, capsys):
    (tmp_path / "limits.dss").write_text(TIGHT)
    script, table = orchard(tmp_path, "Redirect limits.dss"), tmp_path / "injections.csv"
    table.write_text('name,bus,p_mw,p_min_mw,p_max_mw\n"roof\rclear",orchard.1,0.2,0,0.4\n', newline="")
    words = ["bound", str(script), "--injections", str(table), "--budget", "4", "--write-witness"]
    assert [main([*words, str(tmp_path / name)]) for name in ("limits.dss", "w.m", "w.dss")] == [2, 2, 3]
    assert "would overwrite an input file" in capsys.readouterr().err
    assert (tmp_path / "limits.dss").read_text() == TIGHT
    assert (tmp_path / "w.dss").read_text().splitlines().count("clear") == 1


def test_a_name_of_a_bus_adds_no_property_to_a_witness(tmp_path, capsys):
    name = 'a" debugtrace="yes" class="1'
    spur = f"New Line.spur bus1=ford.1 bus2=({name}.1) linecode=lateral\n"
    script = orchard(tmp_path, f"{spur}New Generator.g bus1=({name}.1) phases=1 kv=7.2 kw=9{TIGHT}")
    loaded(script, PLANTS)
    witness_of(capsys, script, tmp_path / "injections.csv", tmp_path / "worst.dss")
    written = gridwatch.load_network(tmp_path / "worst.dss")
    (row,) = (row for row, own in enumerate(written.generators.ids) if "witness_generator_g" in own)
    assert written.buses.ids[written.generators.bus[row]] == f"{name}.1"


def test_meters_narrow_the_bounds_and_keep_every_solution_that_agrees(tmp_path):
    script = orchard(tmp_path)
    network, injections = loaded(script, PLANTS)
    whole = gridwatch.bound(network, injections, witnesses=False)
    _, keys, wide = judged(whole)
    values = solutions(OpenDss(script, tmp_path / "injections.csv"), keys, 600)
    meters = {("vm_pu", "orchard.1"): 0.003, ("p_from_mw", "line.orchard.1"): 0.04}
    at = [keys.index(key) for key in meters]
    rows = [f"{key[0]},{key[1]},{x},{meters[key]}" for key, x in zip(meters, values[1, at], strict=True)]
    (tmp_path / "meters.csv").write_text("\n".join(["kind,element,value,error", *rows]))
    result = gridwatch.bound(network, injections, witnesses=False, measurements=tmp_path / "meters.csv")
    narrow = np.array([[q.lower, q.upper] for q in (result.quantity(*key) for key in keys)]).T
    agreeing = values[(np.abs(values[:, at] - values[1, at]) <= [*meters.values()]).all(axis=1)]
    assert len(agreeing) > 10 and escapes(keys, narrow, agreeing) == {}
    ford = keys.index(("vm_pu", "ford.1"))
    assert result.guarantee == "proven" and np.ptp(narrow[:, ford]) < 0.4 * np.ptp(wide[:, ford])


def test_a_balanced_feeder_written_both_ways(tmp_path):
    lines = [(1, 2, 0.02, 0.03), (2, 3, 0.03, 0.02), (2, 4, 0.025, 0.025)]
    demand = {2: (0.3, 0.1), 3: (0.2, 0.05), 4: (0.25, 0.1)}
    buses = [bus(1, 3), *(bus(at, 1, *power, vm_min=0.99, vm_max=1.0) for at, power in demand.items())]
    (tmp_path / "feeder.m").write_text(case_text(tables(buses, [generator(1)], [branch(*x) for x in lines])))
    script = [
        "New Circuit.c bus1=1 basekv=20 r1=0 x1=1e-6 r0=0 x0=1e-6",
        *(f"New Line.{a}{b} {a} {b} r1={400 * r} x1={400 * x} r0=20 x0=30 c1=0 c0=0" for a, b, r, x in lines),
        *(f"New Load.{at} bus1={at} kv=20 kw={p}e3 kvar={q}e3 vminpu=0.8" for at, (p, q) in demand.items()),
        "Set VoltageBases=[20] normvminpu=0.99 normvmaxpu=1.0",
        "CalcVoltageBases",
    ]  # fmt: skip
    (tmp_path / "feeder.dss").write_text("\n".join(script))
    plants = [(3, 0.4, 0, 0.9, -0.1), (4, 0.2, 0, 0.7)]
    one, three = (gridwatch.bound(*loaded(tmp_path / name, plants)) for name in ("feeder.m", "feeder.dss"))
    assert one.guarantee == three.guarantee == "proven"
    for at in demand:
        for phase in (1, 2, 3):
            pair = one.quantity("vm_pu", str(at)), three.quantity("vm_pu", f"{at}.{phase}")
            assert pair[0].nominal == pytest.approx(pair[1].nominal, abs=1e-7)
            for own, other in (pair, pair[::-1]):
                assert other.lower - 1e-7 <= own.witness.value <= other.upper + 1e-7
        assert three.quantity("unbalance_ratio", str(at)).upper < 0.005


@pytest.mark.parametrize(
    "options",
    [{"method": "ellipsoid"}, {"method": "lmi"}, {"contingencies": "all"}, {"balance": "generators"}],
    ids=str,
)
def test_what_needs_a_balanced_network_says_so(tmp_path, options):
    with pytest.raises(gridwatch.InputError, match="needs a balanced network"):
        gridwatch.bound(*loaded(orchard(tmp_path), PLANTS), **options)


def test_the_estimates_lie_inside_the_proof(tmp_path):
    given = loaded(orchard(tmp_path), PLANTS)
    proven, linear, sampled = (
        gridwatch.bound(*given, method, witnesses=False, samples=40).quantity("vm_pu", "orchard.1")
        for method in ("proven", "linear", "sampling")
    )
    assert proven.lower < sampled.lower < sampled.nominal < sampled.upper < proven.upper
    assert (linear.lower, linear.upper) == pytest.approx((proven.lower, proven.upper), abs=0.004)


def test_a_set_that_holds_a_collapse_is_not_proven(tmp_path):
    result = gridwatch.bound(*loaded(orchard(tmp_path), [("orchard.1", -0.1, -6, 0)]), fixed_controls=True)
    assert result.guarantee == "estimated" and "no power-flow solution" in result.reason

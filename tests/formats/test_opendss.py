"""The reader of OpenDSS scripts, against the engine's own solution of the same file."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gridwatch
from gridwatch import InputError, load_network
from gridwatch.formats.opendss import conversion, process, reader
from gridwatch.network.wiring import CONSTANT_POWER
from tests.support.data import library
from tests.support.feeders import CURVE, EQUIPMENT, INVERTERS, LOAD_MODELS
from tests.support.opendss import ORCHARD, OpenDss, judged, loaded, orchard

library("dss")


def nominal(script):
    return gridwatch.bound(load_network(script), method="linear", witnesses=False, fixed_controls=True)


@pytest.mark.parametrize("name", EQUIPMENT)
def test_voltages_flows_and_unbalance_are_those_of_opendss(tmp_path, name):
    script = orchard(tmp_path, *EQUIPMENT[name])
    quantities, keys, _ = judged(nominal(script))
    assert {kind for kind, _ in keys} >= {"vm_pu", "loading_ratio", "unbalance_ratio"}
    assert [q.nominal for q in quantities] == pytest.approx(
        OpenDss(script, held=True).gauge(keys)(), abs=1e-6
    )


@pytest.mark.parametrize("source", [0.45, 0.7, 0.93, 1.15])
def test_each_load_model_beyond_its_limits(tmp_path, source):
    script = orchard(tmp_path, f"{LOAD_MODELS}\nEdit Vsource.source pu={source}", "Control|Load.orchard")
    found = nominal(script).quantity("p_from_mw", "line.church_ford.1").nominal
    assert found == pytest.approx(
        OpenDss(script, held=True).value("p_from_mw", "line.church_ford.1"), abs=1e-7
    )


def test_a_bus_with_no_ground_is_reported_between_phases_and_takes_no_plant_to_ground(tmp_path):
    script = orchard(tmp_path, *EQUIPMENT["a delta winding with no ground"])
    shown = [q.element for q in nominal(script).quantities if q.kind == "vm_pu" and "dairy" in q.element]
    assert sorted(shown) == ["dairy.1.2", "dairy.2.3", "dairy.3.1"]
    with pytest.raises(InputError, match=r"plant_0.*no ground reference.*dairy\.1\.2"):
        gridwatch.bound(*loaded(script, [("dairy.1", 0.01, 0, 0.02)]))


def test_the_voltage_to_a_neutral_is_watched_where_a_load_has_it(tmp_path):
    more, _ = EQUIPMENT["a neutral conductor"]
    result = nominal(orchard(tmp_path, more.replace("kw=20", "kw=30")))
    assert [q.element for q in result.quantities if q.kind == "vm_pu" and ".4" in q.element] == ["yard.1.4"]
    to_ground, to_neutral = (result.quantity("vm_pu", at) for at in ("yard.1", "yard.1.4"))
    assert to_neutral.nominal < to_ground.nominal - 0.01 and to_neutral.verdict == "violated"


def test_a_plant_on_a_curve_has_the_active_power_that_the_engine_cuts(tmp_path):
    full = "Edit PVSystem.orchard_east kva=300 irradiance=1"
    network = load_network(orchard(tmp_path, f"{CURVE}{INVERTERS} refreactivepower=varmax\n{full}"))
    assert network.wiring.plants["pvsystem.orchard_east"].power.real < 0.298
    assert network.generators.p[network.generators.position("pvsystem.orchard_east")] == pytest.approx(0.3)


@pytest.mark.parametrize("steps", ["kvar=[100 400]", "cuf=[1 6]", "kvar=[200 200] xl=[200 0]"])
def test_a_capacitors_steps_are_those_of_opendss(tmp_path, steps):
    script = orchard(tmp_path, f"Edit Capacitor.church numsteps=2 {steps}", "Control")
    judge, network = OpenDss(script), load_network(script).with_shunt_step("capacitor.church", 1)
    judge.run("edit capacitor.church states=[1 0]", "solve")
    ours = gridwatch.bound(network, method="linear", witnesses=False).quantity("vm_pu", "ford.1").nominal
    assert ours == pytest.approx(judge.value("vm_pu", "ford.1"), abs=1e-6)


def test_a_bus_may_be_written_in_any_case_and_order(tmp_path):
    def highest(*buses):
        rows = [(bus, 0.1, 0, 0.2) for bus in buses]
        return gridwatch.bound(*loaded(orchard(tmp_path), rows), "linear", witnesses=False).upper

    assert highest("Ford.3.2", "MILL.1.2.3", "ridge.3.0") == pytest.approx(
        highest("ford.2.3", "mill", "ridge")
    )


@pytest.mark.parametrize(
    ("more", "complaint"),
    [
        ("New Isource.odd bus1=mill amps=5", r"line \d+: isource.odd is of a class that is not modelled"),
        ("New Generator.pv3 bus1=mill kv=12.47 kw=50 model=3", "generator.pv3 has model=3"),
        ("Edit PVSystem.dairy balanced=yes", "pvsystem.dairy has balanced=yes"),
        ("Edit Line.ridge lenght=3", r"line \d+: unknown property of line 'lenght' .did you mean 'length'"),
        ("Edit Line.ridge linecode=absent", r"line \d+: OpenDSS says: .*absent"),
        ("Redirect absent.dss", "there is no file 'absent.dss'"),
        ("Redirect feeder.dss", "include each other without end"),
        ("MakePosSeq", "the command makeposseq is not supported"),
        ("New Fuse.f monitoredobj=line.ridge action=open", "fuse.f is open"),
        (f"{CURVE}New InvControl.cut mode=wattvar wattvar_curve=vv", "invcontrol.cut: mode=wattvar"),
        ("New RegControl.twin like=reg_a", "transformer.reg_a has two controls"),
        (f"{CURVE}{INVERTERS}\nEdit PVSystem.dairy %pminnovars=40", "pvsystem.dairy has %pminnovars"),
        (f"{CURVE}{INVERTERS}\nEdit PVSystem.dairy varfollow=yes", "pvsystem.dairy has varfollowinverter"),
        (
            f"{CURVE}{INVERTERS} refreactivepower=varmax\nEdit PVSystem.dairy wattpriority=yes",
            "pvsystem.dairy has wattpriority",
        ),
        (f"{CURVE}{INVERTERS}\nEdit XYCurve.vv npts=1", "the curve of invcontrol.all needs two points"),
        ("Edit Transformer.dairy windings=1", "windings must be a whole number from 2 up"),
        ("Edit Transformer.reg_a wdg=2 numtaps=0", "transformer.reg_a has a control, so it needs numtaps"),
        ("Edit Transformer.dairy wdg=2 tap=0", "the taps of transformer.dairy must be above 0"),
        ("Edit RegControl.reg_a ctprim=0", "regcontrol.reg_a has ctprim=0"),
        ("Edit RegControl.reg_a bus=orchard.x", "regcontrol.reg_a senses bus orchard.x"),
        ("Edit CapControl.church ptphase=4", "capcontrol.church senses phase 4"),
        ("Edit Capacitor.church numsteps=2 kvar=[0 0]", "the steps of capacitor.church add up to no kvar"),
        ("Edit Capacitor.church numsteps=2 r=[90 0]", "the steps of capacitor.church differ in their losses"),
        ("Edit Load.mill vmaxpu=0", "load.mill has vmaxpu=0"),
        ("New Line.z bus1=ford.0.0.0 bus2=z.0.0.0", "line.z has all its conductors on ground"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(tmp_path, more, complaint):
    with pytest.raises(InputError, match=rf"feeder\.dss: .*{complaint}"):
        load_network(orchard(tmp_path, more))


@pytest.mark.parametrize("more", ["RegControl.reg_a reversible=yes", "CapControl.church type=time"])
def test_a_control_that_is_not_modelled_is_refused_unless_it_is_held(tmp_path, more):
    network = load_network(orchard(tmp_path, f"Edit {more}"))
    with pytest.raises(InputError, match=": ".join(more.lower().split()) + " is not modelled"):
        gridwatch.bound(network)
    assert gridwatch.bound(network, fixed_controls=True, witnesses=False).guarantee == "proven"


def test_a_file_on_which_the_engine_disagrees_is_refused(monkeypatch):
    monkeypatch.setattr(reader, "run_apart", lambda function, *arguments: function(*arguments))
    monkeypatch.setattr(conversion, "load_laws", lambda *_: (CONSTANT_POWER, CONSTANT_POWER))
    with pytest.raises(InputError, match="differs from that of OpenDSS by"):
        load_network(ORCHARD)


def test_one_control_of_plants_with_one_phase_and_with_three(tmp_path):
    """In the order of the file, the engine's own solution of this has no voltages."""
    network = load_network(orchard(tmp_path, f"{CURVE}New InvControl.all mode=voltvar vvc_curve1=vv"))
    assert len(network.controls.volt_var) == 4
    assert gridwatch.bound(network, witnesses=False).guarantee == "proven"


def test_a_script_from_windows(tmp_path):
    head, mark, rest = ORCHARD.read_text().partition("New Load.mill")
    (tmp_path / "Data Files").mkdir()
    (tmp_path / "Data Files/Loads.DSS").write_bytes(f"! Stra\xdfe\n{mark}{rest}".encode("cp1252"))
    reports = "BusCoords absent.csv\nShow voltages LN nodes\nexpo currents\nPlot circuit\n/* New\nold */"
    text = f'Set DataPath="C:\\Users\\me"\n{head}Redirect "data files\\loads.dss"\n{reports}\n\x1a'
    (tmp_path / "MASTER.DSS").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    result = nominal(tmp_path / "MASTER.DSS")
    assert np.array_equal(result.nominal, nominal(ORCHARD).nominal)
    assert "buscoords, show, export and plot" in result.assumptions[0]


def test_a_circuit_that_opendss_saved(tmp_path):
    OpenDss(ORCHARD).run(f'save circuit dir="{tmp_path / "saved"}"')
    saved = nominal(tmp_path / "saved/Master.dss")
    for own in (q for q in nominal(ORCHARD).quantities if q.kind == "vm_pu"):
        assert saved.quantity("vm_pu", own.element).nominal == pytest.approx(own.nominal, abs=1e-5)


def test_buses_that_come_after_the_bases_get_theirs_and_the_rest_stay(tmp_path):
    late = "SetkVBase bus=ridge kvln=7\nNew Line.late bus1=ford bus2=late linecode=trunk length=0.001"
    (tmp_path / "late.dss").write_text(f"{ORCHARD.read_text()}{late}")
    vm = {q.element: q.nominal for q in nominal(tmp_path / "late.dss").quantities if q.kind == "vm_pu"}
    assert vm["late.2"] == pytest.approx(vm["ford.2"]) and vm["ridge.3"] > vm["gate.3"] + 0.02
    (tmp_path / "late.dss").write_text(ORCHARD.read_text().partition("Set VoltageBases")[0])
    with pytest.raises(InputError, match="has no base voltage"):
        load_network(tmp_path / "late.dss")


def test_one_script_leaves_nothing_to_the_next(tmp_path):
    script = orchard(tmp_path, *EQUIPMENT["a neutral conductor"])
    text = script.read_text().replace("Set DefaultBaseFrequency=60", "")
    script.write_text(text)
    before = nominal(script).nominal
    other = (
        "Set DefaultBaseFrequency=50\nNew Circuit.c\nSet earthmodel=carson loadmult=2\nNew Line.l linecode=x"
    )
    (tmp_path / "other.dss").write_text(other)
    with pytest.raises(InputError, match="line 4"):
        load_network(tmp_path / "other.dss")
    assert np.array_equal(nominal(script).nominal, before)


def test_the_engine_stays_in_one_other_process_whichever_thread_asks():
    with ThreadPoolExecutor(1) as other:
        assert load_network(ORCHARD).buses.ids == other.submit(load_network, ORCHARD).result().buses.ids
        assert process.run_apart(os.getpid) == other.submit(process.run_apart, os.getpid).result()
    assert process.run_apart(os.getpid) != os.getpid()


def test_a_crash_of_the_engine_is_an_error_and_the_next_script_is_read(tmp_path):
    script = orchard(tmp_path, "New Reactor.r bus1=head rmatrix=0")
    with pytest.raises(InputError, match=r"feeder\.dss: the OpenDSS engine crashed"):
        load_network(script)
    assert "head.1" in load_network(ORCHARD).buses.ids


def test_without_the_engine_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    with pytest.raises(InputError, match=r"\[opendss\]"):
        load_network(ORCHARD)

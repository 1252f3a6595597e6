"""RAW, CGMES, UCTE and XIIDM files give the voltages of pypowsybl's load flow."""

import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from gridwatch import files
from gridwatch.errors import InputError
from gridwatch.formats.load import load_network
from tests.support.peers import gap_to_powsybl, solved

pn = pytest.importorskip("pypowsybl.network")

SAMPLES = Path(__file__).parent / "samples"
FORMATS = {"XIIDM": "grid.xiidm", "PSS/E": "grid.raw", "CGMES": "grid.zip", "JIIDM": "grid.jiidm"}


def save(grid, folder, form="XIIDM"):
    file = folder / FORMATS[form]
    if form == "CGMES":
        file.write_bytes(grid.save_to_binary_buffer(form).getvalue())
    else:
        grid.save(file, form)
    return file


def edited(name, folder, old, new):
    text = (SAMPLES / name).read_text(encoding="utf-8")
    assert old in text
    (folder / name).write_text(text.replace(old, new), encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("form", ["XIIDM", "PSS/E"])
@pytest.mark.parametrize("name", ["ieee9", "ieee14", "ieee30", "ieee57", "ieee118", "ieee300"])
def test_grids_that_name_their_slack(name, form, tmp_path):
    file = save(getattr(pn, f"create_{name}")(), tmp_path, form)
    assert gap_to_powsybl(load_network(file), pn.load(file), shared=False) < 1e-4


@pytest.mark.parametrize(
    ("name", "form"),
    [
        *(
            (name, form)
            for name in (
                "eurostag_tutorial_example1_network",
                "eurostag_tutorial_example1_with_tie_lines_and_areas",
                "four_substations_node_breaker_network",
                "metrix_tutorial_six_buses_network",
            )
            for form in ("XIIDM", "PSS/E", "CGMES")
        ),
        *((f"micro_grid_{part}_network", form) for part in ("be", "nl") for form in ("JIIDM", "PSS/E")),
        *((name, "CGMES") for name in ("ieee9", "ieee14", "ieee57")),
    ],
)
def test_grids_without_a_slack_are_balanced_as_by_pypowsybl(name, form, tmp_path):
    file = save(getattr(pn, f"create_{name}")(), tmp_path, form)
    network = load_network(file)
    assert gap_to_powsybl(network, pn.load(file), shared=True) < 1e-4
    assert any("names no slack" in line for line in network.approximations)


def test_two_merged_grids_take_the_reference_machine(tmp_path):
    grid = pn.create_micro_grid_be_network()
    grid.merge(pn.create_micro_grid_nl_network())
    network = load_network(save(grid, tmp_path))
    assert gap_to_powsybl(network, grid, shared=True) < 1e-4
    (machine,) = grid.get_extensions("referencePriorities").query("priority == 1").index
    assert network.buses.slack[network.generators.bus[network.generators.position(machine)]]


@pytest.mark.parametrize("name", ["valley.raw", "border.uct"])
def test_voltages_and_loadings_of_our_samples(name):
    network, grid = load_network(SAMPLES / name), pn.load(SAMPLES / name)
    assert gap_to_powsybl(network, grid, shared=False) < 1e-6
    assert network.approximations == ()
    loadings = solved(network, q_limits=True)[1]
    limits = grid.get_loading_limits().reset_index().groupby("element_id").value.min()
    lines = grid.get_lines().query("connected1").join(limits).dropna(subset="value")
    assert len(lines) >= 2
    for line, row in lines.iterrows():
        ours = loadings[line if line in loadings else line.replace(" ", "")]
        assert ours == pytest.approx(max(row.i1, row.i2) / row.value, abs=1e-5)


def test_raw_keeps_its_numbers_limits_and_rating_units():
    network = load_network(SAMPLES / "valley.raw")
    buses, branches = network.buses, network.branches
    mill = buses.position("2")
    assert (buses.names[mill], buses.vm_min[mill], buses.vm_max[mill]) == ("MÜHLE, OST", 0.94, 1.06)
    assert not buses.in_service[buses.position("99")]
    assert buses.area[buses.position("30")] == "2"
    assert network.generators.kind == ("other", "wind")
    line, transformer = branches.position("L-1-2-1"), branches.position("T-3-30-1")
    assert list(branches.rated_by_current[[line, transformer]]) == [True, False]
    assert branches.from_rating[[line, transformer]] * network.base_mva == pytest.approx([90, 20])


def test_raw_with_substations_keeps_its_voltage_limits(tmp_path):
    buses = load_network(save(pn.create_four_substations_node_breaker_network(), tmp_path, "PSS/E")).buses
    assert np.isfinite(buses.vm_max[~buses.internal]).all()


def test_raw_load_that_depends_on_voltage_counts_in_full(tmp_path):
    old, new = "9.000,     0.000,     0.000,     0.000", "9.000,     4.000,     0.000,     2.000"
    network = load_network(edited("valley.raw", tmp_path, old, new))
    assert network.loads.power[0].real * network.base_mva == pytest.approx(36)
    (law,) = network.controls.loads
    assert (law.load, law.current_p, law.impedance_p) == (
        "B2-L1",
        pytest.approx(4 / 36),
        pytest.approx(2 / 36),
    )


def test_raw_load_with_its_own_generation(tmp_path):
    file = save(pn.create_ieee14(), tmp_path, "PSS/E")
    old = "21.7,12.7,0.0,0.0,0.0,0.0,1,1,0,"
    file.write_text(file.read_text().replace(old + "0.0,0.0,0", old + "5.0,2.0,1"))
    assert load_network(file).loads.power[0] * 100 == pytest.approx(16.7 + 10.7j)


def test_raw_equipment_that_is_not_imported_is_listed(tmp_path):
    end = "0 / END OF INDUCTION"
    machine = (
        "21,'1',1,1,2,1,1,1,1,1,2.0,10.0,1,1.5,1,1,1,1,1,0.01,0.1,3,0.02,0.1,999,999,0,0,1,0,1.2,0,0,1\n"
    )
    (line,) = load_network(edited("valley.raw", tmp_path, end, machine + end)).approximations
    assert line.startswith("induction machine at bus 21")


def test_a_reference_cannot_regulate_another_bus(tmp_path):
    grid = pn.create_ieee14()
    grid.update_generators(id="B1-G", regulated_element_id="B5-L")
    network = load_network(save(grid, tmp_path))
    assert any(line.startswith("generator B1-G") and "remotely" in line for line in network.approximations)
    assert not network.controls.remote


def test_telemetry_moves_ratio_and_phase_taps():
    network, grid = load_network(SAMPLES / "border.uct"), pn.load(SAMPLES / "border.uct")
    grid.update_ratio_tap_changers(id="BBETA 21 BBETA 11 1", tap=5)
    grid.update_phase_tap_changers(id="NDELTA11 NDELTA12 1", tap=-10)
    moved = network.with_tap_position("BBETA 21 BBETA 11 1", 5).with_tap_position("NDELTA11 NDELTA12 1", -10)
    assert gap_to_powsybl(moved, grid, shared=False) < 1e-6 < gap_to_powsybl(network, grid, shared=False)


def test_telemetry_opens_a_disconnector(tmp_path):
    network = load_network(save(pn.create_four_substations_node_breaker_network(), tmp_path))
    assert np.isfinite(solved(network)[0]["S1VL1_0"])
    assert np.isnan(solved(network.with_switch("S1VL1_BBS_TWT_DISCONNECTOR", False))[0]["S1VL1_0"])


def test_a_line_open_at_one_end_is_charged_and_can_be_closed(tmp_path):
    grid = pn.create_ieee14()
    grid.update_lines(id="L1-5-1", connected2=False)
    grid.update_loads(id="B3-L", connected=False)
    network = load_network(save(grid, tmp_path))
    assert gap_to_powsybl(network, grid, shared=False) < 1e-6
    grid.update_lines(id="L1-5-1", connected2=True)
    assert gap_to_powsybl(network.with_switch("L1-5-1:2", True), grid, shared=False) < 1e-6


def test_batteries_and_a_compensator_at_fixed_output(tmp_path):
    grid = pn.create_ieee14()
    at = {"voltage_level_id": "VL4", "bus_id": "B4"}
    grid.create_batteries(id="store", min_p=-30, max_p=30, target_p=-20, target_q=8, **at)
    grid.create_static_var_compensators(
        id="svc", b_min=-1, b_max=1, regulation_mode="REACTIVE_POWER", regulating=True, target_q=15, **at
    )
    assert gap_to_powsybl(load_network(save(grid, tmp_path)), grid, shared=False) < 1e-6


def test_a_detailed_dc_grid_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"dc node .*DC grid"):
        load_network(save(pn.create_ac_dc_monopolar_network(), tmp_path))


def test_cgmes_as_a_folder_and_as_nested_archives(tmp_path):
    file = save(pn.create_ieee9(), tmp_path, "CGMES")
    with zipfile.ZipFile(file) as profiles, zipfile.ZipFile(tmp_path / "nested.zip", "w") as outer:
        profiles.extractall(tmp_path / "folder")
        for name in profiles.namelist():
            with zipfile.ZipFile(inner := io.BytesIO(), "w") as one:
                one.writestr(name, profiles.read(name))
            outer.writestr(f"model/{name}.zip", inner.getvalue())
    for other in ("folder", "nested.zip"):
        assert solved(load_network(tmp_path / other))[0] == pytest.approx(solved(load_network(file))[0])
    with pytest.raises(InputError, match="profiles"):
        load_network(next((tmp_path / "folder").glob("*EQ*")))


def test_the_size_limit_holds_inside_an_archive(tmp_path, monkeypatch):
    file = save(pn.create_ieee9(), tmp_path, "CGMES")
    monkeypatch.setattr(files, "MAX_BYTES", 2 * file.stat().st_size)
    with pytest.raises(InputError, match="larger than the limit"):
        load_network(file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["valley.raw", "border.uct", "XIIDM"])
def test_other_encodings_without_a_telling_name(name, encoding, tmp_path):
    clean = save(pn.load(SAMPLES / "valley.raw"), tmp_path) if name == "XIIDM" else SAMPLES / name
    (tmp_path / "export.txt").write_bytes(clean.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    expected, network = load_network(clean), load_network(tmp_path / "export.txt")
    assert network.buses.names == expected.buses.names
    assert np.array_equal(network.branches.impedance, expected.branches.impedance)


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    name = "valley.raw"
    text = (SAMPLES / name).read_text("utf-8")
    (tmp_path / name).write_text(text[: len(text) * 2 // 3], "utf-8")
    with pytest.raises(InputError, match=name):
        load_network(tmp_path / name)


def test_a_ucte_file_that_is_cut_short_is_refused_or_warned_of(tmp_path, caplog):
    text, path = (SAMPLES / "border.uct").read_text("utf-8"), tmp_path / "border.uct"
    for end in range(text.index("##N") + 3, len(text) - 1):
        if text[end - 1] != "\n" and text[end] != "\n":
            path.write_text(text[:end], "utf-8")
            with pytest.raises(InputError, match="cut short"):
                load_network(path)
    path.write_text(text[: text.index("##L")], "utf-8")
    with pytest.raises(InputError, match="cut short"):
        load_network(path)
    path.write_text(text.rstrip("\n"), "utf-8")
    load_network(path)
    assert not caplog.text
    path.write_text(text[: text.index("##R")], "utf-8")
    load_network(path)
    assert "no block of tap changers" in caplog.text


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r"pip install .*\[powsybl\]"):
        load_network(SAMPLES / "valley.raw")


def test_raw_section_ends_survive_pasting_or_are_refused(tmp_path):
    end = "0 / END OF VSC"
    assert len(load_network(edited("valley.raw", tmp_path, end, end.replace(" ", "\xa0"))).shunts) == 2
    with pytest.raises(InputError, match="line 42: there is a control character"):
        load_network(edited("valley.raw", tmp_path, end, "\x1b[32m" + end))

"""Controls in a network file act as they do in the library that wrote it."""

import copy

import pytest

import gridwatch
from gridwatch.cli.main import main
from gridwatch.errors import InputError
from tests.support.data import library

pp, pn = library("pandapower"), library("pypowsybl.network")
control, flow = library("pandapower.control"), library("pypowsybl.loadflow")
pytestmark = pytest.mark.filterwarnings("ignore")

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


@pytest.fixture(scope="module")
def template():
    net = pp.create_empty_network(sn_mva=7)
    for index, kv in {4: 110, 3: 20, 7: 20, 9: 10}.items():
        pp.create_bus(net, kv, index=index, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 4, 1.06)
    pp.create_transformer(net, 4, 3, "25 MVA 110/20 kV", index=5)
    pp.create_line(net, 3, 7, 12, CABLE)
    pp.create_load(net, 7, 4, 1.5)
    pp.create_load(net, 3, 5, 1)
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


@pytest.fixture
def read(tmp_path):
    def saved_and_loaded(net):
        pp.to_json(net, str(tmp_path / "net.json"))
        return gridwatch.load_network(tmp_path / "net.json")

    return saved_and_loaded


def run(net):
    pp.runpp(net, run_control=True, numba=False, lightsim2grid=False, max_iter=200)
    return {str(bus): vm for bus, vm in net.res_bus.vm_pu.dropna().items()}


def outside(result, voltages):
    found = [(result.quantity("vm_pu", bus), vm) for bus, vm in voltages.items()]
    return max(max(quantity.lower - vm, vm - quantity.upper) for quantity, vm in found)


def with_three_windings(net):
    net.trafo["in_service"] = False
    pp.create_transformer3w(net, 4, 3, 9, "63/25/38 MVA 110/20/10 kV")
    control.DiscreteTapControl(net, 0, 0.99, 1.01, side="mv", element="trafo3w")


def with_tap_on_the_low_side(net):
    net.trafo["tap_side"] = "lv"
    control.DiscreteTapControl(net, [5], 0.99, 1.01)


def with_shunt(net):
    pp.create_shunt(net, 7, 1.0, step=0, max_step=8)
    control.DiscreteShuntController(net, 0, 0.98, tol=0.008)


def with_curve(net):
    pp.create_sgen(net, 7, 7, scaling=0.9)
    curve = control.Characteristic(net, [0.95, 1.0, 1.1], [1.0, 0, -2.0])
    control.CharacteristicControl(net, "sgen", "q_mvar", 0, "res_bus", "vm_pu", 7, curve.index, tol=1e-7)


def with_dependent_loads(net):
    net.load[["const_i_p_percent", "const_z_p_percent", "const_i_q_percent", "const_z_q_percent"]] = (
        30,
        40,
        20,
        70,
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda net: control.DiscreteTapControl(net, 5, 0.99, 1.01),
        lambda net: control.DiscreteTapControl.from_tap_step_percent(net, 5, 1.0),
        lambda net: control.DiscreteTapControl(net, 5, 0.80, 0.82),  # beyond the last position
        lambda net: control.ContinuousTapControl(net, 5, 1.0),
        with_three_windings,
        with_tap_on_the_low_side,
        with_shunt,
        with_curve,
        with_dependent_loads,
    ],
)
def test_pandapowers_controlled_solution_is_in_the_bounds_and_its_plain_one_is_not(net, read, change):
    change(net)
    result = gridwatch.bound(read(net))
    pp.runpp(net, voltage_depend_loads=False, numba=False, lightsim2grid=False)
    plain = {str(bus): vm for bus, vm in net.res_bus.vm_pu.dropna().items()}
    assert result.guarantee == "proven"
    assert outside(result, run(net)) < 1e-6
    assert outside(result, plain) > 1e-4


def test_a_curve_that_the_file_lacks_is_listed_until_it_is_given(net, read, tmp_path):
    der = library("pandapower.control.controller.DERController")
    plants = [pp.create_sgen(net, 7, 1, sn_mva=2) for _ in range(2)]
    der.DERController(
        net, plants, q_model=der.QModelQVCurve({"vm_points_pu": (0.9, 1.1), "q_points_pu": (0.3, -0.3)})
    )
    network, file = read(net), tmp_path / "controls.toml"

    def listed(*generators):
        file.write_text(
            f"[[volt_var]]\ngenerators = {list(generators)}\nvm_pu = [0.9, 1.1]\nq_ratio = [0.3, -0.3]"
        )
        found = gridwatch.bound(network, controls=file if generators else None)
        return any("controller 0: the file does not hold its curve" in line for line in found.assumptions)

    assert (listed(), listed("sgen:0"), listed("sgen:0", "sgen:1")) == (True, True, False)


def test_a_changer_without_a_type_stays_at_neutral_until_it_is_given_a_control(net, read, tmp_path, capsys):
    net.trafo["tap_changer_type"], net.trafo["tap_pos"] = None, -2
    network = read(net)
    assert outside(gridwatch.bound(network), run(net)) < 1e-6
    (tmp_path / "g.toml").write_text("[[grid]]\nname = 'g'\nnetwork = 'net.json'")
    main(["check", str(tmp_path / "g.toml")])
    assert "Warning: a tap changer but no control at trafo:5" in capsys.readouterr().out

    (tmp_path / "c.toml").write_text("[[tap_changer]]\nbranches = ['trafo:5']\nbus = 3\nvm_pu = [0.99, 1.01]")
    net.trafo["tap_changer_type"] = "Ratio"
    control.DiscreteTapControl(net, 5, 0.99, 1.01)
    assert outside(gridwatch.bound(network, controls=tmp_path / "c.toml"), run(net)) < 1e-6


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda net: control.DiscreteTapControl(net, 5, 1.01, 0.99), "upside down"),
        (lambda net: control.DiscreteTapControl(net, 5, 0.99, 1.01, side="hv"), "a source's voltage"),
        (
            lambda net: [control.DiscreteTapControl(net, 5, low, 1.01) for low in (0.99, 0.98)],
            "only the first",
        ),
    ],
)
def test_a_control_that_cannot_be_followed_is_listed(net, read, change, said):
    change(net)
    assert any(said in line for line in gridwatch.bound(read(net)).assumptions)


def test_a_controller_out_of_service_or_of_no_element(net, read):
    control.DiscreteTapControl(net, 5, 0.99, 1.01, in_service=False)
    assert not list(read(net).controls)
    net.controller["in_service"] = True
    net.controller.object[0].element_index = 6
    with pytest.raises(InputError, match="controller 0: there is no trafo 6"):
        read(net)


def iidm_grid():
    """A source, a line, a transformer with 17 positions, and a load with a shunt of four sections."""
    grid = pn.create_empty()
    grid.create_substations(id=["far", "near"])
    levels = {"id": ["S", "H", "L"], "substation_id": ["far", "near", "near"], "nominal_v": [110, 110, 20]}
    grid.create_voltage_levels(**levels, topology_kind=3 * ["BUS_BREAKER"])
    grid.create_buses(id=["s", "h", "l"], voltage_level_id=levels["id"])
    grid.create_generators(
        id="grid", voltage_level_id="S", bus_id="s", min_p=-999, max_p=999, target_p=20, target_v=114,
        voltage_regulator_on=True,
    )  # fmt: skip
    ends = {"voltage_level1_id": "S", "bus1_id": "s", "voltage_level2_id": "H", "bus2_id": "h"}
    grid.create_lines(id="line", r=2, x=8, **ends)
    ends = {"voltage_level1_id": "H", "bus1_id": "h", "voltage_level2_id": "L", "bus2_id": "l"}
    grid.create_2_windings_transformers(id="T", r=0.05, x=1.5, g=0, b=0, rated_u1=110, rated_u2=20, **ends)
    grid.create_loads(id="town", voltage_level_id="L", bus_id="l", p0=20, q0=12)
    grid.create_extensions("slackTerminal", voltage_level_id="S", element_id="grid")
    frame = library("pandas").DataFrame
    changer = {"tap": 8, "low_tap": 0, "oltc": True, "target_v": 20.8, "target_deadband": 0.4}
    steps = [{"rho": 0.9 + 0.0125 * at, "r": 0.0, "x": 0.0, "g": 0.0, "b": 0.0} for at in range(17)]
    grid.create_ratio_tap_changers(
        frame([changer | {"regulating": False, "regulated_side": "TWO"}], index=["T"]),
        frame(steps, index=17 * ["T"]),
    )
    shunt = {"voltage_level_id": "L", "bus_id": "l", "model_type": "LINEAR", "section_count": 0}
    grid.create_shunt_compensators(
        frame([shunt | {"target_v": 20.3, "target_deadband": 0.4}], index=["C"]),
        frame([{"g_per_section": 0.0, "b_per_section": 0.009, "max_section_count": 4}], index=["C"]),
    )
    return grid


def saved(grid, folder, form):
    if form == "XIIDM":
        grid.save(folder / "grid.xiidm", form)
        return folder / "grid.xiidm"
    (folder / "grid.zip").write_bytes(grid.save_to_binary_buffer(form).getvalue())
    return folder / "grid.zip"


def solved_by_powsybl(file, controls):
    grid = pn.load(file)
    modes = dict.fromkeys(
        ("transformerVoltageControlMode", "shuntVoltageControlMode"), "INCREMENTAL_VOLTAGE_CONTROL"
    )
    parameters = flow.Parameters(
        distributed_slack=False,
        transformer_voltage_control_on=controls,
        shunt_compensator_voltage_control_on=controls,
        provider_parameters=modes | {"newtonRaphsonConvEpsPerEq": "1e-9", "slackBusPMaxMismatch": "1e-5"},
    )
    assert flow.run_ac(grid, parameters)[0].status.name == "CONVERGED"
    buses = grid.get_bus_breaker_view_buses()
    return dict(buses.v_mag / buses.voltage_level_id.map(grid.get_voltage_levels().nominal_v))


@pytest.mark.parametrize("form", ["XIIDM", "CGMES"])
@pytest.mark.parametrize("kind", ["tap changer", "shunt"])
def test_powsybls_controlled_solution_is_in_the_bounds_and_its_plain_one_is_when_fixed(kind, form, tmp_path):
    grid = iidm_grid()
    if kind == "shunt":
        grid.update_shunt_compensators(id="C", voltage_regulation_on=True)
    else:
        grid.update_ratio_tap_changers(id="T", regulating=True)
    file = saved(grid, tmp_path, form)
    free, fixed = (
        gridwatch.bound(gridwatch.load_network(file), fixed_controls=held) for held in (False, True)
    )
    plain = solved_by_powsybl(file, controls=False)
    assert free.guarantee == "proven"
    assert outside(free, solved_by_powsybl(file, controls=True)) < 1e-4 < 1e-3 < outside(free, plain)
    assert outside(fixed, plain) < 1e-4


def with_load_model(model, file):
    text = iidm_grid().save_to_string("XIIDM")
    end = text.index("/>", text.index("<iidm:load "))
    file.write_text(f"{text[:end]}><iidm:{model}/></iidm:load>{text[end + 2 :]}")
    return file


@pytest.mark.parametrize(
    ("shares", "model"),
    [((0.3, 0.3, 0.4, 0.1, 0.2, 0.7), None), ((0, 1, 0, 0, 0, 1), 'exponentialModel np="1" nq="2"')],
)
def test_powsybls_load_models(shares, model, tmp_path):
    names = (f"c{order}{power}" for power in "pq" for order in range(3))
    zip_model = "zipModel " + " ".join(f'{name}="{share}"' for name, share in zip(names, shares, strict=True))
    grid = pn.load(with_load_model(zip_model, tmp_path / "theirs.xiidm"))
    provider = {"useLoadModel": "true", "newtonRaphsonConvEpsPerEq": "1e-9"}
    flow.run_ac(grid, flow.Parameters(distributed_slack=False, provider_parameters=provider))
    found = gridwatch.bound(
        gridwatch.load_network(with_load_model(model or zip_model, tmp_path / "ours.xiidm"))
    )
    assert abs(outside(found, {"l": grid.get_bus_breaker_view_buses().v_mag["l"] / 20})) < 1e-6


@pytest.mark.parametrize("form", ["XIIDM", "CGMES"])
def test_a_generator_that_regulates_another_bus_follows_a_change_as_in_powsybl(form, tmp_path):
    grid = iidm_grid()
    grid.create_generators(
        id="G", voltage_level_id="L", bus_id="l", min_p=0, max_p=50, target_p=5, target_v=113,
        voltage_regulator_on=True,
    )  # fmt: skip
    grid.create_loads(id="works", voltage_level_id="H", bus_id="h", p0=1, q0=0)
    grid.update_generators(id="G", regulated_element_id="works")
    network = gridwatch.load_network(saved(grid, tmp_path, form))
    assert [(control.generator, control.bus) for control in network.controls.remote] == [("G", "h")]
    grid.update_generators(id="G", target_p=25)
    found = gridwatch.bound(network.with_generator("G", p=0.25))
    assert abs(outside(found, solved_by_powsybl(saved(grid, tmp_path, "XIIDM"), controls=False))) < 1e-5

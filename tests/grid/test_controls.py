"""Controls from a file and from the configuration: what they become, and what is refused."""

import pickle
import tomllib

import pytest

import gridwatch
from gridwatch.cli.main import main
from gridwatch.errors import InputError
from gridwatch.grid.controls import controlled
from gridwatch.grid.model import load_model
from tests.support.monitor import EXAMPLES, PV, configuration

FEEDER = EXAMPLES / "networks/feeder.m"
TAP = "[[tap_changer]]\nbranches = [1]\nbus = 2\nvm_pu = [1.0, 1.02]\n"
STEPS = "step_percent = 1.25\npositions = [-8, 8]\n"
CURVE = "vm_pu = [0.95, 1.0, 1.05]\nq_ratio = [0.4, 0, -0.4]\n"
VOLT_VAR = f'[[volt_var]]\nassets = ["pv_18"]\n{CURVE}'
SHUNT = "[[switched_shunt]]\nat_bus = 18\nvm_pu = [0.98, 1.02]\nstep_mvar = 0.1\nsteps = 3\n"
COS_PHI = '[[power_factor]]\nassets = ["pv_18"]\np_ratio = [0, 0.5, 1]\n'


@pytest.fixture
def read(tmp_path):
    def with_file(text, fixed=False):
        (tmp_path / "controls.toml").write_text(text, encoding="utf-8")
        injections = gridwatch.read_injections(EXAMPLES / "injections.csv")
        return controlled(gridwatch.load_network(FEEDER), injections, tmp_path / "controls.toml", fixed)

    return with_file


def model_with(text, **grid):
    return load_model(configuration(**tomllib.loads(text), **grid).grids[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TAP.replace("1.0, 1.02", "1.02, 1.0") + STEPS, "tap_changer #1, vm_pu: is upside down"),
        (TAP.replace("1.0, 1.02", "1.0, 1.0") + STEPS, "has no width"),
        (TAP.replace("1.0, 1.02", "20, 21") + STEPS, "must be less than or equal to 1.5"),
        (TAP.replace("[1]", "[77]") + STEPS, "tap_changer #1: the network has no branch '77'"),
        (TAP.replace("bus = 2", "bus = 77") + STEPS, "no bus '77'"),
        (TAP.replace("bus = 2", "bus = 1") + STEPS, "bus '1' is a source"),
        (TAP, "no tap positions; give step_percent and positions"),
        (TAP + STEPS + "position = 9", "position 9, outside -8 to 8"),
        (2 * (TAP + STEPS), "branch '1' already has a control, in tap_changer #1"),
        (TAP + STEPS + "remedy_vm_pu = [1.01, 1.05]", "remedy_vm_pu must hold vm_pu"),
        (TAP + STEPS + "vm_po = 1", "unknown key .did you mean 'vm_pu'"),
        (VOLT_VAR.replace("1.0, 1.05", "1.05, 1.0"), "volt_var #1, vm_pu: is not monotone"),
        (VOLT_VAR.replace("0, -0.4", "-0.4, 0"), "q_ratio is not monotone"),
        (VOLT_VAR.replace("0, -0.4", "0"), "q_ratio has 2 points, and vm_pu has 3"),
        (VOLT_VAR.replace("pv_18", "pv_81"), "no asset 'pv_81'"),
        (VOLT_VAR, "no rating or capacity; give rated_mva"),
        (f"[[volt_var]]\ngenerators = [1]\n{CURVE}", "generator '1' is a source"),
        (f"[[volt_var]]\n{CURVE}", "give generators or assets"),
        (COS_PHI + "cos_phi = [-0.9, 1, -0.9]", "cos_phi is not monotone"),
        (f"{VOLT_VAR}rated_mva = 1\n{COS_PHI}cos_phi = [1, 1, -0.9]\nrated_mw = 1", "already has a control"),
        ("[[source]]\nbus = 2\nvm_error_pu = 0.01", "bus '2' is not a source; the sources are at 1"),
        ("[[source]]\nvm_error_pu = -0.01", "source #1, vm_error_pu"),
        ("[source]\nvm_error_pu = 0.01", "needs double brackets"),
        (SHUNT + "step = 4", "steps 0 to 3, not 4"),
        ("[[voltage_dependent_load]]\nloads = [77]\ncurrent_p = 1", "no load '77'"),
        ("[[remote_regulation]]\ngenerators = [9]\nbus = 2", "no generator '9'"),
    ],
)
def test_bad_settings_are_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=f"controls.toml: .*{message}"):
        read(text)


def test_steps_of_our_own_turn_about_the_position_that_the_file_stands_for(read):
    network, _ = read(TAP + STEPS + "position = 2\nline_drop_pu = [0.01, 0.02]")
    assert (network.tap_position("1"), network.branches.ratio[0]) == (2, pytest.approx(1))
    assert network.taps["1"][-8].ratio == pytest.approx(0.9 / 1.025)
    assert network.controls.tap_changers[0].compensation == 0.01 + 0.02j


def test_fixed_controls_hold_taps_and_shunts_and_nothing_else(read):
    text = f"[[source]]\nvm_error_pu = 0.01\n{TAP}{STEPS}{SHUNT}{VOLT_VAR}rated_mva = 1\n"
    free, held = (read(text, fixed)[0].controls for fixed in (False, True))
    assert [x.automatic for each in (free, held) for x in each.tap_changers + each.switched_shunts] == [
        1,
        1,
        0,
        0,
    ]
    assert (held.sources, held.volt_var) == (free.sources, free.volt_var) != ((), ())


def test_settings_outlive_changes_assets_and_pickling():
    loads = {"name": "town", "kind": "load", "feeder": 2}
    text = f"{TAP}{STEPS}{VOLT_VAR}[[voltage_dependent_load]]\nimpedance_p = 0.5\n"
    model = pickle.loads(pickle.dumps(model_with(text, asset=[PV, loads])))
    controls = model.network.with_branch("3", closed=False).with_tap_position("1", 1).controls
    (curve,) = controls.volt_var
    assert (curve.generator,) == model.inputs[0].generators
    assert curve.rated * model.network.base_mva == pytest.approx(PV["capacity_mw"])
    assert set(model.inputs[1].loads) <= {law.load for law in controls.loads}
    assert model.inputs[1].loads
    assert len(controls.tap_changers) == 1


def test_a_table_replaces_the_controls_file_and_a_named_element_the_rest(tmp_path):
    (tmp_path / "c.toml").write_text(TAP + STEPS + "[[source]]\nvm_error_pu = 0.03")
    text = (
        TAP.replace("1.02", "1.04")
        + "[[source]]\nbus = 1\nvm_error_pu = 0.01\n[[source]]\nvm_error_pu = 0.02"
    )
    controls = model_with(text, controls=str(tmp_path / "c.toml")).network.controls
    assert [changer.band for changer in controls.tap_changers] == [(1.0, 1.04)]
    assert [source.vm_error for source in controls.sources] == [0.01]


def test_a_curve_is_all_of_a_plants_reactive_power():
    with pytest.raises(InputError, match=r"grid 'g', volt_var #1: .*remove its q_per_p"):
        model_with(VOLT_VAR, asset=[PV | {"q_per_p": 0.2}])
    model = model_with(VOLT_VAR)
    injections = model.injections(*3 * [model._without_data[0]])
    assert model.with_reactive(injections, {"pv_18": -0.3}) is injections


def test_check_lists_the_controls(tmp_path, capsys):
    tables = f"[[source]]\nvm_error_pu = 0.01\n{TAP}{STEPS}{SHUNT}".replace("[[", "[[grid.")
    (tmp_path / "g.toml").write_text(f"[[grid]]\nname = 'g'\nnetwork = '{FEEDER}'\n{tables}")
    main(["check", str(tmp_path / "g.toml")])
    said = capsys.readouterr().out
    assert "Source voltage at bus 1: ±0.01 pu" in said
    assert "Tap changer of 1: keeps bus 2 between 1 and 1.02 pu, over positions -8 to 8" in said
    assert "Switched shunt switched:18: keeps bus 18" in said
    assert "no control" not in said

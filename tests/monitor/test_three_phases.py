"""A three-phase feeder through the daemon's cycle, a study, a backtest, `init` and `check`."""

import json

import numpy as np
import pytest

from gridwatch import InputError
from gridwatch.cli.main import main
from tests.support.data import library
from tests.support.errors import record, write_series
from tests.support.monitor import Room
from tests.support.opendss import ORCHARD, OpenDss, escapes, judged, loaded, orchard, solutions
from tests.support.studies import read_csv

library("dss")

FARM = {"name": "farm", "bus": "orchard.1", "kind": "solar", "capacity_mw": 1.0, "curtailable": False}
CALM, SUNNY = (0.1, 0.0, 0.2), (0.5, 0.3, 0.95)
ENDS = ("orchard.1", "meadow.2", "ridge.3")


def room_of(*assets, network=ORCHARD, **grid):
    settings = {"look_ahead": "0s", "vm_max_pu": None, "fixed_controls": True, "budget": 30} | grid
    return Room(network=str(network), asset=list(assets or [FARM]), **settings)


def present(room):
    return room.cycle().steps[0].cases[0]


def test_alarms_name_the_phase_and_one_plant_is_one_group():
    room = room_of()
    room.forecast(CALM, asset="farm")
    assert (room.cycle().verdict, room.snapshot.guarantee) == ("safe", "proven")
    assert room.snapshot.to_dict()["steps"][0]["margins"]["unbalance_ratio"]["margin"] > 0.005
    room.forecast(SUNNY, asset="farm")
    room.cycle()
    assert {"bus-orchard.1-overvoltage", "bus-ford.1-overvoltage", "bus-ford-unbalance"} <= room.active()
    assert "bus-ford.2-overvoltage" not in room.active() and len(room.notifications) == 1
    assert "unbalance against a limit of 2%" in room.alarm("bus-ford-unbalance").message
    room.restart()
    room.forecast(CALM, asset="farm")
    room.cycle()
    assert not room.active()


def test_the_sun_on_three_phases_is_one_group(tmp_path):
    roofs = (f"New PVSystem.r{n} bus1={at} phases=1 kv=7.2 pmpp=900 kva=900" for n, at in enumerate(ENDS))
    script = orchard(tmp_path, "\n".join(f"{roof} irradiance=0.1" for roof in roofs))
    sun = {"name": "sun", "kind": "solar", "pick": {"name": "pvsystem.r?"}, "member_error": 0.3}
    room = room_of(sun | {"curtailable": False}, network=script, vm_max_pu=1.04, unbalance_max_ratio=0.1)
    room.forecast((1.0, 0.5, 2.0), asset="sun")
    room.cycle()
    assert {f"bus-{at}-overvoltage" for at in ENDS} <= room.active()
    assert len(room.notifications) == 1


def test_groups_take_over_the_scripts_plants_and_loads_with_their_laws():
    solar = {"name": "sun", "kind": "solar", "pick": {"kind": "solar"}, "curtailable": False}
    room = room_of(solar, {"name": "town", "kind": "load", "pick": {}}, source=[{"vm_error_pu": 0.02}])
    room.forecast((0.85 * 0.8,) * 3, asset="sun")
    room.forecast((1.09 * 0.5,) * 3, asset="town")
    quantities, keys, bounds = judged(present(room))
    judge, values = OpenDss(ORCHARD, held=True), []
    for source in (1.0, 1.02, 1.04):
        judge.run("batchedit pvsystem..* irradiance=0.8", f"vsource.source.pu={source}", "solve loadmult=0.5")
        values.append(judge.gauge(keys)())
    assert [q.nominal for q in quantities] == pytest.approx(values[1], abs=1e-6)
    assert escapes(keys, bounds, np.array(values)) == {}


@pytest.mark.parametrize("setting", ["pf=0.9", "pf=-0.95 irradiance=0", "pf=0.9 kvar=30"])
def test_a_plant_that_is_taken_over_keeps_its_power_factor_or_its_kvar(tmp_path, setting):
    others = (
        "New Generator.chp bus1=mill kv=12.47 kw=90 pf=0.8\nNew Storage.bank bus1=ford kv=12.47 kwrated=200"
    )
    script = orchard(tmp_path, f"{others} kva=300 %stored=50 pf=0.9\nBatchEdit PVSystem..* {setting}")
    room = room_of(
        {"name": "sun", "kind": "solar", "pick": {"kind": "solar"}, "curtailable": False},
        *({"name": x, "kind": "other", "generator": x} for x in ("generator.chp", "storage.bank")),
        network=script,
    )
    for asset, p_mw in {"sun": 0.85 * 0.8, "generator.chp": 0.03, "storage.bank": -0.15}.items():
        room.forecast((p_mw,) * 3, asset=asset)
    quantities, keys, _ = judged(present(room))
    judge = OpenDss(script, held=True)
    judge.run("batchedit pvsystem..* irradiance=0.8", "generator.chp.kw=30", "storage.bank.kw=-150", "solve")
    assert [q.nominal for q in quantities] == pytest.approx(judge.gauge(keys)(), abs=1e-6)


def test_a_curve_takes_the_place_of_the_scripts_power_factor(tmp_path):
    curve = {"generators": ["pvsystem.meadow"], "vm_pu": [0.98, 1.02], "q_ratio": [0.2, -0.2]}
    found = []
    for pf in (1, 0.9):
        sun = {"name": "sun", "kind": "solar", "pick": {"kind": "solar"}, "curtailable": False}
        room = room_of(sun, network=orchard(tmp_path, f"PVSystem.meadow.pf={pf}"), volt_var=[curve])
        room.forecast((0.5,) * 3, asset="sun")
        found.append(present(room).nominal)
    assert found[0] == pytest.approx(found[1], abs=1e-9)


def test_a_meter_speaks_for_its_own_phase():
    room = room_of()
    room.forecast(CALM, asset="farm")
    assert room.telemetry("bus/ford", vm_pu=1.0) == "unknown_element"
    assert room.telemetry("branch/line.head_mill", p_from_mw=0.2) == "invalid"
    judge = OpenDss(ORCHARD, held=True)
    room.telemetry("asset/farm", p_mw=0.0)
    room.telemetry("bus/ford.2", vm_pu=judge.value("vm_pu", "ford.2"))
    amps = 230 * judge.value("loading_ratio", "line.head_mill.3")
    room.telemetry("branch/line.head_mill.3", i_from_ka=amps / 1000)
    assert room.cycle().verdict == "safe"
    room.telemetry("bus/ford.2", vm_pu=1.06)
    room.telemetry("branch/line.head_mill.3", i_from_ka=0.25)
    room.cycle()
    limits = {name for name in room.active() if name.startswith(("bus-", "branch-"))}
    assert limits == {"bus-ford.2-overvoltage", "branch-line.head_mill.3-overload"}


def test_switching_gives_the_state_that_opendss_finds(tmp_path):
    script = orchard(tmp_path, "New Line.tie bus1=head bus2=ford linecode=trunk length=4\nOpen Line.tie 2")
    room, judge = room_of(network=script), OpenDss(script, held=True)
    room.forecast((0.0, 0.0, 0.0), asset="farm")
    for source, values, command in [
        ("branch/line.tie", {"closed": True}, "close line.tie 2"),
        (
            "branch/line.mill_church.2",
            {"closed": False},
            "open line.mill_church 1 2;open line.mill_church 2 2",
        ),
        ("branch/transformer.reg_a", {"tap_position": 3}, "edit transformer.reg_a wdg=2 tap=1.01875"),
        ("shunt/capacitor.church", {"step": 0}, "open capacitor.church"),
        ("branch/line.mill_church", {"closed": True}, "close line.mill_church 1;close line.mill_church 2"),
        ("switch/line.tie", {"closed": False}, "open line.tie 2"),
    ]:
        room.telemetry(source, **values)
        judge.run(*command.split(";"), "solve")
        quantities, keys, _ = judged(present(room), ["vm_pu"])
        assert [q.nominal for q in quantities] == pytest.approx(judge.gauge(keys)(), abs=1e-5), source
    room.telemetry("switch/line.ridge_switch", closed=False)
    assert (present(room).unsupplied, room.snapshot.verdict) == (("ridge.3",), "unknown")


def test_a_refused_position_of_a_whole_line_withdraws_its_conductors():
    room = room_of()
    room.forecast(CALM, asset="farm")
    room.telemetry("branch/line.ridge", closed=True)
    assert room.cycle().verdict == "safe"
    assert room.telemetry("branch/line.ridge", closed="ajar") == "invalid"
    assert (
        room.cycle().verdict == "unknown" and "line.ridge.3 is taken in both states" in room.snapshot.reason
    )


def test_a_measured_tap_counts_before_it_has_acted():
    room = room_of(fixed_controls=False)
    room.forecast(CALM, asset="farm")
    assert room.cycle().verdict == "safe"
    room.telemetry("branch/transformer.reg_b.2", tap_position=8)
    assert present(room).quantity("vm_pu", "head.2").verdict == "violated"


def test_limits_for_whole_buses_and_lines():
    limits = [
        {"id": "Ford", "vm_max_pu": 1.02, "unbalance_max_ratio": 0.03},
        {"id": "ford.2", "vm_max_pu": 1.07},
    ]
    room = room_of(bus=limits, branch=[{"id": "line.head_mill", "rating_mva": 3**0.5 * 12.47 * 0.115}])
    room.forecast((0.0, 0.0, 0.0), asset="farm")
    found = present(room)
    assert [found.quantity("vm_pu", f"ford.{phase}").limit_high for phase in (1, 2, 3)] == [1.02, 1.07, 1.02]
    assert [found.quantity("unbalance_ratio", at).limit_high for at in ("ford", "mill")] == [0.03, 0.02]
    as_filed = OpenDss(ORCHARD, held=True).value("loading_ratio", "line.head_mill.2")
    assert found.quantity("loading_ratio", "line.head_mill.2").nominal == pytest.approx(2 * as_filed, 1e-5)


@pytest.mark.parametrize(
    ("grid", "complaint"),
    [
        ({"contingencies": "all"}, "contingencies needs a balanced network"),
        ({"meter": [{"bus": "ford", "vm_error_pu": 0.01}]}, "name one phase of bus 'ford'"),
        ({"meter": [{"bus": "Ford.1", "vm_error_pu": 0.01}]}, "did you mean 'ford.1'"),
        ({"bus": [{"id": "ridge", "unbalance_max_ratio": 0.1}]}, "a whole bus with three phases"),
        ({"network": "networks/feeder.m", "unbalance_max_ratio": 0.1}, "needs a three-phase network"),
    ],
)
def test_a_configuration_that_cannot_work_is_refused_at_the_start(grid, complaint):
    with pytest.raises(InputError, match=complaint):
        room_of(**grid)


def test_init_and_check(tmp_path, capsys):
    config = str(tmp_path / "grid.toml")
    assert main(["init", str(ORCHARD), "--loads", "feeders", "--out", config]) == 0
    assert main(["check", config]) == 0
    printed = capsys.readouterr().out
    assert "Read 10 buses, 22 phase voltages, 19 conductors" in printed and "4 solar, 1 load" in printed
    assert "Lowest voltage: 0.9951 pu at bus dairy.1" in printed


def configuration(folder, **keys):
    grid = {"name": "g", "network": str(ORCHARD), "budget": 30, **keys}
    tables = {"grid": grid, "grid.asset": FARM | {"curtailable": True}}
    lines = (
        f"[[{name}]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for name, table in tables.items()
    )
    (folder / "grid.toml").write_text("".join(lines))
    return folder / "grid.toml"


def test_a_study_gives_a_remedy_that_holds_in_opendss(tmp_path, capsys):
    rows = ["time,farm,farm_min,farm_max", "2027-06-01 11:00,0.1,0,0.2", "2027-06-01 12:00,0.5,0.3,0.95"]
    (tmp_path / "forecast.csv").write_text("\n".join(rows))
    words = [configuration(tmp_path), "--forecast", tmp_path / "forecast.csv", "--out", tmp_path / "out"]
    main(["study", *map(str, words), "--day", "2027-06-01", "--workers", "1", "--json"])
    calm, sunny = json.loads(capsys.readouterr().out)["steps"][11:13]
    assert (calm["verdict"], sunny["verdict"], sunny["remedy"]["status"]) == ("safe", "at_risk", "proven")
    assert float(read_csv(tmp_path / "out/steps.csv")[12]["unbalance_margin_ratio"]) < 0
    assert "unbalance" in (tmp_path / "out/report.html").read_text()

    cap, volts = sunny["remedy"]["caps_mw"]["farm"], 12470 / 3**0.5 / 60
    bands = (
        f"Edit RegControl.{name.split('.')[1]} vreg={np.mean(band) * volts} band={np.ptp(band) * volts}"
        for name, band in sunny["remedy"]["bands_pu"].items()
    )
    script = orchard(tmp_path, "\n".join(bands))
    loaded(script, [("orchard.1", 0.3, 0.3, cap)])
    keys = [*(("vm_pu", at) for at in (*ENDS, "head.1", "head.2", "head.3")), ("unbalance_ratio", "dairy")]
    limits = np.array([[0.95, 1.05]] * 6 + [[0, 0.02]]).T
    values = solutions(OpenDss(script, tmp_path / "injections.csv"), keys, 100)
    assert cap > 0.45 and escapes(keys, limits, values) == {}


def test_a_backtest_counts_the_hours_in_which_opendss_breaks_a_limit(tmp_path, capsys):
    data = record(14, ["wind"], capacity=0.8, error=0.1)
    for name in ("forecast", "actual"):
        write_series(tmp_path / f"{name}.csv", data.start, ["farm"], getattr(data, name))
    files = [f"--{name}={tmp_path / name}.csv" for name in ("forecast", "actual")]
    config = configuration(tmp_path, fixed_controls=True, unbalance_max_ratio=0.1, vm_max_pu=1.025)
    assert main(["backtest", str(config), *files, "--from", "2026-01-14", "--json"]) == 0
    grid = json.loads(capsys.readouterr().out)["grid"]
    loaded(orchard(tmp_path), [("orchard.1", 0, 0, 1)])
    judge = OpenDss(ORCHARD, tmp_path / "injections.csv", held=True)
    broken = sum(judge.solve(p) and judge.value("vm_pu", "orchard.1") > 1.025 for p in data.actual[-24:])
    ours = grid["warnings"]["gridwatch"]["intervals"]
    assert 0 < ours["warned"] + ours["missed"] == broken < 24
    assert (grid["proven"], grid["missed_inside_set"], grid["outside_proven_bounds"]) == (24, 0, [])
    assert grid["likelihood"]["brier"] < 0.25

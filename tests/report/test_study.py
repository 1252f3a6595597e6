import base64
import json
import re
from datetime import UTC, datetime

import numpy as np
import pytest

from gridwatch.config.load import load_config
from gridwatch.grid.model import load_model
from gridwatch.report.spreadsheet import csv_bytes
from gridwatch.study.assess import assess_steps
from gridwatch.study.picture import picture_of
from gridwatch.study.plan import Request
from gridwatch.study.result import Study
from gridwatch.study.series import series_plan
from gridwatch.tables.series import read_series
from tests.support.browser import open_tab
from tests.support.networks import case_text, chain
from tests.support.studies import DAY, RISKY, read_csv, study, write_config, write_forecast

SCRIPT, FORMULA, BUS_NAME = "<script>alert(1)</script>", "=1+1", '"><img src=x> $a^$ 北'


def plant(name, bus):
    return f'[[grid.asset]]\nname = {json.dumps(name)}\nbus = {bus}\nkind = "wind"\ncapacity_mw = 1.5\n'


def test_the_page_in_a_browser_and_names_that_stay_text(tmp_path, capsys):
    write_config(tmp_path, asset=SCRIPT, extra=plant(FORMULA, 4))
    names = f"mpc.bus_name = {{'a'; 'b'; '{FORMULA}'; '{BUS_NAME}'}};\n"
    (tmp_path / "chain.m").write_text(case_text(chain(rating=2)) + names, encoding="utf-8")
    write_forecast(
        tmp_path, {12: (1.4, 1.0, 1.5), 20: ("", "", "")}, assets=[SCRIPT, FORMULA], usual=(0.2, 0.1, 0.3)
    )
    assert study(tmp_path, capsys, "--out", tmp_path)[0] == 3
    address = (tmp_path / "report.html").as_uri()
    with open_tab() as tab:
        tab.page.goto(address)
        text = tab.page.inner_text
        assert text("#verdict strong") == "VIOLATED"
        assert "20:00–21:00" in text("#caveats")
        assert all(name in text("#risks") for name in (SCRIPT, FORMULA, BUS_NAME))
        assert SCRIPT in text("#remedies")
        assert text("#verdict .advice").startswith("What to do, 12:00–13:00: Cap ")
        shown = tab.page.locator("#where .layer:visible")
        assert BUS_NAME in shown.locator(".focus").text_content()
        assert shown.locator(".driven", has_text=SCRIPT).count() == 1
        for step, marks in ((11, 0), (12, 1)):
            tab.page.click(f"label[for=step{step}]")
            assert shown.locator(".bus.violated").count() == marks
        assert tab.page.locator("script").count() == 0
        assert tab.page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True, True]
        strip = tab.page.eval_on_selector_all(".whole td", "cells => cells.map(cell => cell.className)")
        assert (len(strip), strip[11], strip[12], strip[20]) == (24, "safe", "violated", "unknown")
        assert (tab.errors, tab.dialogs) == ([], [])
        assert [asked for asked in tab.requests if not asked.startswith("data:")] == [address]

    assert {row["asset"] for row in read_csv(tmp_path / "remedies.csv")} == {SCRIPT, f"'{FORMULA}"}
    cells = [cell for path in tmp_path.glob("[!f]*.csv") for row in read_csv(path) for cell in row.values()]
    assert not [cell for cell in cells if cell.startswith("=")]
    assert min(float(row["margin"]) for row in read_csv(tmp_path / "bounds.csv") if row["margin"]) < 0


def test_formulas_become_text_and_numbers_stay_numbers():
    row = ["=1+1", "+1", "-x", "@a", " =2", "a;=3", "a-b", -1.5, float("nan"), None]
    assert csv_bytes("h", [row]).decode().splitlines()[1] == "'=1+1,'+1,'-x,'@a,' =2,a;'=3,a-b,-1.5,,"


def test_an_estimate_is_marked_wherever_it_is_shown(tmp_path, capsys):
    write_config(tmp_path)
    config = tmp_path / "gridwatch.toml"
    config.write_text(config.read_text().replace("timezone", 'method = "linear"\ntimezone'))
    write_forecast(tmp_path)
    result = study(tmp_path, capsys, "--out", tmp_path)[1]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (result["verdict"], result["guarantee"]) == ("safe", "estimated")
    assert "safe <small>estimated</small>" in page
    picture = base64.b64decode(re.findall(r"base64,([^\"]+)", page)[-1]).decode()
    assert "Estimated box" in picture
    assert {row["guarantee"] for row in read_csv(tmp_path / "bounds.csv")} == {"estimated"}


@pytest.mark.parametrize("values", [(0, 0, 0), ("", "", ""), (2.0, 2.0, 2.0)])
def test_a_report_of_a_day_with_little_to_draw(tmp_path, capsys, values):
    case = chain()
    case["branch"][0][2:4] = 0.02 + 10 * bool(values[0]), 0.02 + 10 * bool(values[0])  # no solution
    write_config(tmp_path, case=case)
    write_forecast(tmp_path, usual=values, minutes=720)
    result = study(tmp_path, capsys, "--out", tmp_path, "--no-remedy")[1]
    assert result["verdict"] == ("safe" if values[0] == 0 else "unknown")
    assert result["message"] in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_pictures_solutions_fill_its_box_and_lie_in_its_ellipses(tmp_path):
    write_config(tmp_path, extra=plant("wind", 2))
    write_forecast(tmp_path, {12: RISKY}, assets=["pv", "wind"])
    chosen = (("vm_pu", "4"), ("p_from_mw", "1"))
    request = Request(DAY, datetime.now(UTC), remedy=False, picture=chosen)
    model = load_model(load_config(tmp_path / "gridwatch.toml").grids[0])
    plan = series_plan(model, request, read_series(tmp_path / "forecast.csv"))
    picture = picture_of(Study(plan, assess_steps(plan)))
    assert (picture.step, picture.keys, len(picture.ellipses)) == (12, chosen, 3)
    lower, upper = picture.box
    assert ((lower <= picture.solutions) & (picture.solutions <= upper)).all()
    assert (np.ptp(picture.solutions, axis=0) > 0.85 * (upper - lower)).all()
    for ellipse in picture.ellipses:
        centre, shape = ellipse.outline[1:].mean(axis=0), 2 * np.cov(ellipse.outline[1:].T, bias=True)
        offsets = picture.solutions - centre
        reach = np.sqrt(np.einsum("ij,ji->i", offsets, np.linalg.solve(shape, offsets.T)).max())
        assert reach == pytest.approx(1, abs=0.2)  # they touch the set's corners, but for the linearisation


def test_the_limit_that_the_forecast_breaks_longest_comes_before_the_worst_ones_neighbours(tmp_path, capsys):
    write_config(
        tmp_path, extra="[[grid.bus]]\nid = 1\nvm_max_pu = 0.9999\n[[grid.bus]]\nid = 3\nvm_max_pu = 1.03"
    )
    write_forecast(tmp_path, {11: RISKY, 12: (1.4, 1.3, 1.5)})
    study(tmp_path, capsys, "--no-remedy", "--out", tmp_path)
    risks = (tmp_path / "report.html").read_text(encoding="utf-8").partition('id="risks"')[2]
    assert re.findall(r"<td>bus (\d)", risks)[1] == "1"
    assert "on the forecast 12:00–13:00" in risks
    assert "Steps with no remedy" not in (tmp_path / "report.html").read_text(encoding="utf-8")

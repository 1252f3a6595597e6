"""The HTTP API, the metrics, and `gridwatch alarms`."""

import gzip
import json
import re
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest

from gridwatch.cli.main import main
from gridwatch.feeds.messages import decode
from gridwatch.feeds.payloads import Limits, Refusal
from gridwatch.service.http import metrics, server
from tests.service.rig import ALARM, ALERT, PV, InProcess, alarm_of, grid, is_active, risky
from tests.support.daemon import TOKEN, stamp
from tests.support.processes import free_port, http

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def alarmed(daemon, client):
    client.publish(PV, risky())
    client.wait_for(ALERT, is_active)
    return daemon


def test_long_answers_are_paged_and_compressed_only_when_asked(alarmed):
    path = "/api/v1/grids/feeder"

    def elements(query):
        return [row["element"] for row in alarmed.get(f"{path}/bounds/vm_pu?{query}")["elements"]]

    assert [elements(query) for query in ("", "limit=1&offset=1", "closest=2")] == [
        ["1", "2", "3"],
        ["2"],
        ["2", "3"],
    ]
    beyond = alarmed.get(f"{path}/alarms?offset=1&unknown=ignored")
    assert (beyond["alarms"], beyond["total"]) == ([], 1)
    (cause,) = alarmed.get("/api/v1/causes")["causes"]
    assert (cause["worst"]["element"], cause["counts"]["unacknowledged"]) == ("3", 1)
    assert alarmed.get(f"{path}/bounds/vm_pu/3?witnesses=false")["steps"][1]["witness"] is None
    assert alarmed.get(f"{path}/search?q=PV")["found"] == [
        {"label": "asset pv", "kind": "vm_pu", "element": "3"}
    ]
    refused = {"limit=0": 400, "box=1,1,0,0": 400, "box=0,0,1,nan": 400, "element=9": 404, "step=99": 404}
    assert {query: http(f"{alarmed.url}{path}/map?{query}")[0] for query in refused} == refused

    for accepted, is_gzip in (("br, gzip;q=0.5", True), ("gzip; q=0.0, br", False), ("identity", False)):
        with closing(HTTPConnection("127.0.0.1", alarmed.port)) as connection:
            connection.request("GET", path, headers={"Accept-Encoding": accepted})
            response = connection.getresponse()
            assert response.getheader("Content-Encoding") == ("gzip" if is_gzip else None)
            assert (
                json.loads(gzip.decompress(response.read()) if is_gzip else response.read())["name"]
                == "feeder"
            )


def test_the_api_shows_bands_alarms_and_inputs(alarmed):
    (summary,) = alarmed.get("/api/v1/grids")["grids"]
    assert (summary["verdict"], summary["guarantee"], summary["unacknowledged"]) == ("at_risk", "proven", 1)
    detail = alarmed.get("/api/v1/grids/feeder")
    assert 0 <= next(item for item in detail["inputs"] if item["kind"] == "forecast")["age_s"] < 300

    bounds = alarmed.get("/api/v1/grids/feeder/bounds/vm_pu")
    assert [row["verdict"] for row in bounds["elements"]] == ["safe", "safe", "at_risk"]
    far_end = bounds["elements"][2]
    assert far_end["margin"] == pytest.approx(1.05 - far_end["upper"])
    assert far_end["upper"] == pytest.approx(
        alarmed.metric("gridwatch_bus_voltage_ratio", bus="3", bound="upper")
    )
    assert len(bounds["steps"]) == len(detail["assessment"]["steps"])
    assert (bounds["steps"][1]["closest"], bounds["steps"][1]["upper"]) == (
        "3",
        pytest.approx(far_end["upper"]),
    )
    assert alarmed.get("/api/v1/grids/feeder/bounds/loading_ratio?step=1")["elements"][0]["limit_low"] is None

    step = alarmed.get("/api/v1/grids/feeder/bounds/vm_pu/3")["steps"][1]
    assert 1.05 < step["witness"]["value"] <= step["upper"]
    assert alarm_of(alarmed)["witness"]["drivers"][0]["name"] == "pv"
    assert alarmed.get("/api/v1/status")["ready"]
    assert alarmed.get(f"/api/v1/journal?since={stamp(-600)}&grid=feeder")["entries"][0]["event"] == "raised"


def test_bad_requests_are_answered_with_their_cause(alarmed):
    for path, status, cause in [
        ("grids/feedr", 404, "did you mean 'feeder'"),
        ("grids/feeder/bounds/volts", 404, "choose from vm_pu"),
        ("grids/feeder/bounds/vm_pu/9", 404, "element '9'"),
        ("grids/feeder/bounds/vm_pu?step=99", 404, "steps run from 0"),
        ("grids/feeder/bounds/vm_pu?step=-1", 400, "step"),
        ("journal?since=yesterday", 400, "ISO 8601"),
        ("journal?limt=3", 400, "did you mean 'limit'"),
        ("journal?before=99999999999999999999", 400, "before"),
        ("grids/feeder/alarms/bus-3-overvoltage/acknowledge", 405, "Not Allowed"),
    ]:
        answer = http(f"{alarmed.url}/api/v1/{path}")
        assert (answer[0], cause in answer[1]["error"]) == (status, True), (path, answer)
    for path, body, status in [
        (f"{ALARM}/shelve", {}, 400),
        (f"{ALARM}/shelve", {"duration": "9999h"}, 400),
        (f"{ALARM}/shelve", {"until": stamp(-60)}, 400),
        (f"{ALARM}/acknowledge", b"{", 400),
        (f"{ALARM}/acknowledge", [1], 400),
        (f"{ALARM}/acknowledge", b"[" * 50_000, 400),
        (f"{ALARM}/acknowledge", b'{"by": "\\ud800"}', 400),
        (f"{ALARM}/acknowledge", {"comment": "x" * 100_000}, 413),
        (f"{ALARM}x/acknowledge", {}, 404),
    ]:
        assert alarmed.post(path, body)[0] == status, (path, status)
    assert not alarm_of(alarmed)["acknowledged"]


def test_changes_need_the_token(alarmed, caplog):
    for action in ("acknowledge", "shelve", "unshelve"):
        for token in (None, "wrong", TOKEN[:-1], "é"):
            assert alarmed.post(f"{ALARM}/{action}", token=token)[0] == 401
    alarmed.config.write_text(alarmed.config.read_text().replace('token_file = "token"', ""))
    alarmed.reload()
    alarmed.wait_for(lambda: not alarmed.get("/api/v1/status")["changes_allowed"])
    assert alarmed.post(f"{ALARM}/acknowledge")[0] == 403
    assert not alarm_of(alarmed)["acknowledged"]
    assert TOKEN[:-1] not in caplog.text


def test_the_command_line_lists_acknowledges_and_shelves(alarmed, client, capsys, monkeypatch):
    def command(*words, target=str(alarmed.config)):
        status = main(["alarms", target, *words])
        captured = capsys.readouterr()
        return status, captured.out + captured.err

    status, text = command()
    assert status == 3
    assert re.search(r"feeder +bus-3-overvoltage +\w+ +new ", text)

    assert command("acknowledge", "bus-3-overvoltage", target=alarmed.url) == (
        2,
        "gridwatch: the token is missing or wrong\n",
    )
    assert command("acknowledge", "bus-3-overvoltage", "--by", "desk 2", "--comment", "seen\x1b[2J")[0] == 0
    client.wait_for(ALERT, lambda alert: alert["acknowledged"])

    monkeypatch.setenv("GRIDWATCH_TOKEN", TOKEN)
    assert "shelved" in command("shelve", alarm_of(alarmed)["group"], "--for", "1h", target=alarmed.url)[1]
    assert (alarmed.metric("gridwatch_alerts"), alarmed.metric("gridwatch_alerts_shelved")) == (0, 1)
    assert command("unshelve", "bus-3-overvoltage")[0] == 0

    entries = json.loads(command("journal", "bus-3-overvoltage", "--since", "1h", "--json")[1])["entries"]
    assert [entry["event"] for entry in entries][-4:] == ["raised", "acknowledged", "shelved", "unshelved"]
    assert re.search(r"acknowledged +desk 2 +seen \[2J", command("journal")[1])

    assert "did you mean 'bus-3-overvoltage'" in command("acknowledge", "bus-3-overvolt")[1]
    assert command("shelve", "bus-3-overvoltage")[0] == 2
    assert command("shelve", "bus-3-overvoltage", "--for", "soon")[0] == 2
    assert command("--grid", "nowhere")[0] == 2
    assert command(target=f"http://127.0.0.1:{free_port()}")[0] == 4


def test_large_grids_export_the_elements_closest_to_their_limits(alarmed, settings):
    alarmed.configure("[metrics]\nmax_elements = 1\n" + settings)
    alarmed.reload()
    alarmed.wait_for(lambda: alarmed.metric("gridwatch_elements_omitted", kind="vm_pu") == 2)
    assert set(re.findall(r'voltage_ratio\{[^}]*bus="(\d)"', alarmed.get("/metrics"))) == {"3"}


def test_odd_names_stay_names(tmp_path, broker, client):
    name = 'Süd {"1"} 100%'
    settings = grid(tmp_path, name.replace('"', '\\"')).replace('name = "pv"', 'name = "pv/1 #2"')
    with InProcess(tmp_path, broker.port, settings) as daemon:
        client.publish(f"gridwatch/{name}/forecast/pv%2F1 %232", risky(), retain=True)
        daemon.wait_for(lambda: daemon.metric("gridwatch_messages_total", grid=name, result="accepted") == 1)
        client.wait_for(f"gridwatch/{name}/alert/bus-3-overvoltage")
        assert main(["alarms", str(daemon.config), "acknowledge", "bus-3-overvoltage"]) == 0


def test_the_page_folder_is_served_and_nothing_beside_it(daemon, tmp_path, monkeypatch):
    page = tmp_path / "page"
    page.mkdir()
    (page / "index.html").write_text("<p>status</p>")
    (page / "app.js").write_text("let a;")
    (tmp_path / "beside.js").write_text("private")
    monkeypatch.setattr(server, "PAGE", page)
    assert (daemon.get("/"), daemon.get("/app.js")) == ("<p>status</p>", "let a;")
    assert http(f"{daemon.url}/..%2Fbeside.js")[0] == 404


def test_every_metric_is_documented_and_no_other():
    documented = set(re.findall(r"^\| `gridwatch_(\w+)`", (DOCS / "metrics.md").read_text(), re.MULTILINE))
    assert documented == {*metrics.OF_GRIDS, *metrics.OF_DAEMON, "cycle_duration_seconds"}


def test_the_documented_payloads_are_accepted():
    examples = re.findall(
        r"On `gridwatch/feeder/(\S+)`:\n\n```json\n(.*?)```", (DOCS / "messages.md").read_text(), re.DOTALL
    )
    decoded = [item for topic, payload in examples for item in decode(topic, payload.encode(), Limits())]
    assert len(decoded) >= len(examples) > 0 and not any(isinstance(item, Refusal) for item in decoded)

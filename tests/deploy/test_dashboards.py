"""Grafana's dashboards. Their queries go to a real Prometheus that scrapes the demonstration."""

import json
import os
import re
import sys
from itertools import product
from string import Template

import pytest

from tests.deploy.stack import DEPLOY, Prometheus
from tests.service.rig import InProcess
from tests.support.daemon import forecast
from tests.support.data import ROOT, library
from tests.support.networks import branch, bus, case_text, generator, tables
from tests.support.processes import Server, free_port, wait_for

DASHBOARDS = {
    name: json.loads((DEPLOY / f"grafana/dashboards/{name}.json").read_text("utf-8"))
    for name in ("operators", "service")
}


def variables(dashboard, prometheus):
    """As Grafana would choose them: the first value that each one's query gives, or all."""
    chosen = {"__rate_interval": "1m"}
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
            found = prometheus.query(Template(selector).substitute(chosen))
            chosen[variable["name"]] = variable.get("allValue", found[0]["metric"][label])
    return chosen


def queries(prometheus):
    for dashboard in DASHBOARDS.values():
        chosen = variables(dashboard, prometheus)
        for panel in dashboard["panels"]:
            for target in panel["targets"]:
                yield panel["title"], Template(target["expr"]).substitute(chosen), target["legendFormat"]


def test_every_query_of_every_panel_returns_data_and_a_dead_daemon_shows_as_unknown(tmp_path):
    library("amqtt")
    port = free_port()
    command = [
        sys.executable,
        "-m",
        "gridwatch",
        "demo",
        "--duration=0",
        "--mqtt-port=0",
        f"--http-port={port}",
    ]
    demo = Server(command, port, tmp_path / "demo.log", os.environ | {"TMPDIR": str(tmp_path)})
    with Prometheus(tmp_path, port) as prometheus:
        with demo:
            demo.wait_for(lambda: prometheus.query("gridwatch_verdict"), "the first scrape")
            asked = list(queries(prometheus))
            waiting = {each for each in asked if "gridwatch_contingenc" not in each[1]}  # the demo has no N-1

            def all_answered():
                for title, query, legend in list(waiting):
                    if samples := prometheus.query(query):
                        waiting.remove((title, query, legend))
                        assert set(re.findall(r"{{(\w+)}}", legend)) <= samples[0]["metric"].keys(), title
                return not waiting

            wait_for(all_answered, lambda: f"data for {waiting}\n{demo.log}")
            assert demo.stop() == 0

        verdicts = [query for title, query, _ in asked if title in ("All grids", "Verdict")]
        words = DASHBOARDS["operators"]["panels"][0]["fieldConfig"]["defaults"]["mappings"][0]["options"]
        prometheus.wait_for(lambda: not prometheus.query("gridwatch_verdict"), "the series to go")
        shown = [
            words[sample["value"][1]]["text"] for query in verdicts for sample in prometheus.query(query)
        ]
        assert shown == ["Unknown", "Unknown"]


WITH_TAPS_AND_OUTAGES = """
[[grid]]
name = "ring"
network = "ring.m"
interval = "200ms"
deadline = "30s"
look_ahead = "0s"
contingencies = "all"
tap_changer = [{branches = [1], bus = 2, vm_pu = [0.99, 1.01], step_percent = 1.25, positions = [-1, 1]}]
asset = [{name = "works", bus = 4, kind = "load", capacity_mw = 3}]
"""


def test_the_panels_for_taps_and_outages_show_what_the_daemon_found(tmp_path, broker):
    lines = [branch(start, end, 0.002, 0.002, rating=1.5) for start, end in ((2, 3), (3, 4), (2, 4))]
    ring = tables(
        [bus(1, 3), bus(2), bus(3), bus(4)], [generator(1)], [branch(1, 2, 0.015, 0.02, ratio=1), *lines]
    )
    (tmp_path / "ring.m").write_text(case_text(ring))
    with broker.client() as client:
        client.publish("gridwatch/ring/forecast/works", forecast(0.2, 0.1, 2.0), retain=True)
    with InProcess(tmp_path, broker.port, WITH_TAPS_AND_OUTAGES) as daemon:
        daemon.wait_for(lambda: daemon.metric("gridwatch_contingencies", verdict="at_risk"))
        with Prometheus(tmp_path, daemon.port) as prometheus:
            prometheus.wait_for(lambda: prometheus.query("gridwatch_contingencies"), "the first scrape")
            shown = {}
            for title, query, legend in queries(prometheus):
                if re.search("gridwatch_(tap_|contingenc)", query):
                    samples = prometheus.query(query)
                    assert samples, query
                    for each in samples:
                        name = legend.replace("{{", "{").replace("}}", "}").format(**each["metric"])
                        shown[title, name] = float(each["value"][1])
    assert [shown["Tap positions", f"1 {end}"] for end in ("lowest", "now")] == [-1, 0]
    assert shown["Tap changers in trouble", "can reach an end"] == 1
    assert shown["Outages not shown safe", "at_risk"] == 3  # each leaves one way for all 2 MW
    margin = shown["Loading margin after an outage", "after the worst outage"]
    assert margin == pytest.approx(1 - 2 / 1.5, abs=0.03)


@pytest.mark.parametrize("name", DASHBOARDS)
def test_panels_are_described_and_do_not_overlap(name):
    panels, taken = DASHBOARDS[name]["panels"], set()
    assert len({panel["id"] for panel in panels}) == len(panels)
    for panel in panels:
        assert all((panel["title"], panel["description"], panel["fieldConfig"]["defaults"]["unit"]))
        assert panel["datasource"]["uid"] == "${datasource}"
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells = set(product(range(x, x + width), range(y, y + height)))
        assert x + width <= 24
        assert not cells & taken
        taken |= cells
        if panel["type"] == "stat":  # over a range of time, the last value would outlive the daemon
            assert all(target["instant"] for target in panel["targets"])


def test_the_rules_name_only_documented_metrics():
    manual = "".join(
        page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md") if page.stem != "deployment"
    )
    used = set(re.findall(r"gridwatch_\w+", (DEPLOY / "prometheus/rules.yml").read_text()))
    assert used
    assert used <= set(re.findall(r"gridwatch_\w+", manual))

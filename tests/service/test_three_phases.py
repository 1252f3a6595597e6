"""A three-phase grid in the real daemon: its alert, its metrics and its page."""

import json

from playwright.sync_api import expect

from tests.service.rig import AT_ONCE, PV, InProcess, is_active
from tests.support.browser import open_tab
from tests.support.daemon import forecast
from tests.support.data import library
from tests.support.opendss import ORCHARD
from tests.support.processes import PATIENCE

library("dss")

GRID = f"""
[[grid]]
name = "feeder"
network = {json.dumps(str(ORCHARD))}
interval = "200ms"
deadline = "60s"
look_ahead = "15m"
budget = 20
fixed_controls = true
asset = [{{ name = "pv", bus = "orchard.1", kind = "solar", capacity_mw = 1, curtailable = false }}]
"""


def test_an_unbalance_reaches_the_broker_the_metrics_and_the_page(tmp_path, broker):
    with broker.client("gridwatch/#") as client, InProcess(tmp_path, broker.port, AT_ONCE + GRID) as daemon:
        client.publish(PV, forecast(0.4, 0.3, 0.95), retain=True)
        alert = client.wait_for("gridwatch/feeder/alert/bus-ford-unbalance", is_active)
        assert (alert["kind"], alert["limit"], alert["guarantee"]) == ("unbalance_ratio", 0.02, "proven")
        with open_tab() as tab:
            tab.page.goto(daemon.url)
            expect(tab.page.locator("body")).to_contain_text("Unbalance, %", timeout=1000 * PATIENCE)
            expect(tab.page.locator(".chart")).to_have_count(6)
            assert tab.errors == []
        upper = daemon.metric("gridwatch_bus_unbalance_ratio", grid="feeder", bus="ford", bound="upper")
        assert upper >= alert["worst"] > 0.02

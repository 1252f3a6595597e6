"""An alert links to the members of its witness."""

import pytest

from tests.service.rig import ALERT, PV, InProcess, grid, is_active, risky

LOADS = '[[grid.asset]]\nname = "town"\nkind = "load"\npick = {}\nmember_error = 0.5\ncapacity_mw = 0.5\n'


def test_the_link_in_an_alert_serves_every_members_value(tmp_path, broker, client):
    with InProcess(tmp_path, broker.port, grid(tmp_path, extra=LOADS)) as daemon:
        client.publish(PV, risky(), retain=True)
        witness = client.wait_for(ALERT, is_active)["witness"]
        served = daemon.get(witness["members_url"])
    assert "members" not in witness and set(served["members"]["town"]) == {"2", "3"}
    assert sum(served["members"]["town"].values()) == pytest.approx(served["p_mw"]["town"])

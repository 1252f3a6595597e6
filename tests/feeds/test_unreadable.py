"""A feed's message that cannot be read withdraws what its topic names, whatever that topic brought before."""

import json

import pytest

from tests.support.small_grids import LOW, SPUR, room_on


@pytest.mark.parametrize("unreadable", ['{"forecasts": [', '{"error": "quota"}'])
def test_a_forecast_that_was_stored_before_a_restart(tmp_path, unreadable):
    room = room_on(tmp_path, SPUR, feed=[{"preset": "solcast", "topic": "solcast/{asset}", "unit": "MW"}])
    values = dict(zip(("pv_estimate", "pv_estimate10", "pv_estimate90"), LOW, strict=True))
    good = json.dumps({"forecasts": [values | {"period_end": room.at("6h").isoformat(), "period": "PT7H"}]})
    room.feed("solcast/pv", good)
    room.restart()
    assert room.cycle().verdict == "safe"
    room.feed("solcast/pv", unreadable)
    assert room.cycle().verdict == "at_risk"
    room.feed("solcast/pv", good)
    assert room.cycle().verdict == "safe"


def test_a_breakers_first_message(tmp_path):
    room = room_on(tmp_path, SPUR, feed=[{"topic": "scada/3", "branch": 3, "value": "closed", "time": "at"}])
    room.forecast(LOW, asset="pv")
    assert room.cycle().verdict == "safe"
    room.feed("scada/3", '{"closed": false, "at": ')
    assert room.cycle().verdict != "safe"
    room.feed("scada/3", json.dumps({"closed": True, "at": room.now.isoformat()}))
    assert room.cycle().verdict == "safe"

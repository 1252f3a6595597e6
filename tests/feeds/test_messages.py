import json
import random

import pytest

from gridwatch.feeds.messages import Update, decode, topic_level
from gridwatch.feeds.payloads import REASONS, Limits, Refusal

T0, T1, T2 = (f"2027-06-01T12:{minute}:00+02:00" for minute in ("00", "15", "30"))
LIMITS = Limits(payload_bytes=5000, forecast_points=3, batch_readings=4)
ASSET = "telemetry/asset/pv"


def read(topic, payload):
    return decode(topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode(), LIMITS)


def forecast(*points):
    return {"issued": T0, "points": [{"start": T0, "end": T1} | point for point in points]}


@pytest.mark.parametrize(
    ("topic", "payload", "kind"),
    [
        ("forecast/pv", forecast({"p_mw": 0.8, "p_min_mw": 0.5, "p_max_mw": 1.1}), "forecast"),
        ("forecast/pv", forecast({"quantiles": {"0.1": 0.5, "0.9": 1}}), "forecast"),
        (
            "forecast/pv",
            forecast({"p_mw": 1, "start": T1, "end": T2}, {"p_mw": 0}) | {"vendor": "x"},
            "forecast",
        ),
        ("schedule/pv", forecast({"p_mw": 80, "running": True}), "schedule"),
        (
            ASSET,
            {"time": "2027-06-01T10:00:00.1234567Z", "p_mw": 0.74, "q_mvar": 0, "quality": "GOOD"},
            "asset",
        ),
        (ASSET, {"time": T0, "quality": "bad", "p_mw": None}, "asset"),
        (ASSET, b'\xef\xbb\xbf{"time": "2027-06-01 10:00:00Z", "p_mw": 1}', "asset"),
        ("telemetry/bus/pv", {"time": T0, "vm_pu": 1.02}, "bus"),
        ("telemetry/branch/pv", {"time": T0, "closed": False, "tap_position": 3.0}, "branch"),
    ],
)
def test_ordinary_messages_are_read(topic, payload, kind):
    (update,) = read(topic, payload)
    assert (update.element, update.body.kind) == ("pv", kind)


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        (ASSET, {"time": T0, "p_mw": float("nan")}, "not_finite"),
        (ASSET, b'{"time": "2027-06-01T10:00:00Z", "p_mw": 1e999}', "not_finite"),
        (ASSET, {"time": T0, "p_mw": True}, "invalid"),
        (ASSET, {"time": T0, "p_mw": "inf"}, "invalid"),
        (ASSET, {"time": T0, "p_kw": 740}, "invalid"),
        (ASSET, {"time": T0, "p_mw": 1, "quality": 0}, "invalid"),
        (ASSET, {"time": "2027-06-01T10:00:00", "p_mw": 1}, "bad_time"),
        (ASSET, {"time": 1800000000, "p_mw": 1}, "bad_time"),
        (ASSET, {"time": "1800000000", "p_mw": 1}, "bad_time"),
        (ASSET, {"time": "0001-01-01T00:00:00+14:00", "p_mw": 1}, "bad_time"),
        (ASSET, b"", "malformed"),
        (ASSET, b"\xff\xfe", "malformed"),
        (ASSET, b"0.74", "malformed"),
        (ASSET, b" " * 5001, "too_large"),
        (ASSET, b"[" * 17 + b"]" * 17, "too_deep"),
        (ASSET, b"[" * 2000 + b"]" * 2000, "too_deep"),
        ("telemetry/bus/1", {"time": T0, "vm_pu": 20.4}, "impossible"),
        ("telemetry/branch/1", {"time": T0, "closed": "false"}, "invalid"),
        ("telemetry/line/1", {"time": T0, "closed": False}, "unknown_topic"),
        ("forecast/pv", forecast(), "invalid"),
        ("forecast/pv", forecast({"p_mw": 1, "p_max_mw": 2}), "invalid"),
        ("forecast/pv", forecast({"p_mw": 3, "p_min_mw": 1, "p_max_mw": 2}), "impossible"),
        ("forecast/pv", forecast({"quantiles": {"90": 1}}), "impossible"),
        ("forecast/pv", forecast({"p_mw": 1, "end": T0}), "bad_time"),
        ("forecast/pv", forecast({"p_mw": 1}, {"p_mw": 2}), "invalid"),
        ("forecast/pv", forecast(*[{"p_mw": 1}] * 4), "too_many"),
        ("telemetry/batch", {"readings": [{}] * 5}, "too_many"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_messages_are_refused_with_a_reason(topic, payload, reason):
    (refusal,) = read(topic, payload)
    assert refusal.reason == reason


def test_one_bad_reading_does_not_spoil_its_batch():
    readings = [{"asset": "pv", "p_mw": 1}, {"bus": 18, "vm_pu": "x"}, 7, {"bus": 18, "vm_pu": 1, "time": T1}]
    items = read("telemetry/batch", {"time": T0, "readings": readings})
    assert [type(item) for item in items] == [Update, Refusal, Refusal, Update]
    assert (items[3].element, items[3].body.time - items[0].body.time) == ("18", 900)


def test_any_name_can_be_a_level_of_a_topic():
    name = "a/b+#%41 ü"
    assert read(f"telemetry/bus/{topic_level(name)}", {"time": T0, "vm_pu": 1})[0].element == name


def test_no_mangled_message_raises():
    rng = random.Random(1)
    odd = [None, True, -1, 10**400, "", "x", [], {}, [[]], {"a": 1}, T0]
    samples = {
        "forecast/pv": forecast({"p_mw": 1, "quantiles": {"0.5": 1}}),
        "telemetry/batch": {"time": T0, "readings": [{"branch": 1, "tap_position": 2, "quality": "good"}]},
    }
    for _ in range(1500):
        topic, document = rng.choice(list(samples.items()))
        part = document = json.loads(json.dumps(document))
        while True:
            key = rng.choice(list(part) if isinstance(part, dict) else range(len(part)))
            if not isinstance(part[key], dict | list) or rng.random() < 0.3:
                break
            part = part[key]
        part[key] = rng.choice(odd)
        assert all(isinstance(item, Update) or item.reason in REASONS for item in read(topic, document))

import gzip
import math
import zlib
from datetime import UTC, datetime, timedelta

import pytest

from gridwatch.feeds.mapping.section import FeedConfig
from gridwatch.feeds.mapping.sources import Sources
from gridwatch.feeds.payloads import Limits, Refusal
from tests.support.sparkplug import TYPES, EdgeNode, Payload, filled, is_rebirth_request, tahu

NOW = datetime(2026, 6, 1, 12, tzinfo=UTC)
POWER = {"preset": "sparkplug", "topic": "spBv1.0/north/+/rtu/{asset}", "value": "AC/P", "unit": "kW"}
BREAKER = {"preset": "sparkplug", "topic": "spBv1.0/north/+/rtu", "switch": "s1", "value": "Closed"}


class Host:
    """Keeps what holds at present, as the grid's state would."""

    def __init__(self, *feeds):
        self.sources = Sources(
            [FeedConfig.model_validate(feed) for feed in feeds], Limits(payload_bytes=10_000)
        )
        self.live, self.refusals, self._times = {}, [], {}

    def hear(self, message, retained=False):
        self.take(self.sources.receive(*message, retained, NOW))
        return self.live

    def take(self, items):
        for item in items:
            if isinstance(item, Refusal):
                self.refusals.append(item.detail)
                continue
            assert item.body.time > self._times.get(item.element, 0)
            self._times[item.element] = item.body.time
            self.live.pop(item.element, None)
            if item.body.good:
                assert item.max_age == math.inf
                (self.live[item.element],) = item.body.values.values()

    def asks(self, seconds=0):
        return self.sources.take_requests(NOW + timedelta(seconds=seconds))


@pytest.fixture
def node():
    return EdgeNode()


@pytest.fixture
def host(node):
    host = Host(POWER, BREAKER)
    host.hear(node.birth(("Closed", 0, TYPES.Boolean, True)))
    host.hear(node.send("DBIRTH", "pv", ("AC/P", 1, TYPES.Float, 500), ("AC/U", 2, TYPES.Float, 400)))
    host.hear(node.send("DBIRTH", "wind", ("AC/P", 3, TYPES.Int32, 2000)))
    assert host.live == {"s1": True, "pv": 0.5, "wind": 2}
    return host


def power(value):
    return None, 1, TYPES.Float, value


def test_data_is_known_by_its_alias_through_the_whole_numbering(host, node):
    for value in range(300):
        assert (
            host.hear(node.send("DDATA", "pv", power(value), (None, 2, TYPES.Float, 399)))["pv"]
            == value / 1000
        )
    assert host.hear(node.send("NDATA", None, (None, 0, TYPES.Boolean, False)))["s1"] is False
    assert not host.refusals
    assert not host.asks()


@pytest.mark.parametrize("datatype", [TYPES.Int8, TYPES.Int16, TYPES.Int32, TYPES.Int64, TYPES.Double])
def test_a_negative_number_takes_its_type_from_the_birth(host, node, datatype):
    host.hear(node.send("DBIRTH", "pv", ("AC/P", 9, datatype, 1)))
    data = filled(tahu.getDdataPayload(), (None, 9, datatype, -100))
    data.metrics[0].ClearField("datatype")
    assert host.hear(node.message("DDATA", data, "pv"))["pv"] == -0.1


def test_a_devices_death_ends_its_values_and_a_nodes_ends_all(host, node):
    assert host.hear(node.send("DDEATH", "pv")) == {"s1": True, "wind": 2}
    assert host.hear(node.will) == {}
    assert not host.asks(3600)
    node.connect()
    assert host.hear(node.birth(("Closed", 5, TYPES.Boolean, False))) == {"s1": False}


def test_the_will_of_an_earlier_connection_is_ignored(host, node):
    earlier = node.will
    node.connect()
    assert host.hear(node.birth(("Closed", 0, TYPES.Boolean, True))) == {"s1": True}
    assert host.hear(earlier) == {"s1": True}


@pytest.mark.parametrize("fault", ["gap", "garbage", "unknown alias", "unborn device", "our connection"])
def test_whatever_may_hide_a_change_ends_the_values_and_asks_for_a_birth(host, node, fault):
    match fault:
        case "gap":
            node.send("DDATA", "pv", power(900))
            host.hear(node.send("DDATA", "wind", (None, 3, TYPES.Int32, 1)))
        case "garbage":
            host.hear(("spBv1.0/north/DDATA/rtu/pv", b"\xff\xff"))
        case "unknown alias":
            host.hear(node.send("DDATA", "pv", (None, 77, TYPES.Float, 1)))
        case "unborn device":
            host.hear(node.send("DDATA", "roof", power(1)))
        case "our connection":
            host.take(host.sources.connection_lost(NOW))
    assert host.live == {}
    assert host.hear(node.send("DDATA", "pv", power(700))) == {}
    ((topic, request),) = host.asks()
    assert topic == "spBv1.0/north/NCMD/rtu"
    assert is_rebirth_request(request)


def test_requests_for_a_birth_thin_out_and_can_be_turned_off():
    host = Host(POWER)
    assert [second for second in range(100) if host.asks(second)] == [0, 10, 30, 70]
    assert not Host(POWER | {"rebirth": False}, BREAKER).asks()


def test_null_flagged_and_historical_values(host, node):
    def send(**fields):
        data = filled(tahu.getDdataPayload(), power(700))
        if "quality" in fields:
            data.metrics[0].properties.keys.append("Quality")
            data.metrics[0].properties.values.add(type=TYPES.Int32, int_value=fields.pop("quality"))
        data.metrics[0].MergeFrom(Payload.Metric(**fields))
        return host.hear(node.message("DDATA", data, "pv")).get("pv")

    assert send(is_historical=True) == 0.5
    assert [send(is_null=True), send(quality=192), send(quality=500), send(quality=0)] == [
        None,
        0.7,
        None,
        None,
    ]
    assert host.hear(node.send("DDATA", "wind", (None, 3, TYPES.Int32, 1)))["wind"] == 0.001


def test_a_member_of_a_template(host, node):
    for kind, name, value in [("DBIRTH", "AC", 100), ("DDATA", None, 200)]:
        payload = tahu.getDdataPayload()
        filled(tahu.initTemplateMetric(payload, name, 8, "Inverter"), ("P", None, TYPES.Double, value))
        assert host.hear(node.message(kind, payload, "pv"))["pv"] == value / 1000


@pytest.mark.parametrize("compress", [gzip.compress, zlib.compress])
def test_a_compressed_payload_and_its_size_limit(host, node, compress):
    topic, data = node.send("DDATA", "pv", power(700))
    for body, expected in [(data, 0.7), (bytes(20_000), None)]:
        packed = Payload(uuid="SPBV1.0_COMPRESSED", body=compress(body)).SerializeToString()
        assert host.hear((topic, packed)).get("pv") == expected
    assert "payload_bytes" in host.refusals[0]


def test_a_retained_birth_proves_nothing_and_commands_are_not_data(host, node):
    assert Host(BREAKER).hear(node.birth(("Closed", 0, TYPES.Boolean, True)), retained=True) == {}
    assert host.hear(node.send("DCMD", "pv", power(0)))["pv"] == 0.5


def test_a_metric_that_the_birth_lacks_is_reported(host, node):
    assert host.hear(node.birth(("closed", 0, TYPES.Boolean, True))) == {}
    assert host.refusals == ["the Sparkplug birth has no metric 'Closed'"]


def test_a_message_that_comes_twice_breaks_nothing(host, node):
    node.connect()
    sent = [node.birth(("Closed", 0, TYPES.Boolean, True))]
    sent.append(node.send("DBIRTH", "pv", ("AC/P", 1, TYPES.Float, 0)))
    for message in sent * 2:
        host.hear(message)
    for value in range(1, 300):
        sent.append(node.send("DDATA", "pv", power(value)))
        for message in (sent[-1], sent[-1], sent[-2]):
            assert host.hear(message) == {"s1": True, "pv": value / 1000}
    assert not host.refusals


def test_another_message_with_the_same_number_is_no_repeat(host, node):
    data = filled(tahu.getDdataPayload(), power(700))
    host.hear(node.message("DDATA", data, "pv"))
    data.metrics[0].float_value = 900
    assert host.hear(node.message("DDATA", data, "pv")) == {}

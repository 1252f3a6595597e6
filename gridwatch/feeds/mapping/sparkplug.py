"""A Sparkplug B host that only listens, but for asking a node to introduce itself again.

A node reports by exception, so its values hold for as long as we are sure to have heard all that it said:
from its birth until its death, a gap in its numbering, or the loss of our own connection.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from gridwatch.feeds.mapping import sparkplug_payload
from gridwatch.feeds.mapping.feed import Feed
from gridwatch.feeds.mapping.section import SPARKPLUG
from gridwatch.feeds.mapping.sparkplug_payload import Metric, Payload
from gridwatch.feeds.mapping.topics import TopicPattern
from gridwatch.feeds.messages import Update
from gridwatch.feeds.payloads import Limits, Refusal

FIRST_RETRY, LAST_RETRY = 10.0, 600.0  # seconds between requests to one node
MOST_NODES = 10_000
REMEMBERED = 32  # of a node's messages, to know a repeat by. Far fewer than the 256 numbers

_KINDS = frozenset({"NBIRTH", "NDATA", "NDEATH", "DBIRTH", "DDATA", "DDEATH"})
_TICK = 1e-5  # keeps a death and the next birth in order when both arrive at one reading of the clock
_ITSELF = ""  # in place of a device, for the node's own metrics


@dataclass
class _Device:
    """What a birth declared, and where its metrics go."""

    aliases: dict[int, str]
    datatypes: dict[str, int]
    targets: dict[str, list[tuple[Feed, str]]]  # by metric: each feed and its element


@dataclass
class _Node:
    may_ask: bool
    devices: dict[str, _Device] = field(default_factory=dict)  # empty unless its session is known
    birth_number: object = None  # bdSeq, which ties a death to its birth
    seq: int | None = None
    needs_birth: bool = True
    asked_at: float = -math.inf
    patience: float = FIRST_RETRY
    recent: deque[int] = field(default_factory=lambda: deque(maxlen=REMEMBERED))  # hashes, since its birth


class SparkplugHost:
    def __init__(self, feeds: Sequence[Feed], limits: Limits) -> None:
        self._feeds, self._limits = feeds, limits
        # The numbering runs through all of a node's devices, so all of them must be heard.
        self._node_patterns = [
            TopicPattern("/".join([*feed.config.topic.split("/")[:4], "#"])) for feed in feeds
        ]
        self.filters = tuple(pattern.filter for pattern in self._node_patterns)
        self._nodes: dict[tuple[str, str], _Node] = {}
        self._last_time = -math.inf
        for pattern in self._node_patterns:
            _, group, _, name, _ = pattern.filter.split("/")
            if "+" not in (group, name):
                self._node(group, name)

    def wants(self, topic: str) -> bool:
        return any(pattern.match(topic) is not None for pattern in self._node_patterns)

    def receive(self, topic: str, data: bytes, retained: bool, now: float) -> list[Update | Refusal]:
        levels = topic.split("/")
        if (
            len(levels) not in (4, 5)
            or levels[2] not in _KINDS
            or (levels[2][0] == "D") != (len(levels) == 5)
        ):
            return []
        _, group, kind, name, device = [*levels, _ITSELF][:5]
        node = self._node(group, name)
        if retained:
            return [Refusal("bad_time", "a retained Sparkplug message does not show that its node is alive")]
        try:
            payload = sparkplug_payload.decode(data, self._limits)
            if _is_repeat(node, kind, payload, hash((topic, data))):
                return []
            return self._follow(node, kind, device, topic, payload, now)
        except Refusal as refusal:
            node.needs_birth = True
            return [refusal, *self._forget(node, list(node.devices), now)]

    def connection_lost(self, now: float) -> list[Update]:
        withdrawals = []
        for node in self._nodes.values():
            withdrawals += self._forget(node, list(node.devices), now)
            node.needs_birth, node.asked_at, node.patience = True, -math.inf, FIRST_RETRY
        return withdrawals

    def take_requests(self, now: float) -> list[tuple[str, bytes]]:
        requests = []
        for (group, name), node in self._nodes.items():
            if node.may_ask and node.needs_birth and not 0 <= now - node.asked_at < node.patience:
                if node.asked_at > -math.inf:
                    node.patience = min(2 * node.patience, LAST_RETRY)
                node.asked_at = now
                requests.append((f"{SPARKPLUG}/{group}/NCMD/{name}", sparkplug_payload.rebirth_request(now)))
        return requests

    def _node(self, group: str, name: str) -> _Node:
        if (group, name) not in self._nodes:
            if len(self._nodes) >= MOST_NODES:
                raise Refusal("too_many", f"more than {MOST_NODES} Sparkplug nodes")
            topic = f"{SPARKPLUG}/{group}/NDATA/{name}"
            pairs = zip(self._feeds, self._node_patterns, strict=True)
            may_ask = all(feed.config.rebirth for feed, pattern in pairs if pattern.match(topic) is not None)
            self._nodes[group, name] = _Node(may_ask)
        return self._nodes[group, name]

    def _follow(
        self, node: _Node, kind: str, device: str, topic: str, payload: Payload, now: float
    ) -> list[Update | Refusal]:
        if kind == "NDEATH":
            return [*self._death(node, payload, now)]
        if kind == "NBIRTH":
            ended = list(node.devices)
            node.birth_number, node.needs_birth, node.patience = _birth_number(payload), False, FIRST_RETRY
        else:
            _require_next(node, payload)
            ended = [device] if device in node.devices and not kind.endswith("DATA") else []
        node.seq = payload.seq
        withdrawals = self._forget(node, ended, now)
        if kind == "DDEATH":
            return [*withdrawals]
        results: list[Update | Refusal] = []
        if kind.endswith("BIRTH"):
            node.devices[device] = self._declared(topic, payload)
            results += _drop_undeclared(node.devices[device])
        elif device not in node.devices:
            raise Refusal("invalid", f"data from the Sparkplug device {device!r} before its birth")
        results += self._readings(node.devices[device], payload.metrics, self._time(now))
        renewed = {(item.element, _keys(item)) for item in results if isinstance(item, Update)}
        return [*(item for item in withdrawals if (item.element, _keys(item)) not in renewed), *results]

    def _death(self, node: _Node, payload: Payload, now: float) -> list[Update]:
        number = _birth_number(payload)
        if None not in (number, node.birth_number) and number != node.birth_number:
            return []  # the will of an earlier connection, which the broker gave up on late
        node.needs_birth = False  # it will announce itself when it is back
        return self._forget(node, list(node.devices), now)

    def _declared(self, topic: str, birth: Payload) -> _Device:
        targets: dict[str, list[tuple[Feed, str]]] = {}
        for feed in self._feeds:
            captured = feed.pattern.match(topic)
            if captured is not None and (element := feed.element(captured)) is not None:
                targets.setdefault(str(feed.config.value), []).append((feed, element))
        aliases = {metric.alias: metric.name for metric in birth.metrics if metric.alias is not None}
        return _Device(
            aliases, {metric.name + metric.member: metric.datatype for metric in birth.metrics}, targets
        )

    def _readings(self, device: _Device, metrics: list[Metric], time: float) -> list[Update | Refusal]:
        latest = {}
        for metric in metrics if device.targets else ():
            top = metric.name or device.aliases.get(-1 if metric.alias is None else metric.alias)
            if top is None:
                raise Refusal("invalid", f"the Sparkplug alias {metric.alias} was not in the birth")
            # An instance of a template that is null or flagged comes without its members.
            members = (
                []
                if metric.good
                else [name for name in device.targets if name.startswith(f"{top}{metric.member}/")]
            )
            for name in [top + metric.member, *members]:
                if name in device.targets and (metric.value is not None or not metric.good):
                    latest[name] = metric
        results: list[Update | Refusal] = []
        for name, metric in latest.items():
            value = metric.signed(device.datatypes.get(name) or metric.datatype)
            for feed, element in device.targets[name]:
                results += feed.readings(element, value, time, metric.good, feed.max_age or math.inf)
        return results

    def _forget(self, node: _Node, devices: list[str], now: float) -> list[Update]:
        time = self._time(now)
        targets = [
            target
            for name in devices
            for group in node.devices.pop(name).targets.values()
            for target in group
        ]
        return [feed.withdrawal(element, time) for feed, element in targets]

    def _time(self, now: float) -> float:
        """A value holds from when we hear it. Its own stamp may be days old, from when it last changed."""
        self._last_time = max(now, self._last_time + _TICK)
        return self._last_time


def _birth_number(payload: Payload) -> object:
    return next((metric.value for metric in payload.metrics if metric.name == "bdSeq"), None)


def _is_repeat(node: _Node, kind: str, payload: Payload, digest: int) -> bool:
    """A broker may send a message once for each filter that it fits, and some repeat one by themselves."""
    if kind == "NDEATH":
        return False
    # With no timestamp, a new birth can be the very same bytes as the last.
    is_unique = payload.is_stamped if kind == "NBIRTH" else payload.seq is not None
    if is_unique and _ITSELF in node.devices and digest in node.recent:
        return True
    if kind == "NBIRTH":
        node.recent.clear()
    node.recent.append(digest)
    return False


def _require_next(node: _Node, payload: Payload) -> None:
    if _ITSELF not in node.devices:
        raise Refusal("invalid", "Sparkplug data with no known birth of its node")
    if node.seq is not None and payload.seq is not None and payload.seq != (node.seq + 1) % 256:
        raise Refusal("invalid", f"Sparkplug message {payload.seq} follows {node.seq}: a change may be lost")


def _drop_undeclared(device: _Device) -> list[Refusal]:
    """A pattern may fit devices of other sorts. But a named element's metric should be there."""
    absent = {name: device.targets.pop(name) for name in list(device.targets) if name not in device.datatypes}
    return [
        Refusal("invalid", f"the Sparkplug birth has no metric {name!r}")
        for name, targets in absent.items()
        if any(feed.config.known_elements for feed, _ in targets)
    ]


def _keys(update: Update) -> tuple[str, ...]:
    return update.body.kind, *getattr(update.body, "values", ())

"""A grid's feeds together: what to subscribe to, and what each message comes to. No I/O, and no clock."""

from collections.abc import Sequence
from datetime import datetime
from functools import cache, lru_cache
from typing import TYPE_CHECKING

from gridwatch.feeds.mapping import forecasts, telemetry
from gridwatch.feeds.mapping.documents import lacking
from gridwatch.feeds.mapping.feed import Feed
from gridwatch.feeds.mapping.section import FeedConfig
from gridwatch.feeds.messages import Update
from gridwatch.feeds.payloads import Limits, Refusal, parse_json

if TYPE_CHECKING:
    from gridwatch.feeds.mapping.sparkplug import SparkplugHost

_Routes = tuple[list[tuple[Feed, dict[str, str]]], bool]  # with the placeholders; and whether for Sparkplug


class Sources:
    """Not thread-safe. Sparkplug needs to be given every message, in the order of arrival."""

    def __init__(self, configs: Sequence[FeedConfig], limits: Limits) -> None:
        self._limits = limits
        feeds = [Feed(config, limits) for config in configs]
        self._feeds = [feed for feed in feeds if feed.config.preset != "sparkplug"]
        self._host: SparkplugHost | None = None
        if len(self._feeds) < len(feeds):
            from gridwatch.feeds.mapping import sparkplug

            self._host = sparkplug.SparkplugHost([feed for feed in feeds if feed not in self._feeds], limits)
        filters = [
            *(feed.pattern.filter for feed in self._feeds),
            *(self._host.filters if self._host else ()),
        ]
        self.filters = _without_covered(filters)
        # To be subscribed with QoS 0: what a broker queued for us while we were away would pass for fresh.
        untimed = [feed.pattern.filter for feed in self._feeds if _is_untimed(feed.config)]
        untimed += self._host.filters if self._host else ()
        self.untimed_filters = tuple(
            one for one in self.filters if any(_covers(one, other) for other in untimed)
        )
        self._routes = lru_cache(maxsize=50_000)(self._find_routes)

    def wants(self, topic: str) -> bool:
        return any(self._routes(topic))

    def kind(self, topic: str) -> str:
        """For counting: "forecast" or "telemetry"."""
        return next((feed.config.message for feed, _ in self._routes(topic)[0]), "telemetry")

    def receive(self, topic: str, payload: bytes, retained: bool, now: datetime) -> list[Update | Refusal]:
        """Empty if nothing in the message is mapped."""
        routes, is_sparkplug = self._routes(topic)
        try:
            if is_sparkplug and self._host:
                return self._host.receive(topic, payload, retained, now.timestamp())
            if routes and len(payload) > self._limits.payload_bytes:
                raise Refusal("too_large", f"more than limits.payload_bytes, {self._limits.payload_bytes}")
        except Refusal as refusal:
            return [refusal]
        # An empty message only clears a retained one.
        return self._mapped(routes, payload, retained, now.timestamp()) if payload else []

    def connection_lost(self, now: datetime) -> list[Update]:
        """Withdraws the values that hold only while their changes can reach us."""
        return self._host.connection_lost(now.timestamp()) if self._host else []

    def take_requests(self, now: datetime) -> list[tuple[str, bytes]]:
        """Topics and payloads that are due to be published, with QoS 0 and not retained."""
        return self._host.take_requests(now.timestamp()) if self._host else []

    def _find_routes(self, topic: str) -> _Routes:
        routes = [
            (feed, captured) for feed in self._feeds if (captured := feed.pattern.match(topic)) is not None
        ]
        return routes, self._host is not None and self._host.wants(topic)

    def _mapped(
        self, routes: list[tuple[Feed, dict[str, str]]], payload: bytes, retained: bool, now: float
    ) -> list[Update | Refusal]:
        document = cache(lambda: parse_json(payload, self._limits))
        results: list[Update | Refusal] = []
        unmet = []
        for feed, captured in routes:
            try:
                if feed.config.preset == "number":
                    results += telemetry.from_bare_value(feed, captured, payload, retained, now)
                elif feed.config.message == "forecast":
                    results += forecasts.from_json(feed, captured, document(), retained, now)
                elif (readings := telemetry.from_json(feed, captured, document(), retained, now)) is None:
                    unmet.append(lacking(feed.config.value))
                else:
                    results += readings
            except Refusal as refusal:
                results.append(refusal)
        # Feeds share a topic, and a message need not serve them all. One that serves none shows a wrong path.
        return results or [*unmet[:1]]


def _is_untimed(config: FeedConfig) -> bool:
    return (config.issued if config.message == "forecast" else config.time) is None


def _without_covered(filters: list[str]) -> tuple[str, ...]:
    """A broker may send a message once for each filter that it fits."""
    distinct = list(dict.fromkeys(filters))
    wide = [pattern for pattern in distinct if set(pattern) & set("+#")]
    return tuple(one for one in distinct if not any(other != one and _covers(other, one) for other in wide))


def _covers(wide: str, narrow: str) -> bool:
    outer, inner = wide.split("/"), narrow.split("/")
    if outer[-1] == "#":
        outer, inner = outer[:-1], inner[: len(outer) - 1]
    if len(outer) != len(inner) or (narrow.startswith("$") and wide[0] in "+#"):
        return False
    return all(a == b or (a == "+" and b != "#") for a, b in zip(outer, inner, strict=True))

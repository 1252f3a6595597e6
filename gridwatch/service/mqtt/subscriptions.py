"""What one connection subscribes to, within what brokers allow."""

import asyncio
import logging
from collections.abc import Iterable, Iterator, Sequence

import aiomqtt

log = logging.getLogger(__name__)

# AWS IoT hangs up on more than 8 filters in a packet, and allows a connection 50.
FILTERS_A_PACKET, TOPICS_AT_ONCE = 8, 16
RETAINED_SECONDS = 0.2  # for a retained message to follow its subscription
MOST_INTERRUPTIONS = 3


class Subscriptions:
    def __init__(self) -> None:
        self.filters: tuple[str, ...] = ()
        self.refused: set[str] = set()
        self.changed = asyncio.Event()
        self._former: set[str] = set()
        self._topics: Sequence[str] = ()
        self._wildcards_bring_retained = False
        self._interruptions = 0
        self._heard: dict[str, int] | None = None  # until fetching ends: each topic's last payload

    def replace(self, filters: Iterable[str], topics: Iterable[str] = ()) -> None:
        """These and no others. `topics` lie under their wildcards, and may have a retained message."""
        former, self.filters = self._former.union(self.filters), tuple(filters)
        self._former = former.difference(self.filters)
        self._topics = [topic for topic in dict.fromkeys(topics) if topic not in self.filters]
        self.changed.set()

    def is_news(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Not if fetching has brought a message again that a wildcard brought too."""
        if retained and topic not in self.filters and topic not in self._former:
            self._wildcards_bring_retained = True
        if self._heard is None:
            return True
        before, self._heard[topic] = self._heard.get(topic), hash(payload)
        return topic not in self._former or before != self._heard[topic]

    async def renew(self, client: aiomqtt.Client) -> None:
        self.changed.clear()
        await self._unsubscribe_former(client)
        self._heard = {}
        self.refused = await _subscribe(client, self.filters)
        for name in sorted(self.refused):
            log.error("the MQTT broker refused the subscription to %s", name)

    async def fetch_retained(self, client: aiomqtt.Client) -> None:
        """AWS IoT gives a retained message only to a filter with no wildcard, so subscribe briefly."""
        try:
            if self._topics and self._interruptions < MOST_INTERRUPTIONS:
                self._interruptions += 1  # a broker may hang up on a filter that its access rules do not name
                await self._fetch(client)
                self._interruptions = 0
        finally:
            self._heard = None

    async def _fetch(self, client: aiomqtt.Client) -> None:
        await client.unsubscribe(self._topics[0])  # an answer to wait for, behind any retained message
        for topics in _batches(self._topics, TOPICS_AT_ONCE):
            if self._wildcards_bring_retained or self.changed.is_set():
                break
            self._former.update(topics)
            await _subscribe(client, topics)
            await asyncio.sleep(RETAINED_SECONDS)
            await self._unsubscribe_former(client)

    async def _unsubscribe_former(self, client: aiomqtt.Client) -> None:
        """The broker keeps a persistent session's filters for as long as the session."""
        for names in _batches(sorted(self._former), FILTERS_A_PACKET):
            await client.unsubscribe(list(names))
            self._former.difference_update(names)


async def _subscribe(client: aiomqtt.Client, filters: Sequence[str]) -> set[str]:
    """Gives those that were refused."""
    refused = set()
    for names in _batches(filters, FILTERS_A_PACKET):
        codes = await client.subscribe([(name, 1) for name in names])
        granted = zip(names, (getattr(code, "value", code) for code in codes), strict=False)
        refused |= {name for name, code in granted if code not in (0, 1, 2)}
    return refused


def _batches(names: Sequence[str], size: int) -> Iterator[Sequence[str]]:
    return (names[start : start + size] for start in range(0, len(names), size))

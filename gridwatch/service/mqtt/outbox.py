"""Messages on their way to the broker. They wait here for as long as it is away."""

import asyncio
import logging
from dataclasses import dataclass
from itertools import islice

from gridwatch.encoding import Json, to_json
from gridwatch.service.store import Store

log = logging.getLogger(__name__)

MOST_EVENTS = 10_000


@dataclass(frozen=True, eq=False)
class Outgoing:
    topic: str
    payload: str
    retain: bool = True
    number: int | None = None  # an event's place in the store


class Outbox:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._events: dict[int, Outgoing] = {}
        self._updates: dict[str, Outgoing] = {}
        self._filled = asyncio.Event()
        self._room = MOST_EVENTS

    def __len__(self) -> int:
        return len(self._events) + len(self._updates)

    def holds(self, topic: str) -> bool:
        return topic in self._updates or any(event.topic == topic for event in self._events.values())

    async def restore(self) -> None:
        for number, topic, payload, retain in await self._store.queued():
            self._events[number] = Outgoing(topic, payload, bool(retain), number)

    def store_again(self) -> None:
        for number, event in self._events.items():
            self._store.enqueue(number, event.topic, event.payload, event.retain)

    def announce(self, topic: str, payload: Json, retain: bool = True) -> None:
        """An event: each is published, in order, even after an outage or a restart."""
        number, text = self._store.next_number(), to_json(payload)
        self._store.enqueue(number, topic, text, retain)
        self._events[number] = Outgoing(topic, text, retain, number)
        self._updates.pop(topic, None)  # older, and would be sent later
        if len(self._events) > self._room:
            self._keep_newest_per_topic()
        self._filled.set()

    def update(self, topic: str, payload: Json) -> None:
        """The present state of something: only the newest is worth sending."""
        self._updates[topic] = Outgoing(topic, to_json(payload))
        self._filled.set()

    async def next_batch(self, most: int) -> list[Outgoing]:
        """Events first, and none before it is stored: a crash must not forget what others have seen."""
        while not self:
            self._filled.clear()
            await self._filled.wait()
        batch = list(islice((self._events or self._updates).values(), most))
        await self._store.flush()
        return batch

    def confirm(self, message: Outgoing) -> None:
        if message.number is not None:
            self._events.pop(message.number, None)
            self._store.dequeue(message.number)
        elif self._updates.get(message.topic) is message:
            del self._updates[message.topic]

    def _keep_newest_per_topic(self) -> None:
        newest = {event.topic: event for event in self._events.values()}
        outdated = [event for event in self._events.values() if newest[event.topic] is not event]
        for event in outdated:
            self.confirm(event)
        self._room = len(self._events) + MOST_EVENTS
        if outdated:
            log.warning("%d outdated alerts will not be published; the journal has them", len(outdated))

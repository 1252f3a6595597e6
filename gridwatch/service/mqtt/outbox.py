"""Messages on their way to the broker. They wait here for as long as it is away."""

import asyncio
import logging
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice

from gridwatch.encoding import Json, quick_json, to_json
from gridwatch.service.mqtt.refusals import RefusedTopics
from gridwatch.service.store import Store

log = logging.getLogger(__name__)

MOST_EVENTS = 10_000
LOOK_AGAIN_SECONDS = 1.0  # for a refused topic whose pause has ended


@dataclass(frozen=True, eq=False)
class Outgoing:
    topic: str
    payload: str
    retain: bool = True
    number: int | None = None  # an event's place in the store


class Outbox:
    def __init__(self, store: Store) -> None:
        self.refused = RefusedTopics()
        self._store = store
        self._events: dict[int, Outgoing] = {}
        self._updates: dict[str, Outgoing] = {}
        self._sent: set[Outgoing] = set()  # and not yet confirmed
        self._changed = asyncio.Event()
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
        self._changed.set()

    def update(self, topic: str, payload: Json | str) -> None:
        """The present state of something: only the newest is worth sending."""
        self._updates[topic] = Outgoing(topic, payload if isinstance(payload, str) else quick_json(payload))
        self._changed.set()

    async def next_batch(self, most: int) -> list[Outgoing]:
        """None goes before it is stored: a crash must not forget what others have seen.

        `most` counts those that await their confirmation too.
        """
        while not (batch := self.due(most - len(self._sent))):
            self._changed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(LOOK_AGAIN_SECONDS):
                    await self._changed.wait()
        await self._store.flush()
        self._sent.update(batch)
        return batch

    def due(self, most: int) -> list[Outgoing]:
        """Events first, and each topic in order. One that the broker may refuse goes last, and alone."""
        busy = {message.topic for message in self._sent} | self.refused.paused()
        suspect = self.refused.suspects()
        barred = busy | suspect.keys()
        events = (event for event in self._events.values() if event.topic not in barred)
        if batch := list(islice(events, most)):
            return batch
        updates = (update for update in self._updates.values() if update.topic not in barred)
        if batch := list(islice(updates, most)):
            return batch
        waiting = chain(self._events.values(), self._updates.values()) if suspect and most else ()
        doubted = [message for message in waiting if message.topic in suspect and message.topic not in busy]
        return sorted(doubted, key=lambda message: suspect[message.topic])[:1]

    def free_updates(self) -> list[Outgoing]:
        """Those that need wait for no event, and that the broker is not thought to refuse."""
        barred = {event.topic for event in self._events.values()}.union(self.refused.suspects())
        return [update for update in self._updates.values() if update.topic not in barred]

    def confirm(self, message: Outgoing) -> None:
        self._sent.discard(message)
        self.refused.note_success(message.topic)
        self._remove(message)
        self._changed.set()

    def recall(self) -> None:
        """What awaits its confirmation is to be sent again."""
        self._sent.clear()

    def connection_lost(self) -> bool:
        """Tells whether a message may have been the cause."""
        unconfirmed = {message.topic for message in self._sent}
        for topic in unconfirmed:
            if self.refused.note_failure(topic):
                events = [event for event in self._events.values() if event.topic == topic]
                if len(events) > 1:  # the broker may take the next
                    log.warning("a refused message on %s will not be published; the journal has it", topic)
                    self._remove(events[0])
        self.recall()
        return bool(unconfirmed)

    def _remove(self, message: Outgoing) -> None:
        if message.number is not None:
            self._events.pop(message.number, None)
            self._store.dequeue(message.number)
        elif self._updates.get(message.topic) is message:
            del self._updates[message.topic]

    def _keep_newest_per_topic(self) -> None:
        newest = {event.topic: event for event in self._events.values()}
        outdated = [event for event in self._events.values() if newest[event.topic] is not event]
        for event in outdated:
            self._remove(event)
        self._room = len(self._events) + MOST_EVENTS
        if outdated:
            log.warning("%d outdated alerts will not be published; the journal has them", len(outdated))

"""The connection to the MQTT broker: it comes back by itself, and says why when it cannot."""

import asyncio
import logging
import random
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import aiomqtt

from gridwatch.encoding import Json, to_json
from gridwatch.service.mqtt.broker import WINDOW, Broker, LastError
from gridwatch.service.mqtt.buffering import BufferedSocket
from gridwatch.service.mqtt.outbox import Outbox, Outgoing

log = logging.getLogger(__name__)

FIRST_PAUSE, LONGEST_PAUSE = 0.25, 10.0  # seconds between attempts
STEADY_AFTER = 10.0  # a connection that lasted this long starts the pauses afresh
CONFIRM_SECONDS, FAREWELL_SECONDS = 30.0, 2.0
REPEAT_LOG_SECONDS = 300.0
MOST_REQUESTS = 10_000


@dataclass(frozen=True)
class Presence:
    """Who we are to the broker, and where we say whether we are online."""

    client_id: str
    topic: str
    details: Json

    def payload(self, online: bool) -> str:
        return to_json({"online": online} | self.details)


class Listener(Protocol):
    def on_message(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Tells whether the message should be stored before the broker forgets it. Must not raise."""

    async def store_messages(self) -> None: ...

    def on_connected(self) -> None: ...

    def on_disconnected(self) -> None: ...


class Link:
    def __init__(self, broker: Broker, presence: Presence, outbox: Outbox, listener: Listener) -> None:
        self.broker = broker
        self.problem: str | None = f"not yet connected to {broker}"
        self.refused_filters: set[str] = set()
        self.connections = 0
        self.tried = asyncio.Event()  # the first attempt has ended, either way
        self.presence, self._outbox, self._listener = presence, outbox, listener
        self._filters: dict[str, int] = {}
        self._former_filters: set[str] = set()
        self._filters_changed = asyncio.Event()
        self._requests: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue(MOST_REQUESTS)
        self._logged_at = 0.0

    @property
    def connected(self) -> bool:
        return self.problem is None

    def subscribe(self, filters: Mapping[str, int]) -> None:
        """These, each with its QoS, and no others. The broker keeps our session, and so the former ones."""
        self._former_filters = (self._former_filters | self._filters.keys()) - filters.keys()
        self._filters = dict(filters)
        self._filters_changed.set()

    def request(self, topic: str, payload: bytes) -> None:
        """Send at most once and not retained, for a sender that asks again by itself."""
        with suppress(asyncio.QueueFull):
            self._requests.put_nowait((topic, payload))

    async def run(self) -> None:
        """Until cancelled, when it sends what it still can and says that it is offline."""
        pause, self.problem = FIRST_PAUSE, f"not yet connected to {self.broker}"
        while True:
            began, errors = time.monotonic(), LastError()
            try:
                await self._session(errors)
            except Exception as error:
                task = asyncio.current_task()
                if task and task.cancelling():
                    raise asyncio.CancelledError from error
                if self.connected and time.monotonic() - began > STEADY_AFTER:
                    pause = FIRST_PAUSE
                if self.connected:
                    self._report(f"lost the connection to {self.broker}")
                else:
                    self._report(self.broker.explain(error, errors))
            finally:
                self._listener.on_disconnected()
            self.tried.set()
            await asyncio.sleep(pause * random.uniform(0.5, 1.0))
            pause = min(2 * pause, LONGEST_PAUSE)

    async def _session(self, errors: logging.Logger) -> None:
        receipts = _Receipts(self._listener)
        client = self.broker.client(
            errors,
            identifier=self.presence.client_id,
            clean_session=False,  # the broker keeps what we have not confirmed, even while we are away
            will=aiomqtt.Will(self.presence.topic, self.presence.payload(False), qos=1, retain=True),
            queue_type=_direct_to(receipts.receive),
        )
        paho = client._client  # aiomqtt offers neither late confirmation nor its socket
        paho.manual_ack_set(True)
        receipts.confirm = paho.ack
        try:
            async with client:
                client.timeout = CONFIRM_SECONDS
                if (inner := paho._sock) is not None:
                    paho._sock = BufferedSocket(inner, paho.want_write)  # type: ignore[arg-type, assignment]
                try:
                    await self._converse(client, receipts)
                except asyncio.CancelledError:
                    await self._say_farewell(client)
                    raise
                except Exception:
                    _cut(paho.socket())  # a polite goodbye would suppress the last will
                    raise
        finally:
            _cut(paho.socket())

    async def _converse(self, client: aiomqtt.Client, receipts: "_Receipts") -> None:
        duties = (_until_disconnected, self._keep_subscribed, self._keep_sending, self._keep_requesting)
        tasks = [asyncio.create_task(duty(client)) for duty in duties]
        tasks.append(asyncio.create_task(receipts.run()))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for task in tasks:
                task.cancel()
                task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())

    async def _keep_subscribed(self, client: aiomqtt.Client) -> None:
        await self._resubscribe(client)
        await client.publish(self.presence.topic, self.presence.payload(True), qos=1, retain=True)
        self.problem = None
        self.connections += 1
        self.tried.set()
        log.info("connected to %s", self.broker)
        self._listener.on_connected()
        while True:
            await self._filters_changed.wait()
            await self._resubscribe(client)

    async def _resubscribe(self, client: aiomqtt.Client) -> None:
        self._filters_changed.clear()
        if former := sorted(self._former_filters):
            await client.unsubscribe(former)
            self._former_filters -= set(former)
        if filters := self._filters:
            codes = await client.subscribe(list(filters.items()))
            granted = dict(zip(filters, (getattr(code, "value", code) for code in codes), strict=False))
            self.refused_filters = {name for name, code in granted.items() if code not in (0, 1, 2)}
            for name in self.refused_filters:
                log.error("%s refused the subscription to %s", self.broker, name)

    async def _keep_sending(self, client: aiomqtt.Client) -> None:
        while True:
            await self._send_batch(client)

    async def _keep_requesting(self, client: aiomqtt.Client) -> None:
        while True:
            await client.publish(*await self._requests.get())

    async def _send_batch(self, client: aiomqtt.Client) -> None:
        async def send(message: Outgoing) -> None:
            await client.publish(message.topic, message.payload, qos=1, retain=message.retain)

        batch = await self._outbox.next_batch(WINDOW)
        await asyncio.gather(*map(send, batch))
        for message in batch:
            self._outbox.confirm(message)

    async def _say_farewell(self, client: aiomqtt.Client) -> None:
        try:
            async with asyncio.timeout(FAREWELL_SECONDS):
                while self._outbox:
                    await self._send_batch(client)
                await client.publish(self.presence.topic, self.presence.payload(False), qos=1, retain=True)
        except (TimeoutError, aiomqtt.MqttError):
            _cut(client._client.socket())
        client.timeout = FAREWELL_SECONDS

    def _report(self, problem: str) -> None:
        if problem != self.problem or time.monotonic() - self._logged_at > REPEAT_LOG_SECONDS:
            log.warning("%s. Trying again", problem)
            self._logged_at = time.monotonic()
        self.problem = problem


class _Receipts:
    """Confirms messages in order, and those that must survive a crash only once they are on the disk."""

    def __init__(self, listener: Listener) -> None:
        self.confirm: Callable[[int, int], object]
        self._listener = listener
        self._held: list[tuple[int, int, bool]] = []
        self._holding = asyncio.Event()

    def receive(self, message: aiomqtt.Message) -> None:
        must_last = self._listener.on_message(message.topic.value, message.payload, message.retain)
        if message.qos and (must_last or self._held):
            self._held.append((message.mid, message.qos, must_last))
            self._holding.set()
        elif message.qos:
            self.confirm(message.mid, message.qos)

    async def run(self) -> None:
        while await self._holding.wait():
            stored = len(self._held)
            await self._listener.store_messages()
            while stored < len(self._held) and not self._held[stored][2]:
                stored += 1
            for number, qos, _ in self._held[:stored]:
                self.confirm(number, qos)
            del self._held[:stored]
            if not self._held:
                self._holding.clear()


def _direct_to(receive: Callable[[aiomqtt.Message], None]) -> type[asyncio.Queue[aiomqtt.Message]]:
    """A queue that holds nothing, so that it can neither grow without end nor drop the newest message."""

    class Direct(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            receive(item)

    return Direct


async def _until_disconnected(client: aiomqtt.Client) -> None:
    await anext(client.messages)


def _cut(connection: Any) -> None:
    if connection is not None:
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)

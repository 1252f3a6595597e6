"""Empties the outbox into a connection, and says whether the daemon is online."""

import asyncio
from dataclasses import dataclass

import aiomqtt

from gridwatch.encoding import Json, to_json
from gridwatch.service.mqtt.broker import WINDOW
from gridwatch.service.mqtt.outbox import Outbox, Outgoing

ANSWER_SECONDS = 1.0  # after which other topics go ahead of a message that is not confirmed


@dataclass(frozen=True)
class Sender:
    outbox: Outbox
    status_topic: str
    details: Json

    def will(self) -> aiomqtt.Will:
        return aiomqtt.Will(self.status_topic, to_json(self._status(False)), qos=1, retain=True)

    async def run(self, client: aiomqtt.Client) -> None:
        self.outbox.update(self.status_topic, self._status(True))
        async with asyncio.TaskGroup() as sending:
            while True:
                batch = await self.outbox.next_batch(WINDOW)
                tasks = [sending.create_task(self._send(client, message)) for message in batch]
                await asyncio.wait(tasks, timeout=ANSWER_SECONDS)

    async def say_farewell(self, client: aiomqtt.Client) -> None:
        """Send what is due, and then that we are offline. Events are stored, so they go last."""
        self.outbox.recall()
        updates = self.outbox.free_updates()
        for start in range(0, len(updates), WINDOW):
            await self._send_all(client, updates[start : start + WINDOW])
        while self.outbox.due(1):
            await self._send_all(client, await self.outbox.next_batch(WINDOW))
        await client.publish(self.status_topic, to_json(self._status(False)), qos=1, retain=True)

    async def _send_all(self, client: aiomqtt.Client, batch: list[Outgoing]) -> None:
        await asyncio.gather(*(self._send(client, message) for message in batch))

    async def _send(self, client: aiomqtt.Client, message: Outgoing) -> None:
        payload = self.outbox.refused.to_send(message.topic, message.payload)
        await client.publish(message.topic, payload, qos=1, retain=message.retain)
        self.outbox.confirm(message)

    def _status(self, online: bool) -> Json:
        return {"online": online} | self.details

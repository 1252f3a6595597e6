"""The grids that this daemon watches, and the way from a topic to the right one."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

from gridwatch.config.schema import Config
from gridwatch.monitor.monitor import GridMonitor
from gridwatch.service.clock import Clock
from gridwatch.service.mqtt.announcer import ACTIVE_KEY, Announcer, OnAlert
from gridwatch.service.mqtt.intake import KINDS, Intake, Message
from gridwatch.service.mqtt.outbox import Outbox
from gridwatch.service.store import DAEMON, Store
from gridwatch.service.watch import Watch

log = logging.getLogger(__name__)

TOPICS_REMEMBERED = 100_000


@dataclass(eq=False)
class Member:
    watch: Watch
    intake: Intake
    task: asyncio.Task[None] | None = None


class Fleet:
    def __init__(self, prefix: str, outbox: Outbox, store: Store, clock: Clock, on_alert: OnAlert) -> None:
        self.members: dict[str, Member] = {}  # replaced, never changed: other threads read it
        self._prefix, self._store, self._clock = prefix, store, clock
        self._announcer: Callable[[str], Announcer] = partial(
            Announcer, prefix=prefix, outbox=outbox, store=store, on_alert=on_alert
        )
        self._turns = asyncio.Lock()
        self._feeding = lru_cache(maxsize=TOPICS_REMEMBERED)(self._intakes_fed_by)

    def __iter__(self) -> Iterator[Watch]:
        return (member.watch for member in self.members.values())

    async def apply(self, config: Config, monitors: list[GridMonitor]) -> None:
        """Add, keep and drop grids to match. New ones wait for `start`."""
        members = {}
        for monitor in monitors:
            model, name = monitor.model, monitor.model.config.name
            if member := self.members.get(name):
                member.watch.reconfigure(model, config)
                member.intake.configure(model.config.feeds, config.limits)
            else:
                watch = Watch(monitor, config, self._announcer(name), self._store, self._clock)
                await watch.restore()
                intake = Intake(watch.monitor, config.limits, self._clock)
                member = Member(watch, intake)
            members[name] = member
        for name in self.members.keys() - members.keys():
            self._drop(self.members[name])
        self.members = members
        self._feeding.cache_clear()
        # A grid that has only moved to another shard keeps its alerts: that shard answers for them.
        configured = {grid.name for grid in config.grids}
        for key, active in (await self._store.state(DAEMON)).items():
            if key.startswith(ACTIVE_KEY) and (name := key.removeprefix(ACTIVE_KEY)) not in configured:
                self._announcer(name).retire(active, self._clock.now())

    def start(self) -> None:
        for position, member in enumerate(self.members.values(), 1):
            if member.task is None:
                member.task = asyncio.create_task(member.watch.run(self._turns, position / len(self.members)))

    def stop(self) -> None:
        for member in self.members.values():
            self._drop(member)

    def _drop(self, member: Member) -> None:
        if member.task:
            member.task.cancel()
        member.watch.save()

    def tend(self, save_everything: bool = False) -> None:
        """The small chores between cycles."""
        for name, member in self.members.items():
            try:
                member.intake.catch_up()
                member.watch.save(save_everything)
            except Exception:
                log.exception("%s: its state could not be saved", name)

    def filters(self) -> dict[str, int]:
        """Each with its QoS. Brokers queue nothing at 0, so no old value without a time passes for new."""
        branches = (*(f"{kind}/#" for kind in KINDS), "alert/+")
        own = [f"{self._prefix}/{name}/{branch}" for name in self.members for branch in branches]
        feeds = [member.intake.sources for member in self.members.values()]
        timed = dict.fromkeys([*own, *(name for sources in feeds for name in sources.filters)], 1)
        return timed | {name: 0 for sources in feeds for name in sources.untimed_filters}

    def requests(self) -> list[tuple[str, bytes]]:
        """What the feeds want to ask of their sources. Two grids may ask the same."""
        now, members = self._clock.now(), self.members.values()
        return list(
            dict(item for member in members for item in member.intake.sources.take_requests(now)).items()
        )

    def on_message(self, topic: str, payload: bytes, retained: bool) -> bool:
        if intakes := self._feeding(topic):
            return sum(intake.receive_feed(topic, payload, retained) for intake in intakes) > 0
        name, _, rest = topic.removeprefix(self._prefix)[1:].partition("/")
        member = self.members.get(name) if topic.startswith(f"{self._prefix}/") else None
        if member is None or not payload:  # an empty message only clears what the broker retained
            return False
        kind = rest.partition("/")[0]
        if kind in KINDS:
            return member.intake.receive(Message(kind, topic, rest, payload))
        if kind == "alert" and retained:
            member.watch.announcer.note_retained(topic, payload)
        return False

    def _intakes_fed_by(self, topic: str) -> tuple[Intake, ...]:
        intakes = (member.intake for member in self.members.values())
        return tuple(intake for intake in intakes if intake.sources.filters and intake.sources.wants(topic))

    async def store_messages(self) -> None:
        self.tend()
        await self._store.flush()

    def on_disconnected(self) -> None:
        for member in self.members.values():
            member.intake.connection_lost()

    def on_connected(self) -> None:
        for watch in self:
            try:
                watch.refresh()
            except Exception:
                log.exception("%s: its alerts could not be published", watch.name)

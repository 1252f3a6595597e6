"""The daemon as a whole: it starts its parts, reloads them, and stops them in the right order."""

import asyncio
import logging
from collections.abc import Coroutine
from contextlib import AsyncExitStack, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from gridwatch.alarms.alarm import Transition
from gridwatch.errors import InputError
from gridwatch.service.alertmanager import Pusher
from gridwatch.service.clock import Clock
from gridwatch.service.connections import Connections
from gridwatch.service.fleet import Fleet
from gridwatch.service.http.server import serve
from gridwatch.service.mqtt.announcer import OnAlert
from gridwatch.service.mqtt.outbox import Outbox
from gridwatch.service.mqtt.sender import Sender
from gridwatch.service.notices import notices
from gridwatch.service.parts import Parts
from gridwatch.service.settings import Settings, load_settings
from gridwatch.service.shard import Shard
from gridwatch.service.store import DAEMON, Store
from gridwatch.service.studies.scheduled import ScheduledStudies
from gridwatch.service.studies.views import StudyViews
from gridwatch.service.workers import in_thread
from gridwatch.wording import listed

log = logging.getLogger(__name__)

# All in real seconds.
CHORES_EVERY = 0.1
EXPIRY_EVERY = 3600.0
BROKER_PATIENCE = 3.0  # before the first cycle goes ahead without it
RETAINED_PATIENCE = 0.3  # for retained forecasts to arrive, so that the first cycle does not miss them


class Daemon:
    """`await Daemon(path).run()` until `stop`. Call its methods on the event loop; it takes no signals."""

    def __init__(
        self,
        config: str | PathLike[str],
        *,
        shard: Shard | None = None,
        listen: str | None = None,
        clock: Clock | None = None,
        on_alert: OnAlert | None = None,
    ) -> None:
        self.started = asyncio.Event()  # from then on, `url` and `parts` are set
        self.url = ""
        self.parts: Parts
        self._path, self._shard, self._listen = Path(config), shard or Shard(), listen
        self._clock, self._on_alert = clock or Clock(), on_alert
        self._stop, self._reload = asyncio.Event(), asyncio.Event()
        self._tasks: dict[object, asyncio.Task[None]] = {}
        self._crash: BaseException | None = None

    def stop(self) -> None:
        self._stop.set()

    def reload(self) -> None:
        self._reload.set()

    async def run(self) -> None:
        """Raises InputError if it cannot start."""
        async with AsyncExitStack() as cleanup:
            self._spawn("life", self._live(cleanup))
            try:
                await self._stop.wait()
            finally:
                await self._cancel("life")
        if self._crash:
            raise self._crash

    async def _live(self, cleanup: AsyncExitStack) -> None:
        await self._start(cleanup)
        self.started.set()
        log.info("watching %s; HTTP on %s", listed(self.parts.fleet.members, 5) or "no grid", self.url)
        with suppress(TimeoutError):
            async with asyncio.timeout(BROKER_PATIENCE):
                await self.parts.link.tried()
        await asyncio.sleep(RETAINED_PATIENCE)
        await self.parts.link.settle()
        self.parts.fleet.start()
        self._spawn("studies", self._studies.run())
        while await self._reload.wait():
            self._reload.clear()
            await self._reread()

    async def _start(self, cleanup: AsyncExitStack) -> None:
        settings, monitors = await in_thread(lambda: load_settings(self._path, self._shard))
        mqtt = settings.config.mqtt
        store = Store(self._shard.directory(settings.config.state.directory))
        cleanup.push_async_callback(store.close)
        await store.open()
        outbox = Outbox(store)
        await outbox.restore()
        fleet = Fleet(mqtt.prefix, outbox, store, self._clock, self._alert)
        await fleet.apply(settings.config, monitors)

        instance, now = self._shard.instance(mqtt.instance), self._clock.now()
        sender = Sender(outbox, f"{mqtt.prefix}/status/{instance}", {"instance": instance})
        link = Connections(settings.broker, sender, fleet, store, self._clock, await store.state(DAEMON))
        self.parts = Parts(instance, now, self._clock, settings, store, outbox, link, fleet)
        link.subscribe()

        self._studies = ScheduledStudies(self.parts)
        server = serve(self.parts, StudyViews(self._studies), self._listen, self._shard)
        self.url = await cleanup.enter_async_context(server)
        cleanup.push_async_callback(self._wind_down)
        self._spawn("link", link.run())
        self._spawn("chores", self._do_chores())
        await self._match_pushers()

    async def _wind_down(self) -> None:
        self.parts.fleet.stop(f"The daemon {self.parts.instance} has stopped.")
        await self._cancel(*self._tasks)
        log.info("stopped")

    async def _reread(self) -> None:
        parts = self.parts
        try:
            settings, monitors = await in_thread(lambda: load_settings(self._path, self._shard))
            _require_reloadable(parts.settings, settings, self._path)
        except Exception as error:
            parts.reload_problem = f"the configuration was not reloaded, and the old one stays: {error}"
            log.error("%s", parts.reload_problem, exc_info=not isinstance(error, InputError | OSError))
            return
        await parts.fleet.apply(settings.config, monitors)
        parts.settings, parts.reload_problem = settings, None
        if settings.broker != parts.link.broker:
            await self._cancel("link")
            parts.link.broker = settings.broker
            self._spawn("link", parts.link.run())
        parts.link.subscribe()
        await self._match_pushers()
        parts.fleet.start()
        log.info("reloaded the configuration; watching %s", listed(parts.fleet.members, 5) or "no grid")

    async def _match_pushers(self) -> None:
        parts = self.parts
        kept = {pusher.target: pusher for pusher in parts.pushers}
        wanted = dict.fromkeys(parts.settings.alertmanagers)
        await self._cancel(*(kept.keys() - wanted.keys()))
        for target in wanted.keys() - kept.keys():
            kept[target] = Pusher(target, lambda: notices(parts))
            self._spawn(target, kept[target].run())
        parts.pushers = tuple(kept[target] for target in wanted)

    async def _do_chores(self) -> None:
        parts, loop = self.parts, asyncio.get_running_loop()
        stores_lost, expire_at = len(parts.store.set_aside), loop.time()
        while True:
            is_new_store = len(parts.store.set_aside) > stores_lost
            stores_lost = len(parts.store.set_aside)
            parts.link.tend()
            parts.fleet.tend(save_everything=is_new_store)
            if is_new_store:
                parts.outbox.store_again()
                parts.link.subscribe()
            if loop.time() >= expire_at:
                parts.store.expire(self._clock.now() - parts.settings.config.state.retention)
                expire_at = loop.time() + EXPIRY_EVERY
            await parts.store.flush()
            await asyncio.sleep(CHORES_EVERY)

    def _alert(self, grid: str, transition: Transition) -> None:
        for pusher in self.parts.pushers:
            pusher.wake()
        if self._on_alert:
            self._on_alert(grid, transition)

    def _spawn(self, key: object, work: Coroutine[Any, Any, None]) -> None:
        self._tasks[key] = asyncio.create_task(work)
        self._tasks[key].add_done_callback(self._stop_if_crashed)

    def _stop_if_crashed(self, task: asyncio.Task[None]) -> None:
        """A daemon without one of its parts would look alive. Better to end, and be restarted."""
        if not task.cancelled() and task.exception():
            self._crash = self._crash or task.exception()
            self.stop()

    async def _cancel(self, *keys: object) -> None:
        tasks = [self._tasks.pop(key) for key in keys]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _require_reloadable(old: Settings, new: Settings, path: Path) -> None:
    for section, key in (
        ("mqtt", "prefix"),
        ("mqtt", "instance"),
        ("http", "listen"),
        ("state", "directory"),
    ):
        if getattr(getattr(old.config, section), key) != getattr(getattr(new.config, section), key):
            raise InputError("a change of this key needs a restart", path, f"{section}.{key}")

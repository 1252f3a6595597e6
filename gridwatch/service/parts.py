"""The running daemon's parts, and what they say about its health."""

from dataclasses import dataclass
from datetime import datetime

from gridwatch.service.alertmanager import Pusher
from gridwatch.service.clock import Clock
from gridwatch.service.connections import Connections
from gridwatch.service.fleet import Fleet
from gridwatch.service.mqtt.outbox import Outbox
from gridwatch.service.settings import Settings
from gridwatch.service.store import Store
from gridwatch.wording import listed

NAMES_SHOWN = 10


@dataclass(eq=False)
class Parts:
    instance: str
    started_at: datetime
    clock: Clock
    settings: Settings
    store: Store
    outbox: Outbox
    link: Connections
    fleet: Fleet
    pushers: tuple[Pusher, ...] = ()
    reload_problem: str | None = None

    def stopped_cycles(self) -> list[str]:
        """What a restart may cure. One grid that fails is no reason to interrupt the others."""
        members = self.fleet.members.values()
        all_fail = all(member.watch.problem for member in members)
        return [
            f"{member.watch.name}: {member.watch.problem or 'its cycles have stopped'}"
            for member in members
            if all_fail or member.watch.stuck or (member.task and member.task.done())
        ]

    def missing(self) -> list[str]:
        """What stands between the daemon and its work."""
        found = [self.link.problem] if self.link.problem else []
        found += [
            f"the broker refused the subscription to {name}" for name in sorted(self.link.refused_filters)
        ]
        return found + [f"{watch.name}: {why}" for watch in self.fleet if (why := watch.why_not_current())]

    def warnings(self) -> list[str]:
        """What is amiss while monitoring goes on."""
        problems = [self.store.problem, self.reload_problem, *(pusher.problem for pusher in self.pushers)]
        found = [problem for problem in problems if problem]
        found += self.outbox.refused.problems()
        found += [f"the store was damaged, and is kept as {path.name}" for path in self.store.set_aside]
        for watch in self.fleet:
            if watch.snapshot and watch.snapshot.missing:
                found.append(
                    f"{watch.name}: no usable data for {listed(watch.snapshot.missing, NAMES_SHOWN)}"
                )
        return found

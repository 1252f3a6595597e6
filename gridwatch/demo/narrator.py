"""What the demonstration prints."""

from datetime import datetime, tzinfo

from gridwatch.alarms.alarm import Transition
from gridwatch.demo import day
from gridwatch.monitor.snapshot import Snapshot

_HEADINGS = {"raised": "ALERT raised", "ended": "alert cleared"}
_LABEL_WIDTH = 19


class Narrator:
    """Lines that start with the simulated time of day."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._spells: set[day.Spell] = set()
        self._standing: tuple[str, str | None] | None = None

    def say(self, moment: datetime, label: str, text: str) -> None:
        print(f"{moment.astimezone(self._zone):%H:%M}  {label:{_LABEL_WIDTH}}{text}", flush=True)

    def field(self, now: datetime) -> None:
        for spell in day.SPELLS:
            if spell.covers(now.astimezone(self._zone)) != (spell in self._spells):
                self._spells ^= {spell}
                self.say(now, "simulator", spell.opening if spell in self._spells else spell.closing)

    def verdict(self, snapshot: Snapshot) -> None:
        standing = (snapshot.verdict, snapshot.guarantee)
        if standing != self._standing:
            self._standing = standing
            self.say(snapshot.time, "look-ahead", "{} ({})".format(*standing))

    def alert(self, _grid: str, transition: Transition) -> None:
        alarm, heading = transition.alarm, _HEADINGS.get(transition.event, f"alert {transition.event}")
        details = f" [{alarm.severity}] {alarm.message}" if alarm.active else ""
        self.say(transition.time, heading, alarm.id + details)

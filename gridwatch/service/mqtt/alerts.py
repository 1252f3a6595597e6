"""The payloads of the active alerts. Each cycle renews them all, and most change only in their times."""

from collections.abc import Iterable
from datetime import datetime
from functools import cache

from gridwatch.alarms.alarm import Alarm
from gridwatch.encoding import Json, quick_json, to_json

_TIMES = ("valid_until", "first_at", "worst_at")
_WITHOUT_TIMES = dict.fromkeys(_TIMES)


class AlertPayloads:
    def __init__(self) -> None:
        self._known: dict[str, tuple[Json, str]] = {}  # by id: its other fields, and their text

    def of(self, alarms: Iterable[Alarm]) -> dict[str, str]:
        """By id. Only these are remembered."""
        before, self._known, payloads, times = self._known, {}, {}, cache(_times)
        for alarm in alarms:
            fields, known = vars(alarm) | _WITHOUT_TIMES, before.get(alarm.id)
            if known is None or known[0] != fields:
                rest = {key: value for key, value in alarm.to_message().items() if key not in _TIMES}
                known = fields, quick_json(rest).removesuffix("}")
            self._known[alarm.id] = known
            payloads[alarm.id] = known[1] + times(alarm.valid_until, alarm.first_at, alarm.worst_at)
        return payloads


def _times(*times: datetime | None) -> str:
    return "," + to_json(dict(zip(_TIMES, times, strict=True))).removeprefix("{")

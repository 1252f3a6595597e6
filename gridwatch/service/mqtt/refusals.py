"""Topics on which the broker refuses our messages.

MQTT 3.1.1 has no way to say so: a broker hangs up, or never confirms. So a topic counts as refused once
several connections in a row have ended on it. Size is the usual cause, so its messages are first abridged,
and if that does not help, they wait. Now and then a whole one is tried again.
"""

import json
import logging
import time
from dataclasses import dataclass

from gridwatch.encoding import to_json

log = logging.getLogger(__name__)

ATTEMPTS = 3  # the first may have been in a batch with the true cause, and the second bad luck
FIRST_PAUSE, LONGEST_PAUSE = 60.0, 3600.0  # seconds
LONGEST_VALUE = 500  # characters, in an abridged message


@dataclass
class _Trouble:
    failures: int = 0  # in a row
    pause: float = 0.0  # none until the topic counts as refused
    until: float = 0.0
    is_paused: bool = False  # else abridged, until then
    sent_whole: bool = True


class RefusedTopics:
    def __init__(self) -> None:
        self._troubles: dict[str, _Trouble] = {}

    def problems(self) -> list[str]:
        return [_problem(topic, trouble) for topic, trouble in list(self._troubles.items()) if trouble.pause]

    def paused(self) -> set[str]:
        now = time.monotonic()
        return {
            topic for topic, trouble in self._troubles.items() if trouble.is_paused and now < trouble.until
        }

    def suspects(self) -> dict[str, int]:
        """Those whose next message may end the connection, with how often that has happened."""
        now = time.monotonic()
        return {
            topic: trouble.failures
            for topic, trouble in self._troubles.items()
            if trouble.failures or now >= trouble.until
        }

    def to_send(self, topic: str, payload: str) -> str:
        if (trouble := self._troubles.get(topic)) is None:
            return payload
        trouble.sent_whole = time.monotonic() >= trouble.until
        return payload if trouble.sent_whole else _abridged(payload)

    def note_success(self, topic: str) -> None:
        if trouble := self._troubles.get(topic):
            trouble.failures = 0
            if trouble.sent_whole:
                del self._troubles[topic]

    def note_failure(self, topic: str) -> bool:
        """Tells whether the topic must now wait."""
        trouble = self._troubles.setdefault(topic, _Trouble())
        trouble.failures += 1
        if trouble.failures < ATTEMPTS and not trouble.pause:
            return False
        trouble.is_paused = not trouble.sent_whole and trouble.failures > 1
        if trouble.sent_whole:
            trouble.pause = min(2 * trouble.pause, LONGEST_PAUSE) or FIRST_PAUSE
            trouble.until = time.monotonic() + trouble.pause
        if trouble.sent_whole or trouble.is_paused:
            log.error("%s", _problem(topic, trouble))
        return trouble.is_paused


def _problem(topic: str, trouble: _Trouble) -> str:
    if trouble.is_paused:
        return f"the broker refuses messages on {topic}, so they wait: check its access rules and limits"
    return f"the broker refuses whole messages on {topic}, so they are abridged: check its limit on size"


def _abridged(payload: str) -> str:
    def cut(value: object) -> object:
        if len(to_json(value)) <= LONGEST_VALUE:
            return value
        return value[:LONGEST_VALUE] if isinstance(value, str) else [] if isinstance(value, list) else None

    return to_json({key: cut(value) for key, value in json.loads(payload).items()} | {"abridged": True})

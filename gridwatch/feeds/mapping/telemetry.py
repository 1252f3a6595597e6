"""Readings from a bare value or from JSON."""

from collections.abc import Mapping
from typing import Any

from gridwatch.feeds.mapping.documents import ABSENT, find, need
from gridwatch.feeds.mapping.feed import Feed
from gridwatch.feeds.messages import Update
from gridwatch.feeds.payloads import Refusal


def from_bare_value(
    feed: Feed, captured: Mapping[str, str], payload: bytes, retained: bool, now: float
) -> list[Update | Refusal]:
    element = feed.element(captured)
    if element is None:
        return []
    text = payload.decode("utf-8-sig", "replace").strip('"\0 \t\r\n')
    try:
        return feed.readings(element, text, _arrival(feed, retained, now), True, feed.max_age)
    except Refusal as refusal:
        return [refusal.about(feed.subject(element, text))]


def from_json(
    feed: Feed, captured: Mapping[str, str], document: Any, retained: bool, now: float
) -> list[Update | Refusal] | None:
    """None if the message has items for this feed, but none with its value."""
    config = feed.config
    items = find(config.items, document)
    items = document if items is ABSENT else items
    items = items if isinstance(items, list) else [items]
    if len(items) > feed.limits.batch_readings:
        raise Refusal(
            "too_many", f"{len(items)} items, and limits.batch_readings is {feed.limits.batch_readings}"
        )
    selected = [item for item in items if feed.selects(item, document)]
    with_value = [(item, raw) for item in selected if (raw := find(config.value, item)) is not ABSENT]
    results: list[Update | Refusal] = []
    for item, raw in with_value:
        element = None
        try:
            if (element := feed.element(captured, item, document)) is None:
                continue
            if config.time is None:
                time = _arrival(feed, retained, now)
            else:
                time = feed.time_near(need(config.time, item, document), now)
            results += feed.readings(element, raw, time, feed.is_good(item, document), feed.max_age)
        except Refusal as refusal:
            results.append(refusal.about(feed.subject(element, raw)))
    return None if selected and not with_value else results


def _arrival(feed: Feed, retained: bool, now: float) -> float:
    if retained and not feed.config.trust_retained:
        raise Refusal("bad_time", "a retained value with no time is of unknown age (see trust_retained)")
    return now

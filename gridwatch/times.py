"""Instants and local days. Every instant here is in UTC.

Local times compare by their clock reading, so the two 02:30s of an autumn night would be equal.
"""

from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
ONE_DAY = timedelta(days=1)


def instant(seconds: float) -> datetime:
    """Unix seconds as a time in UTC."""
    return EPOCH + timedelta(seconds=float(seconds))


@lru_cache(maxsize=1024)
def utc_offset(zone: tzinfo, seconds: float) -> int:
    return int((instant(seconds).astimezone(zone).utcoffset() or timedelta(0)).total_seconds())


def local_instant(day: date, clock: time, zone: tzinfo) -> datetime:
    """A time that the clocks repeat is its first pass. One that they skip moves on with them."""
    return datetime.combine(day, clock, zone).astimezone(UTC)


def day_span(day: date, zone: tzinfo) -> tuple[datetime, datetime]:
    return local_instant(day, time(), zone), local_instant(day + ONE_DAY, time(), zone)

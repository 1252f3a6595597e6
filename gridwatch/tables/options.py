"""What a user may say about a table where the file itself does not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

DecimalMark = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Stamp = Literal["start", "end"]


@dataclass(frozen=True)
class TableOptions:
    """Each field but the last is the command-line flag of the same name."""

    columns: Mapping[str, str] = field(default_factory=dict)  # the name wanted -> the file's header
    sheet: str | None = None
    encoding: str | None = None
    decimal: DecimalMark | None = None
    missing: tuple[str, ...] = ()  # markers for a missing value, besides the usual ones
    unit: str | None = None  # of the columns that state none
    timezone: str | None = None  # of the times that state none
    date_order: DateOrder | None = None
    stamp: Stamp | None = None
    interval_s: int | None = None
    default_timezone: str | None = None  # the grid's zone: a guess, which `timezone` overrides


DEFAULT_OPTIONS = TableOptions()

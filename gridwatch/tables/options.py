"""What a user may say about a table where the file itself does not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

DecimalMark = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Stamp = Literal["start", "end"]


@dataclass(frozen=True)
class TableOptions:
    """The command-line flags, by their names, and then what the command itself knows."""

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
    ignore: tuple[str, ...] = ()  # headers and labels
    where: tuple[tuple[str, str], ...] = ()  # a header, and a value that the rows to read have under it

    default_timezone: str | None = None  # the grid's zone: a guess, which `timezone` overrides
    strict: bool = True  # whether a range or a flag that cannot be used stops the reading, or only warns
    one_of_several: bool = False  # so a picked column may be in another file


DEFAULT_OPTIONS = TableOptions()

"""The measurements file: `kind,element,value,error`."""

import math
import re
from dataclasses import replace

from gridwatch.bounds.meters import UNITS, Measurement
from gridwatch.errors import suggestion
from gridwatch.files import StrPath
from gridwatch.tables.headers import key
from gridwatch.tables.numbers import numbers
from gridwatch.tables.options import DEFAULT_OPTIONS, TableOptions
from gridwatch.tables.records import Records, read_records
from gridwatch.tables.remarks import flag_columns, flagged_bad
from gridwatch.tables.table import Table

FIELDS = dict.fromkeys(("kind", "element", "value", "error"), ())
_MOST = 1e9


def read_measurements(path: StrPath, options: TableOptions = DEFAULT_OPTIONS) -> tuple[Measurement, ...]:
    records = read_records(path, options, FIELDS, ",".join(FIELDS))
    records.require(FIELDS)
    flags = flag_columns(records.table, records.unread())
    for flag in flags:
        records = replace(records, table=_without_bad_rows(records.table, flag))
    values, errors = (_column(records, field) for field in ("value", "error"))
    by_row = records.table.unit_column
    units = [""] * len(values) if by_row is None else list(records.table.columns[by_row])
    found = []
    for row, (kind, element) in enumerate(zip(records.texts("kind"), records.texts("element"), strict=True)):
        if (kind := kind.lower()) not in UNITS:
            cause = f"unknown kind {kind!r}{suggestion(kind, UNITS)}; choose from {', '.join(UNITS)}"
            raise records.error(cause, row, "kind")
        if units[row] and key(units[row]) != key(UNITS[kind]):
            cause = f"{kind} is in {UNITS[kind]}, not in {units[row]}"
            raise records.table.error(cause, row, records.table.unit_column)
        if errors[row] < 0:
            raise records.error("an error cannot be negative", row, "error")
        if kind in ("vm_pu", "i_from_ka") and values[row] + errors[row] < 0:
            raise records.error(f"{kind} is a magnitude, and cannot be negative", row, "value")
        element = re.sub(r"^(\d+)[.,]0$", r"\1", element)  # as a spreadsheet writes a whole number
        found.append(Measurement(kind, element, values[row], errors[row], records.origin(row)))
    records.tell(flags)
    return tuple(found)


def _without_bad_rows(table: Table, flag: int) -> Table:
    bad = flagged_bad(table, flag)
    if bad.all():
        raise table.error("every measurement is flagged as bad", column=flag)
    return table.only(~bad)


def _column(records: Records, field: str) -> list[float]:
    """The kind names the unit, so a unit beside a number could only be misread."""
    column = records.columns[field]
    values, unit = numbers(records.table, column, records.decimal_mark(("value", "error")))
    if unit or records.table.headers[column].unit:
        raise records.table.error("give plain numbers, in the unit that each row's kind names", column=column)
    for row, value in enumerate(values.tolist()):
        if not abs(value) < _MOST:
            cause = f"the {field} is missing" if math.isnan(value) else f"the {field} is too large"
            raise records.error(cause, row, field)
    return list(values.tolist())

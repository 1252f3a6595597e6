"""From a table's times to intervals in UTC: local clocks, repeated rows, and each interval's length."""

import logging
import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import lru_cache

import numpy as np

from gridwatch.arrays import Bools, Ints
from gridwatch.errors import InputError
from gridwatch.tables import zones
from gridwatch.tables.clocks import Clocks, read_clocks
from gridwatch.tables.spacing import commonest, lengths_from_spacing
from gridwatch.tables.stamps import DAY_S, HOUR_S
from gridwatch.tables.table import Table
from gridwatch.tables.time_columns import TimeColumns
from gridwatch.tables.units import seconds_of
from gridwatch.times import instant

_ADD_A_ZONE = "If these are local times, add --timezone, as in --timezone Europe/Berlin"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Intervals:
    """In order of time, in Unix seconds."""

    rows: Ints  # the table's row for each
    start: Ints
    end: Ints


class TimeAxis:
    """A table's times. `intervals` settles them for the rows of one series."""

    def __init__(self, table: Table, columns: TimeColumns) -> None:
        self._table, self._column = table, columns.stamp[-1]
        self._stamps, ends = read_clocks(table, columns.stamp)
        if columns.end and ends is None:
            ends, _ = read_clocks(table, columns.end, day_of=self._stamps)
        options = table.options
        self._marks_end = ends is None and (options.stamp == "end" if options.stamp else columns.marks_end)
        self._lengths = self._stated_lengths(columns, ends)
        self._issued = None if columns.issued is None else read_clocks(table, (columns.issued,))[0]

        given = options.timezone or options.default_timezone
        self._is_local = bool(np.isnan(self._stamps.offset).any())
        self._is_guess = self._is_local and not (self._stamps.zone or options.timezone)
        self._has_no_zone = self._is_guess and not given
        if self._is_guess and not np.isnan(self._stamps.offset).all():
            cause = "this time has no offset, unlike others in the file. Add one, or add --timezone"
            raise table.error(cause, int(np.isnan(self._stamps.offset).argmax()), self._column)
        if self._has_no_zone and re.search("lo[ck]al|ortszeit", table.headers[self._column].text.lower()):
            raise table.error("these are local times: add --timezone", column=self._column)
        self.zone: tzinfo = self._stamps.zone or (zones.zone_named(given) if given else UTC)
        self._offsets = lru_cache(maxsize=None)(lambda clock: zones.offsets_of_clock(self.zone, clock))
        self._warned: set[str] = set()

    def intervals(self, rows: Ints, values: np.ndarray) -> Intervals:
        """`values` has a line for each of `rows`, to tell an empty row or a mere repeat from a conflict."""
        filled = ~np.isnan(values).all(axis=1)
        steps = np.sign(np.diff(self._stamps.reading[rows]))
        if steps.sum() < 0:  # newest first
            rows, values, filled = rows[::-1], values[::-1], filled[::-1]
        try:
            kept, stamps = self._instants(rows, values, filled, back=0)
        except InputError:
            # Some sources end the last interval before a clock change on the old clock, and some on the new.
            if not (self._marks_end and self._is_local):
                raise
            kept, stamps = self._instants(rows, values, filled, back=1)
        if not len(kept):
            raise self._table.error("no row has a time that exists", int(rows[0]), self._column)
        if self._has_no_zone:
            self._refuse_a_skipped_hour(kept, stamps, set(rows[~filled].tolist()))
            self._warn("its times state no zone, and are read as UTC (see --timezone)")
        if self._marks_end:
            lengths = self._lengths_of(kept[::-1], -stamps[::-1])[::-1]
            return self._checked(Intervals(kept, stamps - lengths, stamps))
        ends = self._across_clock_changes(stamps, self._lengths_of(kept, stamps))
        return self._checked(Intervals(kept, stamps, ends))

    def _stated_lengths(self, columns: TimeColumns, ends: Clocks | None) -> Ints | None:
        table, starts = self._table, self._stamps
        if ends is not None:
            lengths = ends.reading - starts.reading - np.nan_to_num(ends.offset - starts.offset)
            lengths[(ends.reading // DAY_S == starts.reading // DAY_S) & (ends.reading % DAY_S == 0)] += DAY_S
            for short_by in (1, 60):  # 00:00 - 00:14:59, or 00:00 - 00:14
                lengths[(lengths > 0) & ((lengths + short_by) % 300 == 0)] += short_by
            return lengths.astype(np.int64)
        if columns.length is not None:
            stated = [seconds_of(cell) or 0 for cell in table.columns[columns.length]]
            if 0 in stated:
                raise table.error("this is not a length such as PT15M", stated.index(0), columns.length)
            return np.array(stated)
        return np.full(len(table.rows), table.options.interval_s) if table.options.interval_s else None

    def _instants(self, rows: Ints, values: np.ndarray, filled: Bools, back: int) -> tuple[Ints, Ints]:
        """The rows that count and their instants, in order. A clock is looked up `back` seconds earlier."""
        clocks = self._stamps.take(rows)
        offsets = clocks.offset.copy()
        issues = np.zeros(len(rows))
        if self._issued is not None:
            issues = self._issued.reading[rows] - np.nan_to_num(self._issued.offset[rows])
        repeated_hours: dict[tuple[float, int], list[int]] = {}
        for at in np.flatnonzero(np.isnan(offsets)).tolist():
            clock = int(clocks.reading[at]) - back
            before, after = self._offsets(clock)
            if before == after:
                offsets[at] = before
            elif before > after:
                earlier = repeated_hours.setdefault((issues[at], (clock + DAY_S // 2) // (7 * DAY_S)), [])
                earlier.append(clock)
                offsets[at] = after if _is_second_pass(earlier) else before
            elif filled[at]:
                self._skipped_hour(int(rows[at]), float(np.ptp(clocks.reading)))
        instants = clocks.reading - offsets
        exists = np.flatnonzero(~np.isnan(instants))
        order = exists[np.lexsort((filled[exists], issues[exists], instants[exists]))]
        repeats = np.flatnonzero(np.diff(instants[order]) == 0)
        for first, second in zip(order[repeats].tolist(), order[repeats + 1].tolist(), strict=True):
            if issues[first] != issues[second]:
                self._warn("it has several issues for one time, and the newest is read")
                continue
            differ = filled[first] and not np.array_equal(values[first], values[second], equal_nan=True)
            if differ or (self._is_guess and _could_be_a_clock_change(int(clocks.reading[first]))):
                raise self._repeated(int(rows[first]), int(rows[second]))
        order = np.delete(order, repeats)
        return rows[order], instants[order].astype(np.int64)

    def _repeated(self, row: int, other: int) -> InputError:
        row, other = sorted((row, other))
        hint = f". {_ADD_A_ZONE}" if self._is_guess else ""
        return self._table.error(f"this time is also on {self._table.line(row)}{hint}", other, self._column)

    def _skipped_hour(self, row: int, span_s: float) -> None:
        # A long profile with 24 hours in every day is common, and should not be refused for one hour's sake.
        if not (self._is_guess and span_s > 7 * DAY_S):
            raise self._table.error(
                f"this time does not exist in {self.zone}: the clocks skip it. "
                "If the file does not follow summer time, give its offset, as in --timezone UTC+01:00",
                row,
                self._column,
            )
        self._warn(
            f"it has values in the hour that {self.zone} skips in spring, which are left out. "
            "If its times are not on that clock, add --timezone"
        )

    def _refuse_a_skipped_hour(self, rows: Ints, stamps: Ints, empty: set[int]) -> None:
        """One hour missing, early on a Sunday when clocks go forward, gives a local clock away."""
        present = np.array([row not in empty for row in rows.tolist()])
        rows, stamps = rows[present], stamps[present]
        gaps = np.diff(stamps)
        if len(gaps) > 1 and (usual := commonest(gaps)) <= HOUR_S:
            for at in np.flatnonzero(gaps == usual + HOUR_S).tolist():
                if _could_be_a_clock_change(int(stamps[at]) + usual):
                    cause = f"the hour before this row is missing, as when clocks go forward. {_ADD_A_ZONE}"
                    raise self._table.error(
                        f"{cause}; if not, --timezone UTC", int(rows[at + 1]), self._column
                    )

    def _lengths_of(self, rows: Ints, stamps: Ints) -> Ints:
        if self._lengths is not None:
            return self._lengths[rows]
        if len(stamps) > 1:
            return lengths_from_spacing(np.diff(stamps))
        all_gaps = np.diff(np.unique(self._stamps.reading)).astype(np.int64)
        if not len(all_gaps):
            raise self._table.error("one time alone does not show how long its interval is. Add --interval")
        return np.array([commonest(all_gaps)])

    def _across_clock_changes(self, starts: Ints, lengths: Ints) -> Ints:
        """A length read off a local clock is wrong where the clock changes, and exports misprint the end."""
        ends = starts + lengths
        if self.zone.utcoffset(None) is not None or (self._lengths is not None and not self._is_local):
            return ends
        usual = commonest(np.abs(lengths))
        following = np.append(starts[1:], ends[-1])
        for at in np.flatnonzero((lengths != usual) | (following != ends)).tolist():
            start = int(starts[at])
            shift = zones.offset_at(self.zone, start + usual) - zones.offset_at(self.zone, start)
            if shift:
                meets_next = following[at] == start + usual - shift and usual > HOUR_S
                ends[at] = following[at] if meets_next else start + usual
        return ends

    def _checked(self, found: Intervals) -> Intervals:
        table, hint = self._table, f". {_ADD_A_ZONE}" if self._is_guess else ""
        for at in np.flatnonzero(found.end <= found.start).tolist():
            raise table.error(
                f"this interval does not end after it starts{hint}", int(found.rows[at]), self._column
            )
        for at in np.flatnonzero(found.end[:-1] > found.start[1:]).tolist():
            cause = f"this interval overlaps the one on {table.line(int(found.rows[at]))}"
            raise table.error(cause, int(found.rows[at + 1]), self._column)
        return found

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s: %s", self._table.source, text)


def _is_second_pass(readings: list[int]) -> bool:
    """Whether the last of these readings in the repeated hour came after the clock was set back."""
    return readings[-1] in readings[:-1] or readings != sorted(readings)


def _could_be_a_clock_change(clock: int) -> bool:
    time = instant(clock)
    season = time.month in (3, 4, 9, 10) or (time.month == 11 and time.day <= 7)
    return season and time.isoweekday() == 7 and 1 <= time.hour <= 3

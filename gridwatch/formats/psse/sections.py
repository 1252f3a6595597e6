"""Find the header, the sections and the lines of each record. Lines are split only when they are read."""

import logging
import re
from bisect import bisect_left
from collections.abc import Iterator
from itertools import islice
from math import ceil
from pathlib import Path

from gridwatch.errors import InputError
from gridwatch.formats.psse.batch import Batch
from gridwatch.formats.psse.layouts import VERSIONS, columns_of, section_named, sections_of
from gridwatch.formats.psse.record import Record, split

log = logging.getLogger(__name__)

# Without 26, which ends a DOS file.
_CONTROL_CHARACTERS = [chr(code) for code in (*range(9), *range(14, 26), *range(27, 32))]
_NO_DATA = re.compile(r"\s*+(@!|/|$)")
_END_OF_SECTION = re.compile(r"""\s*+(0|'0 *+'|"0 *+")[\s,]*+(/|$|END\b)""", re.IGNORECASE)
_END_OF_DATA = re.compile(r"\s*+[Qq][\s,]*+(/|$)")
_ANY_END = re.compile(f"{_END_OF_SECTION.pattern}|{_END_OF_DATA.pattern}", re.IGNORECASE)
_BUS = re.compile(r"""\s*+\d++[\s,]++['"].{0,80}?['"][\s,]++[\d.]++[\s,]++[1-4]\b""")
_VERSION_IN_COMMENT = re.compile(r"PSS\S{0,6}E[- ]*(\d\d)\b|rawd(\d\d)\b", re.IGNORECASE)
_VERSION_BY_BUS_FIELDS = {9: 32, 11: 30, 13: 33}
_SEVERAL_LINES = (
    *("transformer", "two-terminal DC line", "VSC DC line", "multi-terminal DC line", "impedance correction"),
    *("GNE device", "substation"),
)
_LONGEST_LINE = 10_000
_BATCH = 250


class RawFile:
    """Lines are counted among those that hold data. An *entry* is the range of lines of one element."""

    def __init__(self, file: Path, text: str) -> None:
        self.file, self.version = file, VERSIONS[0]
        for character in _CONTROL_CHARACTERS:
            if character in text:
                line = text.count("\n", 0, text.index(character)) + 1
                raise InputError(f"there is a control character, {character!r}", file, f"line {line}")
        self._lines: list[str] = []
        self._numbers: list[int] = []
        self._keep_data(text.replace("\x1a", "").split("\n"))
        self.header = self.record(0, "case")
        if self.header.code("IC", 0, (0, 1)):
            raise self.header.error("IC is 1: this file only changes another case. Save the whole case")
        self.version = self._version()
        self._entries: dict[str, list[range]] = {}
        # The lines that look like an end. The later lines of an entry may, and end nothing.
        self._ends = [line for line, data in enumerate(self._lines) if _ANY_END.match(data)]
        self._ends.append(len(self._lines))
        end = self._find_sections(ends_whole=text.endswith("\n"))
        later = range(end + 1, len(self._lines))
        self.after_end = [self._numbers[line] for line in later if not _ANY_END.match(self._lines[line])]

    def record(self, line: int, kind: str) -> Record:
        columns = columns_of(kind, self.version)
        return Record(self.file, self._numbers[line], kind, columns, self._lines[line])

    def entries(self, section: str) -> list[range]:
        return self._entries.get(section, [])

    def records(self, section: str) -> Iterator[Record]:
        """The first line of each entry."""
        columns, numbers, lines = columns_of(section, self.version), self._numbers, self._lines
        firsts = (entry.start for entry in self.entries(section))
        return (Record(self.file, numbers[line], section, columns, lines[line]) for line in firsts)

    def batches(self, section: str) -> Iterator[Batch]:
        records = self.records(section)
        while batch := list(islice(records, _BATCH)):
            yield Batch(batch)

    def ends_section(self, line: int) -> bool:
        return bool(_END_OF_SECTION.match(self._lines[line]))

    def _keep_data(self, lines: list[str]) -> None:
        titles = 0
        for number, line in enumerate(lines, 1):
            if len(line) > _LONGEST_LINE:
                raise InputError("the line is too long for a RAW file", self.file, f"line {number}")
            if titles and not line.lstrip().startswith("@!"):
                titles = 0 if _BUS.match(line) else titles - 1  # an editor may have dropped blank titles
                if not _BUS.match(line):
                    continue
            if not _NO_DATA.match(line):
                titles = 0 if self._lines else 2
                self._lines.append(line)
                self._numbers.append(number)
        if len(self._lines) < 2:
            raise InputError("it holds no data after its header, so it is not a whole RAW file", self.file)

    def _version(self) -> int:
        """Before 31, the header need not state it."""
        named = _VERSION_IN_COMMENT.search(self._lines[0])
        version = int(self.header.number("REV")) or (int(named[1] or named[2]) if named else 0)
        version = version or _VERSION_BY_BUS_FIELDS.get(len(split(self._lines[1])), 0)
        if not version:
            raise self.header.error("it states no version; give that as the third field, REV")
        if version not in VERSIONS:
            raise self.header.error(
                f"version {version} is not read. Save the case as version {VERSIONS[0]} to {VERSIONS[-1]}"
            )
        return version

    def _find_sections(self, ends_whole: bool) -> int:
        """Gives the line at which the data ends."""
        order, line, count = sections_of(self.version), 1, len(self._lines)
        has_settings = self._lines[1].lstrip()[0].isalpha() or self.ends_section(1)
        name: str | None = order[0 if has_settings else 1]
        announced, closed = None, set()
        while line < count and not _END_OF_DATA.match(self._lines[line]):
            name = self._section_at(line, name, announced)
            while (end := self._next_end(line)) != line:
                if name is None:
                    raise self._error(line, f"version {self.version} has no further section for this record")
                entries = self._entries.setdefault(name, [])
                if name in _SEVERAL_LINES:
                    entries.append(range(line, self._entry_end(line, name)))
                else:
                    entries += map(range, range(line, end), range(line + 1, end + 1))
                line = entries[-1].stop
            if line == count:
                raise self._error(line - 1, f"the file is cut short in its {name} data")
            if self.ends_section(line):
                announced, line = section_named(self._lines[line], "BEGIN"), line + 1
                closed.add(name)
                later = order[order.index(name) + 1 :] if name in order else order if name else []
                name = next((each for each in later if name in order or each not in closed), None)
        if line == count and "switched shunt" not in closed:
            cause = f"the file ends before its {name or 'switched shunt'} data, and without a Q"
            if announced or not ends_whole or "transformer" not in closed:
                raise self._error(line - 1, f"{cause}, so it seems to be cut short. If it is whole, add one")
            log.warning("%s: %s: check that it is not cut short", self.file, cause)
        return line

    def _section_at(self, first: int, by_order: str | None, announced: str | None) -> str | None:
        """PSS/E goes by order alone, but other writers leave sections out, and only their comments tell."""
        last = self._next_end(first)
        ended = section_named(self._lines[last], "END") if last < len(self._lines) else None
        named = ended or announced
        if named in (None, by_order) or named in self._entries:
            return by_order
        if last == first:
            return ended or by_order
        if named == announced or (by_order, named) == ("switching device", "transformer"):
            return named
        raise self._error(
            last,
            f"this ends the {named} data, but from line {self._numbers[first]} version {self.version} has "
            f"{by_order or 'no more'} data. A section or its closing 0 is missing, or the version is wrong",
        )

    def _next_end(self, line: int) -> int:
        return self._ends[bisect_left(self._ends, line)]

    def _entry_end(self, first: int, section: str) -> int:
        end = first + 1
        match section:
            case "transformer":
                end += 4 if self.record(first, section).whole("K") else 3
            case "two-terminal DC line" | "VSC DC line":
                end += 2
            case "multi-terminal DC line":
                record = self.record(first, section)
                end += sum(record.code(name, 0, range(1000)) for name in ("NCONV", "NDCBS", "NDCLN"))
            case "impedance correction" if self.version >= 34:
                # A table's first line has its number before the triples.
                while end < len(self._lines) and len(split(self._lines[end])) % 3 == 0:
                    end += 1
            case "GNE device":
                record = self.record(first, section)
                counts = record.fields[3 + record.code("NTERM", 1, range(1000)) :]
                end += len(counts) <= 3  # its status has a line of its own
                end += sum(ceil(abs(record.parsed(count or "0", "a count")) / 10) for count in counts[:3])
            case "substation":
                for _ in ("nodes", "switches", "terminals"):
                    end = self._next_end(min(end, len(self._lines))) + 1
        if end > self._next_end(first):
            inner = self._lines[first + 1 : end]
            broken = section != "substation" and any(
                _END_OF_SECTION.match(x) and "END" in x.upper() for x in inner
            )
            if end > len(self._lines) or broken or any(map(_END_OF_DATA.match, inner)):
                raise self._error(first, f"the {section} that begins here is cut short")
        return end

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(cause, self.file, f"line {self._numbers[line]}")

"""PSS/E RAW, versions 30 to 35. Elements have the identifiers that PowSyBl gives them, without blanks."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from gridwatch.formats.psse import (
    branches,
    dc_lines,
    facts,
    injections,
    references,
    shunts,
    substations,
    transformers,
)
from gridwatch.formats.psse.grid import RawBuilder
from gridwatch.formats.psse.sections import RawFile
from gridwatch.network.model import Network

_MOST_FIELDS_OF_A_NAME = 5  # a number, and the words of a name that may have no quotes


@contextmanager
def _collector_paused() -> Iterator[None]:
    """It would search a large file's rows again and again, for a third of the time, and find nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def read_raw(file: Path, text: str) -> Network:
    grid = RawBuilder(RawFile(file, text))
    substations.add_substations(grid)
    branches.add_branches(grid)
    transformers.add_transformers(grid)
    injections.add_injections(grid)
    shunts.add_shunts(grid)
    dc_lines.add_dc_lines(grid)
    facts.add_facts(grid)
    references.choose_references(grid)
    _report_left_out(grid)
    return grid.network()


def _report_left_out(grid: RawBuilder) -> None:
    """Zones, owners and the solver's settings are passed over: they change no power flow."""
    records = grid.raw.records
    for record in chain(records("zone"), records("owner")):
        if len(record.fields) > _MOST_FIELDS_OF_A_NAME:
            raise record.error(
                "this is no name: a section or its closing 0 is missing, or the version is wrong"
            )
    if lines := grid.raw.after_end:
        grid.approximate(
            f"line {lines[0]}", "it follows the Q that ends the data, so all from here is left out"
        )
    for record in records("area"):
        if record.whole("ISW"):
            grid.approximate(f"area {record.whole('I')}", "its control of the interchange is left out")
    for record in records("inter-area transfer"):
        areas = f"{record.whole('ARFROM')}-{record.whole('ARTO')}"
        grid.approximate(f"inter-area transfer {areas}", "it is left out, and the outputs are as scheduled")
    for record in records("multi-section line"):
        ends = f"{grid.number(record, 'I')}-{grid.number(record, 'J')}"
        grid.approximate(
            f"multi-section line {ends}", "the grouping is left out, and each section is a branch"
        )
    for record in records("GNE device"):
        grid.approximate(f"{record.kind} {record.text('NAME')}", "it is left out, with all its power")

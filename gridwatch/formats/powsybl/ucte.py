"""Signs that a UCTE-DEF file was cut short. It has no end marker, and the importer takes what it finds."""

import logging
import re
from pathlib import Path

from gridwatch.errors import InputError

log = logging.getLogger(__name__)

# The column at which the last field that bears on a power flow or a limit ends, by block.
_FULL_WIDTH = {"N": 96, "L": 52, "T": 76, "R": 68}
_USUAL_BLOCKS = {"L": "lines", "T": "transformers", "R": "tap changers"}


def require_whole(text: str, file: Path) -> None:
    blocks = re.findall(r"(?m)^##(TT|[CNLTRE])", text)
    lines = text.split("\n")
    last = lines[-1] if lines[-1].strip() else ""  # blanks begin no record
    if blocks and 0 < len(last) < _FULL_WIDTH.get(blocks[-1], 0):
        cause = "the file seems to be cut short in this line. If it is whole, end it with a line break"
        raise InputError(cause, file, f"line {len(lines)}")
    if "N" in blocks and not {"L", "T"} & set(blocks):
        raise InputError("it has no ##L or ##T block, so it seems to be cut short after its nodes", file)
    if absent := [f"{what} (##{block})" for block, what in _USUAL_BLOCKS.items() if block not in blocks]:
        log.warning("%s has no block of %s: check that it is not cut short", file, " or ".join(absent))

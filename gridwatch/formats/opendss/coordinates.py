"""The buses' coordinates. They are read here, so the engine is never given their file."""

import re
from collections.abc import Iterator
from pathlib import Path

from gridwatch import files
from gridwatch.network.geography import Point, point_of


def points_in(path: Path, latitude_first: bool) -> Iterator[tuple[str, Point]]:
    """Each line has a bus and two numbers. Any other is a heading or a comment."""
    for line in files.read_text(path).splitlines():
        bus, first, second, *_ = *re.split(r"[\s,]+", line.strip()), "", ""
        if point := point_of(second, first) if latitude_first else point_of(first, second):
            yield bus.strip("\"'").lower(), point

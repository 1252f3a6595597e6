"""The buses' coordinates. They are read here, so the engine is never given their file."""

import re
from pathlib import Path

from gridwatch import files
from gridwatch.errors import InputError
from gridwatch.network.geography import Point, point_of


def points_in(path: Path, latitude_first: bool) -> dict[str, Point]:
    """Each line has a bus and two numbers. Any other is a heading or a comment."""
    points = {}
    for line in files.read_text(path).splitlines():
        bus, first, second, *_ = *re.findall(r"""[^\s,"']+""", line), "", "", ""
        if point := point_of(second, first) if latitude_first else point_of(first, second):
            points[bus.lower()] = point
    if not points:
        raise InputError("no line has a bus and two numbers", path)
    return points

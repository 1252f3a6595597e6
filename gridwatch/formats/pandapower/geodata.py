"""The buses' coordinates: GeoJSON in their `geo` column, or before pandapower 3 a table of their own."""

import json

from gridwatch.formats.pandapower.grid import NetBuilder
from gridwatch.network.geography import Point, point_of


def add_points(grid: NetBuilder) -> None:
    tabled = {row.index: point_of(row.text("x"), row.text("y")) for row in grid.rows("bus_geodata")}
    for row in grid.rows("bus"):
        if point := _geojson_point(row.cells.get("geo")) or tabled.get(row.index):
            grid.points[row.index] = point


def _geojson_point(cell: object) -> Point | None:
    try:
        shape = json.loads(cell) if isinstance(cell, str) else cell
        return point_of(*shape["coordinates"][:2]) if isinstance(shape, dict) else None
    except (ValueError, TypeError, LookupError, RecursionError):
        return None

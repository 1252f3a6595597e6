"""Plain-text tables."""

from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """A line for each row. `sides` has "<" for each column that is set left; the others are set right."""
    # Users' names and comments reach the terminal, so control characters are blanked.
    rows = [["".join(c if c.isprintable() else " " for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(sides.ljust(len(widths), ">"), widths, strict=True)]
    return ["  ".join(map(format, row, formats)).rstrip() for row in rows]

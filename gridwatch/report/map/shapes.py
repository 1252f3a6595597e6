"""SVG as plain data. The page builds elements from it, and the report writes it out."""

from collections.abc import Iterable
from html import escape
from typing import NamedTuple

import numpy as np

from gridwatch.arrays import Floats


class Shape(NamedTuple):
    tag: str
    attributes: dict[str, str | int]
    children: "list[Shape | str]"

    def markup(self) -> str:
        attributes = "".join(f' {name}="{escape(str(value))}"' for name, value in self.attributes.items())
        inner = "".join(escape(each) if isinstance(each, str) else each.markup() for each in self.children)
        return f"<{self.tag}{attributes}>{inner}</{self.tag}>"


def shape(tag: str, style: str = "", *children: Shape | str | None, **attributes: str | float) -> Shape:
    """Numbers become whole pixels, and an underscore in an attribute's name a hyphen."""
    written = {
        name.replace("_", "-"): value if isinstance(value, str) else round(value)
        for name, value in attributes.items()
    }
    return Shape(tag, ({"class": style} if style else {}) | written, [each for each in children if each])


def picture(style: str, size: Floats, description: str, layers: Iterable[Shape | None]) -> Shape:
    box = f"0 0 {size[0]:.0f} {size[1]:.0f}"
    return shape("svg", style, *layers, viewBox=box, role="img", aria_label=description)


def lines(style: str, runs: Floats) -> Shape | None:
    """One path for many runs of points. What falls on the same pixels is written once."""
    words: list[str] = []
    pen = [0, 0]
    for first, *rest in _distinct(runs).tolist():
        if first != pen or not words:
            words.append(f"m{first[0] - pen[0]} {first[1] - pen[1]}")
        pen = first
        for point in [point for point in rest if point != first] or [first]:
            words.append(f"l{point[0] - pen[0]} {point[1] - pen[1]}")
            pen = point
    return shape("path", style, d="".join(words).replace(" -", "-")) if words else None


def dots(style: str, points: Floats) -> Shape | None:
    """Lines of no length, which show as their round or square caps."""
    return lines(style, points[:, None])


def _distinct(runs: Floats) -> Floats:
    whole = np.rint(runs[np.isfinite(runs).all(axis=(1, 2))]).astype(np.int64)
    return np.asarray(whole[np.sort(np.unique(whole, axis=0, return_index=True)[1])] if len(whole) else whole)

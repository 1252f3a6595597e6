"""The report's two figures."""

import math
from collections.abc import Sequence
from datetime import timedelta
from typing import TYPE_CHECKING

import numpy as np

from gridwatch.report.plotting import as_svg, drawing
from gridwatch.study.picture import Picture
from gridwatch.study.result import Study
from gridwatch.wording import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND, _LINE, _LIMIT, _BEYOND = "#c5d3e0", "#1f3a56", "#b3261e", "#e8743b"
_ELLIPSES = {"Minimum-trace ellipsoid": "#7a5aa6", "Face-tight ellipsoids": "#9aa5b1"}
_LEARNED = "#12867a"
_UNITS = {
    "vm_pu": "voltage, pu",
    "va_deg": "angle, degrees",
    "p_from_mw": "flow, MW",
    "q_from_mvar": "flow, Mvar",
    "loading_ratio": "loading, 1 = rating",
    "p_gen_mw": "generation, MW",
    "q_gen_mvar": "generation, Mvar",
    "unbalance_ratio": "voltage unbalance",
}
_LONGEST_LABEL = 40
_TICKS = 6


def time_ticks(study: Study, most: int) -> list[int]:
    """Steps that begin on round hours, if there are such."""
    starts = [study.local(step.start) for step in study.plan.steps]
    for minutes in (15, 30, 60, 120, 180, 240, 360):
        ticks = [
            step
            for step, start in enumerate(starts)
            if not (start.hour * 60 + start.minute) % minutes and not start.fold
        ]
        if 1 < len(ticks) <= most:
            return ticks
    return list(range(0, len(starts), math.ceil(len(starts) / most)))


def tick_text(study: Study, step: int) -> str:
    return f"{study.local(study.plan.steps[step].start):%H:%M}"


def bands_svg(study: Study, columns: Sequence[int]) -> bytes:
    """For each of these quantities, its bounds over the day against its limits."""
    steps = study.plan.steps
    hours = np.array([[step.start - steps[0].start, step.end - steps[0].start] for step in steps])
    hours = (hours / timedelta(hours=1)).astype(float)
    across = min(len(columns), 2)
    down = math.ceil(len(columns) / across)
    height = 2.5 * down
    ticks = time_ticks(study, _TICKS)
    with drawing(11.5, height) as figure:
        margins = {"left": 0.07, "right": 0.99, "top": 1 - 0.3 / height, "bottom": 0.3 / height}
        grid = figure.add_gridspec(down, across, hspace=0.35, wspace=0.17, **margins)
        for place, column in enumerate(columns):
            axes = figure.add_subplot(grid[place])
            _band(axes, study, column, hours)
            axes.set_xticks(hours[ticks, 0], [tick_text(study, step) for step in ticks])
        return as_svg(figure)


def _band(axes: "Axes", study: Study, column: int, hours: np.ndarray) -> None:
    bands = study.bands
    gaps = 2 + 2 * np.flatnonzero(hours[1:, 0] != hours[:-1, 1])
    times = np.insert(hours.ravel(), gaps, np.nan)
    series = np.vstack([bands.nominal[:, column], bands.bounds[:, :, column], bands.limits[:, :, column]])
    series = np.where(np.isfinite(series), series, np.nan).repeat(2, axis=1)
    nominal, lower, upper, limit_low, limit_high = np.insert(series, gaps, np.nan, axis=1)
    axes.fill_between(times, lower, upper, color=_BAND, linewidth=0)
    axes.fill_between(
        times, np.maximum(lower, limit_high), np.maximum(upper, limit_high), color=_BEYOND, lw=0
    )
    axes.fill_between(times, np.minimum(lower, limit_low), np.minimum(upper, limit_low), color=_BEYOND, lw=0)
    axes.plot(times, nominal, color=_LINE, linewidth=1.1)
    nearest = np.fmin.reduce(bands.side_margins[:, :, column], axis=1)
    reach = np.nanmax(upper) - np.nanmin(lower)
    for limit, margin in zip((limit_low, limit_high), nearest, strict=True):
        if margin <= max(nearest.min(), reach):  # a far limit would only squeeze the band
            axes.plot(times, limit, color=_LIMIT, linewidth=1.1, linestyle="--")
    axes.set_title(_short(bands.label(column)), loc="left", y=1.0)
    axes.set_ylabel(_UNITS[bands.keys[column][0]])
    axes.set_xlim(0, hours[-1, 1])
    axes.locator_params(axis="y", nbins=5)


def picture_svg(picture: Picture) -> bytes:
    with drawing(11.5, 5) as figure:
        axes = figure.add_axes((0.07, 0.11, 0.62, 0.87))
        (left, bottom), (right, top) = picture.box
        box = "Proven box" if picture.proven else "Estimated box"
        corners = [left, right, right, left], [bottom, bottom, top, top]
        axes.fill(*corners, facecolor=_BAND + "80", edgecolor=_LINE, linewidth=1, label=box)
        named = set()
        for ellipse in picture.ellipses:
            name = None if ellipse.kind in named else ellipse.kind
            axes.plot(
                *ellipse.outline.T, color=_ELLIPSES.get(ellipse.kind, _LEARNED), linewidth=1.1, label=name
            )
            named.add(ellipse.kind)
        beyond = ((picture.solutions < picture.limits[0]) | (picture.solutions > picture.limits[1])).any(
            axis=1
        )
        for chosen, colour, name in (
            (~beyond, _LINE, "AC solutions"),
            (beyond, _BEYOND, "AC solutions beyond a limit"),
        ):
            if chosen.any():
                axes.plot(*picture.solutions[chosen].T, ".", color=colour, markersize=4, label=name)
        axes.plot(
            *picture.nominal, "X", color="black", markeredgecolor="white", markersize=10, label="Forecast"
        )
        _limit_lines(axes, picture)
        across, up = (
            f"{_short(label(*key, name))}: {_UNITS[key[0]]}"
            for key, name in zip(picture.keys, picture.names, strict=True)
        )
        axes.set(xlabel=across, ylabel=up)
        axes.locator_params(nbins=6)
        axes.legend(loc="upper left", bbox_to_anchor=(1.03, 1), frameon=False)
        return as_svg(figure)


def _limit_lines(axes: "Axes", picture: Picture) -> None:
    name: str | None = "Limits"
    for draw, limits, ends in zip((axes.axvline, axes.axhline), picture.limits.T, picture.box.T, strict=True):
        distances = np.abs(limits - ends)
        for limit in limits[np.isfinite(limits) & (distances <= max(distances.min(), ends[1] - ends[0]))]:
            draw(limit, color=_LIMIT, linewidth=1.1, linestyle="--", label=name)
            name = None


def _short(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return printable if len(text) <= _LONGEST_LABEL else printable[: _LONGEST_LABEL - 1] + "…"

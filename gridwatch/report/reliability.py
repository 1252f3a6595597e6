"""A backtest's stated likelihoods against what was observed, drawn and in words."""

from collections.abc import Iterator

from gridwatch.encoding import Json
from gridwatch.report.columns import aligned
from gridwatch.report.plotting import as_svg, drawing


def reliability_lines(found: Json) -> Iterator[str]:
    yield (
        f"Likelihood that some limit breaks, over {found['intervals']:,} intervals: a Brier score of "
        f"{found['brier']:.4f}, against {found['brier_plain']:.4f} for the power flow at the forecast"
    )
    rows = [["likelihood", "intervals", "stated", "observed", "0% (x stated, o observed) 100%"]]
    for row in found["bins"]:
        figures = f"{row['intervals']:,}", f"{row['stated']:.1%}", f"{row['observed']:.1%}"
        rows.append([f"{row['from']:.0%} to {row['to']:.0%}", *figures, _scale(row, len(rows[0][-1]))])
    yield from ("", *aligned(rows, "<"))
    rows = [["Warning from a likelihood of", "warned of", "missed", "did not come true"]]
    for row in found["thresholds"]:
        counts = (f"{row[key]:,}" for key in ("warned", "missed", "false_warnings"))
        rows.append([f"{row['threshold']:.0%}", *counts])
    yield from ("", *aligned(rows, "<"))


def _scale(row: Json, width: int) -> str:
    marks = ["."] * width
    stated, observed = (round(row[key] * (width - 1)) for key in ("stated", "observed"))
    marks[stated] = "x"
    marks[observed] = "*" if stated == observed else "o"
    return "".join(marks)


def reliability_svg(grid: str, found: Json) -> bytes:
    stated, observed = ([100 * row[key] for row in found["bins"]] for key in ("stated", "observed"))
    with drawing(4.8, 4.6) as figure:
        axes = figure.subplots()
        axes.plot([0, 100], [0, 100], color="#8a949e", linestyle="--", linewidth=1, label="As stated")
        axes.plot(stated, observed, "o-", color="#1f6fb2", label="Observed, with the number of intervals")
        for number, (row, x, y) in enumerate(zip(found["bins"], stated, observed, strict=True)):
            offset = (8, -10) if number < len(stated) - 1 or x < 90 else (-24, 5)
            axes.annotate(f"{row['intervals']:,}", (x, y), xytext=offset, textcoords="offset points")
        axes.set(xlabel="Stated likelihood, %", ylabel="Intervals in which a limit broke, %")
        axes.set_title(
            f"{grid}: Brier score {found['brier']:.3f}, plain power flow {found['brier_plain']:.3f}"
        )
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(0, 0.94), fontsize=8)
        figure.tight_layout()
        return as_svg(figure)

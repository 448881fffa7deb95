"""What the plots share: colours, sizes, labels that stay text, and where their data comes from."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ftrjax.errors import InputError
from ftrjax.io.names import printable
from ftrjax.results.results import Results, open_results

Source = Results | str | PathLike[str]  # results, or the folder that holds them

WIDTH = 5.1  # inches: legible on a phone, and two fit across a desktop
FONT = 10
# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
SKY, PINK, YELLOW = "#56b4e9", "#cc79a7", "#f0e442"
INK, GREY, PALE = "#22272e", "#8b949e", "#d8dde3"
STATE_COLOURS = {"obligation": BLUE, "option": ORANGE, "choice": GREEN}


def results_of(source: Source, table: str | None = None, record: str | None = None) -> Results:
    """The results, which must have the `table` and the `record` of the summary that are named."""
    results = source if isinstance(source, Results) else open_results(source)
    if (table and table not in results) or (
        record and record not in results.run.get("summary", {})
    ):
        raise InputError(
            f"These results of `{results.run['command']}` have no {table or record} to plot. "
            f"Their tables are: {', '.join(results.tables) or 'none'}."
        )
    return results


def label(name: object, width: int = 20) -> str:
    """A user's name for an axis: short, printable, and never read as mathematics."""
    text = printable(name)
    text = text if len(text) <= width else f"{text[: width - 6]}…{text[-5:]}"
    return text.replace("$", r"\$")


def panels(height: float, rows: int = 1, columns: int = 1, **shared: Any) -> tuple[Figure, Any]:
    """A figure `height` inches tall, and its axes as a flat array."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.spines[["left", "bottom"]].set_color(GREY)
        each.tick_params(labelsize=FONT, color=GREY)
        each.xaxis.label.set_fontsize(FONT)
        each.yaxis.label.set_fontsize(FONT)
        each.locator_params(axis="x", nbins=6 if columns == 1 else 4)
        each.ticklabel_format(useOffset=False)
        each.set_axisbelow(True)
    return figure, axes


def name_rows(axes: Axes, names: Iterable[str]) -> None:
    """Label the rows 0, 1, ... of a horizontal chart, from the top down."""
    names = list(names)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color=PALE, linewidth=0.6)


def legend(figure: Figure, entries: Iterable[tuple[str, Any]], columns: int = 4) -> None:
    """A legend above the figure, from pairs of a label and a colour or an artist."""
    entries = list(entries)
    figure.legend(
        [Patch(color=mark) if isinstance(mark, str) else mark for _, mark in entries],
        [f" {name}" for name, _ in entries],  # a leading underscore would hide it
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=FONT,
        columnspacing=0.9,
        handlelength=1.3,
        handletextpad=0.2,
    )


def stack(axes: Axes, widths: Mapping[Any, Any], colours: Mapping[Any, str]) -> None:
    """Horizontal bars laid end to end, one piece for each key."""
    left: Any = 0
    for key, width in widths.items():
        axes.barh(range(len(width)), width, 0.7, left=left, color=colours[key])
        left = left + width

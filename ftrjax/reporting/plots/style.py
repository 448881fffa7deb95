"""What the plots share: colours, sizes, labels that stay text, and where their data comes from.

Figures are made without `pyplot`, so that drawing one needs no display and leaves no global state.
"""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ftrjax.arrays import HostArray
from ftrjax.errors import InputError
from ftrjax.io.names import printable
from ftrjax.results.results import Results, open_results

Source = Results | str | PathLike[str]  # Results, or the folder that holds them.
Mark = str | Artist  # What a legend shows beside a name: a patch of a colour, or something drawn.

WIDTH = 5.1  # In inches. It is legible on a phone, and two fit across a desktop.
FONT = 10
BAR = 0.7  # The thickness of a bar that has its row to itself, as a share of the row.
MANY_POINTS = 300  # A scatter plot with more is drawn as one image, which keeps the page small.

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
SKY = "#56b4e9"
PINK = "#cc79a7"
YELLOW = "#f0e442"
# The greys of the page.
INK = "#22272e"
GREY = "#8b949e"
PALE = "#d8dde3"

STATE_COLOURS = {"obligation": BLUE, "option": ORANGE, "choice": GREEN}


def results_of(source: Source, table: str | None = None, record: str | None = None) -> Results:
    """The results, which must have the `table` and the `record` of the summary that are named."""
    results = source if isinstance(source, Results) else open_results(source)
    lacks_table = table is not None and table not in results
    lacks_record = record is not None and record not in results.run.get("summary", {})
    if lacks_table or lacks_record:
        raise InputError(
            f"These results of `{results.run['command']}` have no {table or record} to plot. "
            f"Their tables are: {', '.join(results.tables) or 'none'}."
        )
    return results


def label(name: object, width: int = 20) -> str:
    """A user's name for an axis: short, printable, and never read as mathematics."""
    text = printable(name)
    if len(text) > width:
        # The end is kept, since names often differ only there.
        ending = f"…{text[-5:]}"
        text = text[: width - len(ending)] + ending
    return text.replace("$", r"\$")


def panels(height: float, rows: int = 1, columns: int = 1, **shared: Any) -> tuple[Figure, Any]:
    """A figure `height` inches tall, and its axes as a flat array.

    `shared` takes Matplotlib's `sharex` and `sharey`.
    """
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    all_axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(labelsize=FONT, color=GREY)
        axes.xaxis.label.set_fontsize(FONT)
        axes.yaxis.label.set_fontsize(FONT)
        axes.locator_params(axis="x", nbins=6 if columns == 1 else 4)
        axes.ticklabel_format(useOffset=False)
        axes.set_axisbelow(True)
    return figure, all_axes


def name_rows(axes: Axes, names: Iterable[str]) -> None:
    """Label the rows 0, 1, ... of a horizontal chart, from the top down."""
    names = list(names)
    last_row = max(len(names), 1) - 1
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(bottom=last_row + 0.6, top=-0.6)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color=PALE, linewidth=0.6)


def legend(figure: Figure, entries: Iterable[tuple[str, Mark]], columns: int = 4) -> None:
    """A legend above the figure, from pairs of a name and its mark."""
    names = []
    handles = []
    for name, mark in entries:
        # The space is there because Matplotlib hides a name that begins with an underscore.
        names.append(f" {name}")
        handles.append(Patch(color=mark) if isinstance(mark, str) else mark)
    figure.legend(
        handles,
        names,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=FONT,
        columnspacing=0.9,
        handlelength=1.3,
        handletextpad=0.2,
    )


def stacked_bars(axes: Axes, lengths: Mapping[str, HostArray], colours: Mapping[str, str]) -> None:
    """Horizontal bars laid end to end, with a piece in every row for each key."""
    left = np.zeros(1)
    for key, length in lengths.items():
        axes.barh(range(len(length)), length, height=BAR, left=left, color=colours[key])
        left = left + length


def thinned(table: pd.DataFrame, most_rows: int) -> pd.DataFrame:
    """Evenly spaced rows of the table, few enough to draw."""
    stride = 1 + len(table) // most_rows
    return table.iloc[::stride]

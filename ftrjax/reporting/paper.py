"""The paper's Figure 2, as published and by each of our methods."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style

SOURCES = ("published", "joint", "nash")  # The values of the column `source`, in the order shown.
TYPE_COLOURS = {"obligation": style.BLUE, "option": style.ORANGE, "either": style.GREY}


def plot_paper(source: style.Source) -> Figure:
    """Figure 2: each player's profit on each line under its preferred type, published and ours."""
    preferred = style.results_of(source, table="preferred").preferred
    paths = list(preferred.path.unique())
    figure, panels = style.panels(
        height=7.5, rows=len(paths), columns=len(SOURCES), sharex=True, sharey="row"
    )
    figure.set_figwidth(8)
    panels = panels.reshape(len(paths), len(SOURCES))

    for row, path in enumerate(paths):
        on_path = preferred[preferred.path == path]
        for column, name in enumerate(SOURCES):
            _draw_profits(panels[row, column], on_path[on_path.source == name])
        panels[row, 0].set_ylabel(f"line {path.removeprefix('L')}\nprofit (\\$/h)")
    for column, name in enumerate(SOURCES):
        panels[0, column].set_title(name, fontsize=style.FONT + 1)

    figure.supxlabel(
        "player (the published profits leave out what the rights cost)", fontsize=style.FONT
    )
    style.legend(figure, [(f"prefers {name}", colour) for name, colour in TYPE_COLOURS.items()])
    return figure


def _draw_profits(axes: Axes, players: pd.DataFrame) -> None:
    """Draw a bar for each player, in the colour of the type that it prefers."""
    places = np.arange(len(players))
    colours = [TYPE_COLOURS[right_type] for right_type in players.type]
    axes.axhline(0, color=style.GREY, linewidth=0.6)
    axes.bar(places, players.profit, width=0.6, color=colours)
    # A dot on each bar shows the type even where the profit is too small to give a bar.
    axes.scatter(places, players.profit, s=12, c=colours, clip_on=False)
    axes.set_xticks(places, players.player)

"""The paper's Figure 2."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.text.paper import SOURCES

TYPE_COLOURS = {"obligation": style.BLUE, "option": style.ORANGE, "either": style.GREY}


def plot_paper(source: style.Source) -> Figure:
    """Figure 2: each player's profit on each line under its preferred type, published and ours."""
    preferred = style.results_of(source, "preferred").preferred
    paths = list(preferred.path.unique())
    figure, axes = style.panels(7.5, len(paths), len(SOURCES), sharex=True, sharey="row")
    figure.set_figwidth(8)
    for each, (path, name) in zip(axes, itertools.product(paths, SOURCES), strict=True):
        rows = preferred[(preferred.path == path) & (preferred.source == name)]
        places, colours = np.arange(len(rows)), [TYPE_COLOURS[kind] for kind in rows.type]
        each.axhline(0, color=style.GREY, linewidth=0.6)
        each.bar(places, rows.profit, 0.6, color=colours)
        each.scatter(places, rows.profit, 12, colours, clip_on=False)  # a flat bar has a type too
        each.set_xticks(places, rows.player)
        if path == paths[0]:
            each.set_title(name, fontsize=style.FONT + 1)
        if name == SOURCES[0]:
            each.set_ylabel(f"line {path[1:]}\nprofit (\\$/h)")
    figure.supxlabel(
        "player (the published profits leave out what the rights cost)", fontsize=style.FONT
    )
    style.legend(figure, ((f"prefers {kind}", c) for kind, c in TYPE_COLOURS.items()))
    return figure

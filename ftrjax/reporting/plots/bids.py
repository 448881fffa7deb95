"""Plots of one player's bids, for the results of `bid`."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import STATE_COLOURS, Source, label
from ftrjax.reporting.rankings import steps_of

MOST_CURVES = 12


def plot_curves(source: Source) -> Figure:
    """The MW that each curve wins at each price, over the range of its likely prices."""
    results = style.results_of(source, table="frontier")
    ranked = results.rights.sort_values("expected_award_mw", key=abs, ascending=False)
    curves = [(right, steps_of(results.bids, right)) for right in ranked.to_dict("records")]
    curves = [(right, steps) for right, steps in curves if len(steps)][:MOST_CURVES]

    columns = 2 if len(curves) > 1 else 1
    rows = max(math.ceil(len(curves) / columns), 1)
    figure, panels = style.panels(0.9 + 1.7 * rows, rows=rows, columns=columns)
    marks: dict[str, style.Mark] = {}
    for axes, (right, steps) in zip(panels, curves, strict=False):
        marks |= _draw_curve(axes, right, steps)
    for axes in panels[len(curves) :]:
        axes.set_visible(False)
    figure.supxlabel(r"auction price (\$/MWh)", fontsize=style.FONT)
    figure.supylabel("award (MW)", fontsize=style.FONT)
    style.legend(figure, marks.items(), columns=2)
    return figure


def _draw_curve(axes: Axes, right: dict[Any, Any], steps: pd.DataFrame) -> dict[str, style.Mark]:
    edges = np.array([*steps.bid, right["price_p5"], right["price_p95"], right["expected_payout"]])
    margin = 0.08 * np.ptp(edges) + 0.02
    prices = np.unique([edges.min() - margin, *steps.bid, edges.max() + margin])
    between = (prices[:-1, None] + prices[1:, None]) / 2
    bids = steps.bid.to_numpy()
    wins = np.where(steps.side == "buy", 1.0 * (between < bids), -1.0 * (between > bids))

    colour = STATE_COLOURS[right["type"]]
    axes.axvspan(right["price_p5"], right["price_p95"], color=style.PALE)
    axes.axhline(0, color=style.GREY, linewidth=0.6)
    payout = axes.axvline(right["expected_payout"], color=style.INK, linestyle=":", linewidth=1)
    axes.stairs(wins @ steps.mw, prices, baseline=None, color=colour, linewidth=2)
    title = f"{label(right['path'], width=22)}\n{label(right['class'], width=14)}"
    axes.set_title(title, fontsize=style.FONT - 1, loc="left")
    return {"90% of prices": style.PALE, "likely payout": payout, right["type"]: colour}


def plot_frontier(source: Source) -> Figure:
    """The result's mean against its standard deviation, for each tolerance and with no bids."""
    results = style.results_of(source, table="frontier")
    frontier = results.frontier
    summary = results.run["summary"]
    unit = "dollars" if "term" in summary else r"\$/h"
    own = frontier[frontier.is_own]
    before = summary["unhedged"]

    figure, (axes,) = style.panels(3.6)
    (others,) = axes.plot(frontier.hedged_std, frontier.hedged_mean, "o-", color=style.SKY)
    (chosen,) = axes.plot(own.hedged_std, own.hedged_mean, "o", color=style.GREEN, markersize=11)
    (unhedged,) = axes.plot(before["std"], before["mean"], "s", color=style.GREY, markersize=8)
    axes.set_xlabel(f"standard deviation of the result ({unit})")
    axes.set_ylabel(f"its mean ({unit})")
    axes.locator_params(axis="x", nbins=5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,.10g}")
    marks = {"these bids": chosen, "other tolerances": others, "no bids": unhedged}
    style.legend(figure, marks.items())
    return figure

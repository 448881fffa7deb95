"""Plots of what rights paid at published prices, for the results of `backtest`."""

import numpy as np
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import STATE_COLOURS, Source, label
from ftrjax.reporting.rankings import largest_gain_or_loss_first

MOST_ROWS = 12
MOST_POINTS = 20_000


def plot_payouts(source: Source) -> Figure:
    """Each right's mean payout against its price."""
    # `forward` also has a table `rights`, so it is `months` that marks a backtest.
    results = style.results_of(source, table="months")
    rights = results.rights.dropna(subset=["price", "mean_payout"])
    rights = style.thinned(rights, MOST_POINTS)
    is_crowded = len(rights) > style.MANY_POINTS

    figure, (axes,) = style.panels(height=3.8)
    marks = {}
    for right_type, rows in rights.groupby("type"):
        (points,) = axes.plot(
            rows.price,
            rows.mean_payout,
            "o",
            color=STATE_COLOURS[right_type],
            markersize=2 if is_crowded else 6,
            alpha=0.5 if is_crowded else 1,
            rasterized=is_crowded,
        )
        marks[right_type] = points
    marks["payout equals price"] = axes.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    axes.set_xlabel(r"auction price (\$/MWh)")
    axes.set_ylabel(r"mean payout (\$/MWh)")
    style.legend(figure, marks.items(), columns=3)
    return figure


def plot_profits(source: Source, by: str = "holders") -> Figure:
    """Cost beside payout for the largest gains and losses: of `holders`, `classes` or `months`."""
    results = style.results_of(source, table=by)
    totals = results[by].dropna(subset=["payout"])
    totals = largest_gain_or_loss_first(totals).head(MOST_ROWS)
    if by == "months":
        totals = totals.sort_index()  # This restores the order of time.
    names = totals[totals.columns[0]]  # Every table of totals begins with what it groups by.

    figure, (axes,) = style.panels(height=1.1 + 0.36 * len(totals))
    rows = np.arange(len(totals))
    thickness = 0.36
    axes.barh(rows - thickness / 2, totals.cost / 1000, height=thickness, color=style.GREY)
    axes.barh(rows + thickness / 2, totals.payout / 1000, height=thickness, color=style.GREEN)
    style.name_rows(axes, [label(name, width=16) for name in names])
    axes.set_xlabel("thousands of dollars")
    style.legend(figure, [("cost", style.GREY), ("payout", style.GREEN)])
    return figure

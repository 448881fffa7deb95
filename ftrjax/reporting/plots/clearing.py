"""Plots of a cleared bid book, for the results of `clear`. `forward` has binding limits too."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import STATE_COLOURS, Source, label
from ftrjax.reporting.rankings import bidder_totals

MOST_ROWS = 12
MOST_POINTS = 5000
NO_AWARD = 1e-6  # An award of at most this many MW is round-off.


def plot_awards(source: Source) -> Figure:
    """The largest bidders' megawatts, bid and awarded, and what they pay."""
    results = style.results_of(source, table="awards")
    totals = bidder_totals(results).head(MOST_ROWS)
    names = [label(bidder, width=16) for bidder in totals.index]
    rows = range(len(totals))

    height = 1.1 + 0.3 * len(totals)
    figure, (quantities, payments) = style.panels(height, columns=2, sharey=True)
    quantities.barh(rows, totals.mw, height=style.BAR, color=style.PALE)
    quantities.barh(rows, totals.award_mw, height=style.BAR, color=style.BLUE)
    quantities.set_xlabel("quantity (MW)")
    payments.barh(rows, totals.paid, height=style.BAR, color=style.GREEN)
    payments.set_xlabel(r"net payment (\$/h)")
    for axes in (quantities, payments):
        style.name_rows(axes, names)
    style.legend(figure, [("bid for", style.PALE), ("awarded", style.BLUE), ("paid", style.GREEN)])
    return figure


def plot_bids(source: Source) -> Figure:
    """Each bid against the clearing price of its path."""
    results = style.results_of(source, table="awards")
    bids = style.thinned(results.awards, MOST_POINTS)
    is_crowded = len(bids) > style.MANY_POINTS
    is_awarded = bids.award_mw > NO_AWARD
    by_outcome = {"awarded": bids[is_awarded], "not awarded": bids[~is_awarded]}
    markers = {"awarded": "o", "not awarded": "x"}

    figure, (axes,) = style.panels(height=3.8)
    marks = {}
    for right_type in ("obligation", "option"):
        for outcome, with_outcome in by_outcome.items():
            rows = with_outcome[with_outcome.type == right_type]
            (points,) = axes.plot(
                rows.price,
                rows.bid,
                markers[outcome],
                color=STATE_COLOURS[right_type],
                markersize=2.5 if is_crowded else 6,
                rasterized=is_crowded,
            )
            if not rows.empty:
                marks[f"{right_type}, {outcome}"] = points
    axes.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    axes.set_xlabel(r"clearing price (\$/MWh)")
    axes.set_ylabel(r"bid (\$/MWh)")
    style.legend(figure, marks.items(), columns=2)
    return figure


def plot_constraints(source: Source) -> Figure:
    """The binding limits with the highest shadow prices."""
    constraints = style.results_of(source, table="constraints").constraints
    highest = constraints.sort_values("shadow_price", ascending=False).head(MOST_ROWS)
    has_blocks = "block" in constraints and constraints.block.nunique() > 1
    names = []
    for limit in highest.itertuples():
        name = _limit_name(limit)
        names.append(f"{name}\n{label(limit.block, width=36)}" if has_blocks else name)

    row_height = 0.42 if has_blocks else 0.28
    figure, (axes,) = style.panels(height=0.9 + row_height * len(highest))
    axes.barh(range(len(highest)), highest.shadow_price, height=style.BAR, color=style.RED)
    style.name_rows(axes, names)
    axes.set_xlabel(r"shadow price (\$/MWh)")
    return figure


def _limit_name(limit: Any) -> str:
    """Such as "line 10 (with 3 out)", from a row of the table `constraints`."""
    is_interface = pd.isna(limit.line)
    name = label(limit.interface) if is_interface else f"line {limit.line:.0f}"
    if pd.isna(limit.outage):
        return name
    # The table has the column `contingency` only if the outages have names.
    outage = getattr(limit, "contingency", "") or f"{limit.outage:.0f}"
    return f"{name} (with {label(outage, width=14)} out)"

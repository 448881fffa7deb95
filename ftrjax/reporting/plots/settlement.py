"""Plots of what rights are likely to pay, for the results of `settle`."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import Source, label
from ftrjax.results.holders import LEAST_MW
from ftrjax.results.results import Results

MOST_RIGHTS = 15
MOST_HOLDERS = 3  # Each takes a panel.
BINS = 30


def plot_term_results(source: Source) -> Figure:
    """The spread of a player's result before and after its hedge, or of another holder's profit."""
    results = style.results_of(source, table="holders")
    holders = results.holders.dropna(subset="payout")
    spread = (holders.profit_p95 - holders.profit_p5).fillna(0) + holders.charge_std.fillna(0)
    holders = holders.loc[spread.nlargest(MOST_HOLDERS).index]
    rows, unit = _results_by_holder(results)

    figure, panels = style.panels(0.9 + 1.7 * max(len(holders), 1), rows=max(len(holders), 1))
    marks = {}
    for axes, holder in zip(panels, holders.itertuples(), strict=False):
        own = rows[rows.bidder == holder.bidder]
        # Rights without a known cost show what they pay.
        profit = own.profit if own.profit.notna().any() else own.payout
        if pd.isna(holder.variance_removed):
            series = {"the rights' profit": (profit, style.BLUE)}
        else:
            series = {
                "before the hedge": (-own.charge, style.GREY),
                "after it": (profit - own.charge, style.GREEN),
            }
        known = [values.dropna() for values, _ in series.values()]
        edges = np.histogram_bin_edges(np.concatenate(known).round(6), BINS)
        for values, (name, (_, colour)) in zip(known, series.items(), strict=True):
            share = np.full(len(values), 100 / max(len(values), 1))
            axes.hist(values.round(6), edges, weights=share, color=colour, alpha=0.7)
            marks[name] = colour
        axes.set_title(label(holder.bidder, width=30), fontsize=style.FONT, loc="left")
        axes.set_ylabel("share (%)")
        axes.locator_params(axis="x", nbins=5)
        axes.xaxis.set_major_formatter("{x:,.10g}")
    panels[-1].set_xlabel(unit)
    style.legend(figure, marks.items(), columns=3)
    return figure


def plot_payout_ranges(source: Source) -> Figure:
    """The largest rights' likely payouts with their 90% ranges, beside what they cost."""
    rights = style.results_of(source, table="rights", record="term").rights
    rights = rights[rights.mw >= LEAST_MW].dropna(subset="expected_payout")
    at_stake = rights.mw * rights.hours * (rights.payout_p95 - rights.payout_p5)
    rights = rights.loc[at_stake.nlargest(MOST_RIGHTS).index]
    names = [
        f"{label(right.source, 11)} to {label(right.sink, 11)}\n{right.type}, {right.hours:,.0f} h"
        for right in rights.itertuples()
    ]

    figure, (axes,) = style.panels(1.2 + 0.42 * len(rights))
    rows = np.arange(len(rights))
    axes.hlines(rows, rights.payout_p5, rights.payout_p95, color=style.SKY, linewidth=7)
    marks: dict[str, style.Mark] = {"90% range": style.SKY}
    (marks["likely payout"],) = axes.plot(rights.expected_payout, rows, "o", color=style.INK)
    if "price" in rights:
        (marks["price"],) = axes.plot(rights.price, rows, "|", color=style.RED, ms=14, mew=2)
    style.name_rows(axes, names)
    axes.set_xlabel(r"\$/MWh")
    style.legend(figure, marks.items())
    return figure


def _results_by_holder(results: Results) -> tuple[pd.DataFrame, str]:
    """Rows of `bidder, payout, profit, charge` for each outcome or scenario, and their unit."""
    amounts = ["payout", "profit", "charge"]
    for_term = "dollars for the term"
    if "outcomes" in results:
        return results.outcomes.rename(columns=lambda name: name.removesuffix("_usd")), for_term
    rows = results.sample("payouts", ["bidder", "payout", "profit", "congestion_charge"])
    rows = rows.rename(columns={"congestion_charge": "charge"})
    term = results.run["summary"].get("term")
    if not term:
        return rows, r"\$/h"
    return rows.assign(**{name: term["hours"] * rows[name] for name in amounts}), for_term

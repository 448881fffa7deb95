"""Plots of a cleared bid book, for the results of `clear`."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import STATE_COLOURS, Source, label
from ftrjax.reporting.text.clearing import bidder_totals

MOST_ROWS = 12
MOST_POINTS = 5000


def plot_awards(source: Source) -> Figure:
    """The largest bidders' megawatts, bid and awarded, and what they pay."""
    totals = bidder_totals(style.results_of(source, "awards")).head(MOST_ROWS)
    figure, (amounts, payments) = style.panels(1.1 + 0.3 * len(totals), 1, 2, sharey=True)
    rows = range(len(totals))
    amounts.barh(rows, totals.mw, 0.7, color=style.PALE)
    amounts.barh(rows, totals.award_mw, 0.7, color=style.BLUE)
    payments.barh(rows, totals.paid, 0.7, color=style.GREEN)
    for axes, unit in ((amounts, "quantity (MW)"), (payments, r"net payment (\$/h)")):
        style.name_rows(axes, (label(name, 16) for name in totals.index))
        axes.set_xlabel(unit)
    style.legend(figure, [("bid for", style.PALE), ("awarded", style.BLUE), ("paid", style.GREEN)])
    return figure


def plot_bids(source: Source) -> Figure:
    """Each bid against the clearing price of its path."""
    awards = style.results_of(source, "awards")["awards"]
    awards = awards[:: 1 + len(awards) // MOST_POINTS]
    figure, (axes,) = style.panels(3.8)
    entries, many = [], len(awards) > 300
    for kind in ("obligation", "option"):
        for awarded in (True, False):
            rows = awards[(awards.type == kind) & ((awards.award_mw > 1e-6) == awarded)]
            (dots,) = axes.plot(rows.price, rows.bid, "o" if awarded else "x", rasterized=many)
            dots.set(color=STATE_COLOURS[kind], markersize=2.5 if many else 6)
            entries += [(f"{kind}, {'' if awarded else 'not '}awarded", dots)] * (len(rows) > 0)
    axes.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    axes.set(xlabel=r"clearing price (\$/MWh)", ylabel=r"bid (\$/MWh)")
    style.legend(figure, entries, 2)
    return figure


def plot_constraints(source: Source) -> Figure:
    """The binding limits with the highest shadow prices."""
    constraints = style.results_of(source, "constraints")["constraints"]
    highest = constraints.sort_values("shadow_price", ascending=False)[:MOST_ROWS]
    names, height = list(map(_limit_name, highest.itertuples())), 0.28
    if "block" in constraints and constraints.block.nunique() > 1:
        names = [f"{a}\n{label(b, 36)}" for a, b in zip(names, highest.block, strict=True)]
        height = 0.42
    figure, (axes,) = style.panels(0.9 + height * len(highest))
    axes.barh(range(len(highest)), highest.shadow_price, 0.7, color=style.RED)
    style.name_rows(axes, names)
    axes.set_xlabel(r"shadow price (\$/MWh)")
    return figure


def _limit_name(row: Any) -> str:
    name = label(row.interface) if pd.isna(row.line) else f"line {row.line:.0f}"
    if pd.isna(row.outage):
        return name
    return f"{name} (with {label(getattr(row, 'contingency', '') or f'{row.outage:.0f}', 14)} out)"

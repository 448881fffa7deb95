"""Plots of the forward auction, for the results of `forward`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import STATE_COLOURS, Source, label
from ftrjax.reporting.rankings import grouped_by_path
from ftrjax.rights.products import right_names

MOST_RIGHTS = 20
MOST_PLAYERS = 12

_OFFSET = 0.2  # of each of a pair of bars from the middle of its row


def plot_premiums(source: Source) -> Figure:
    """Each right's price beside its expected payout, and the two parts of their difference.

    It shows the price's range over the profiles and the standard errors, where there are any.
    """
    rights = style.results_of(source, table="rights").rights
    riskiest = rights.nlargest(MOST_RIGHTS, "payout_std").sort_index()
    rights = grouped_by_path(riskiest)
    names = right_names(rights.assign(path=[label(path, width=12) for path in rights.path]))
    level_colours = {"expected_payout": style.GREY, "price": style.BLUE}
    part_colours = {"risk_premium": style.GREEN, "market_power": style.RED}

    figure, (levels, parts) = style.panels(1.4 + 0.26 * len(rights), columns=2, sharey=True)
    _paired_bars(levels, rights, level_colours)
    levels.set_xlabel(r"\$/MWh")
    _paired_bars(parts, rights, part_colours)
    parts.set_xlabel(r"difference (\$/MWh)")
    for axes in (levels, parts):
        style.name_rows(axes, names)
        axes.axvline(0, color=style.INK, linewidth=0.6)
    colours = level_colours | part_colours
    entries = [(column.replace("_", " "), colour) for column, colour in colours.items()]
    if "price_p5" in rights:
        _draw_ranges(levels, parts, rights)
        entries.append(("5% to 95% of profiles", style.ORANGE))
    if "price_standard_error" in rights:
        entries.append(("one standard error", style.INK))
    style.legend(figure, entries, columns=2 if len(entries) == len(colours) else 3)
    return figure


def plot_hedges(source: Source) -> Figure:
    """What the players with the most risk hold, and their risk before and after."""
    results = style.results_of(source, table="positions")
    players = results.holders.iloc[:-1]  # The last of the holders stands for the traders.
    players = players.nlargest(MOST_PLAYERS, "charge_std")
    names = [label(player, width=16) for player in players.bidder]
    positions = results.positions
    mean_mw = positions.award_mw * positions.get("chance", 1)
    by_type = mean_mw.groupby([positions.type, positions.player]).sum().unstack("type")
    held_mw = {right_type: by_type[right_type][players.bidder].to_numpy() for right_type in by_type}

    figure, (holdings, risks) = style.panels(1.4 + 0.3 * len(players), columns=2, sharey=True)
    style.stacked_bars(holdings, held_mw, STATE_COLOURS)
    holdings.set_xlabel("held (MW)")
    _paired_bars(risks, players, {"charge_std": style.GREY, "hedged_std": style.GREEN})
    risks.set_xlabel(r"standard deviation (\$/h)")
    for axes in (holdings, risks):
        style.name_rows(axes, names)
    entries = [(right_type, STATE_COLOURS[right_type]) for right_type in held_mw]
    style.legend(figure, [*entries, ("before", style.GREY), ("after", style.GREEN)])
    return figure


def _draw_ranges(levels: Axes, parts: Axes, rights: pd.DataFrame) -> None:
    """The range of each price, and that of its whole difference from the expected payout."""
    rows = np.arange(len(rights))
    low = rights.price_p5
    high = rights.price_p95
    payout = rights.expected_payout
    levels.hlines(rows + _OFFSET, low, high, color=style.ORANGE, linewidth=2.6)
    parts.hlines(rows, low - payout, high - payout, color=style.ORANGE, linewidth=2.6)


def _paired_bars(axes: Axes, table: pd.DataFrame, colours: dict[str, str]) -> None:
    """In each row, a bar for each of the two columns that `colours` names, the first on top."""
    for (column, colour), offset in zip(colours.items(), (-_OFFSET, _OFFSET), strict=True):
        axes.barh(
            np.arange(len(table)) + offset,
            table[column],
            height=0.38,
            color=colour,
            xerr=table.get(f"{column}_standard_error"),
            error_kw={"ecolor": style.INK, "elinewidth": 0.7, "capsize": 1.5, "zorder": 3},
        )

"""Plots of the forward auction, for the results of `forward`."""

import numpy as np
from matplotlib.figure import Figure

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import STATE_COLOURS, Source, label
from ftrjax.reporting.text.forward import MOST_HOLDERS, MOST_RIGHTS, by_path


def plot_premiums(source: Source) -> Figure:
    """Each right's price beside its expected payout, and the two parts of their difference."""
    rights = style.results_of(source, "rights")["rights"]
    rights = by_path(rights.loc[rights.payout_std.nlargest(MOST_RIGHTS).index].sort_index())
    figure, (levels, parts) = style.panels(1.4 + 0.26 * len(rights), 1, 2, sharey=True)
    colours = {"expected_payout": style.GREY, "price": style.BLUE}
    colours |= {"risk_premium": style.GREEN, "market_power": style.RED}
    for k, (column, colour) in enumerate(colours.items()):
        rows = np.arange(len(rights)) + 0.4 * (k % 2) - 0.2
        (levels, parts)[k // 2].barh(rows, rights[column], 0.38, color=colour)
    for axes, unit in ((levels, r"\$/MWh"), (parts, r"difference (\$/MWh)")):
        style.name_rows(
            axes, (f"{label(p, 12)} {t}" for p, t in zip(rights.path, rights.type, strict=True))
        )
        axes.axvline(0, color=style.INK, linewidth=0.6)
        axes.set_xlabel(unit)
    style.legend(figure, ((name.replace("_", " "), colour) for name, colour in colours.items()), 2)
    return figure


def plot_hedges(source: Source) -> Figure:
    """What the players with the most risk hold, and their risk before and after."""
    results = style.results_of(source, "positions")
    holders = results.holders[:-1].nlargest(MOST_HOLDERS, "charge_std")
    held = results.positions.groupby(["type", "player"]).award_mw.sum().unstack("type")
    figure, (amounts, risks) = style.panels(1.4 + 0.3 * len(holders), 1, 2, sharey=True)
    style.stack(
        amounts, {kind: held[kind][holders.bidder].to_numpy() for kind in held}, STATE_COLOURS
    )
    colours = {"before": style.GREY, "after": style.GREEN}
    for side, column, colour in zip(
        (-0.2, 0.2), ("charge_std", "hedged_std"), colours.values(), strict=True
    ):
        risks.barh(np.arange(len(holders)) + side, holders[column], 0.38, color=colour)
    for axes, unit in ((amounts, "held (MW)"), (risks, r"standard deviation (\$/h)")):
        style.name_rows(axes, (label(name, 16) for name in holders.bidder))
        axes.set_xlabel(unit)
    style.legend(figure, [*((kind, STATE_COLOURS[kind]) for kind in held), *colours.items()])
    return figure

"""Plots of the paper's game, for the results of `solve` and `equilibrium`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ftrjax.arrays import HostArray
from ftrjax.reporting.formats import number
from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import STATE_COLOURS, Source, label
from ftrjax.reporting.rankings import (
    Record,
    largest_players,
    preferred_type,
    state_names,
    widest_paths,
)
from ftrjax.results.tables import SETTERS

MOST_PATHS = 8
MOST_PLAYERS = 12
HISTOGRAM_BINS = 61  # The count is odd, so that a spread which never varies gets the middle bin.
SAME_SPREAD = 1e-6  # Spreads within this many $/MWh of each other differ only by round-off.

OUTCOME_COLOURS = {
    "certified": style.GREEN,
    "failed": style.RED,
    "not_checked": style.SKY,
    "infeasible": style.GREY,
    "not_converged": style.INK,
}
# These are paler than the states' own colours, so that a figure on them can be read.
PREFERENCE_COLOURS = {"obligation": "#a8d0ea", "option": "#f7d58c", "either": style.PALE}
PLAYER_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.RED, style.SKY, style.PINK)
OTHER_PLAYERS = "(other players)"


class _Prices(NamedTuple):
    """A sample of the table `prices`, and the paths and states of it to show."""

    table: pd.DataFrame
    paths: list[str]
    states: list[str]


def plot_outcomes(source: Source) -> Figure:
    """How many scenarios were certified, failed, not checked, infeasible or not converged."""
    run = style.results_of(source, record="market").run
    market = run["summary"]["market"]
    counts = {
        outcome: np.array([state[outcome] for state in market["states"]])
        for outcome in ("certified", "failed", "not_checked")
    }
    if not run.get("pooled"):  # A scenario that was not solved is missing from every state.
        scenarios = run["summary"].get("scenarios", {})
        for status in ("infeasible", "not_converged"):
            counts[status] = np.full(len(market["states"]), scenarios.get(status, 0))

    figure, (axes,) = style.panels(height=2.0)
    style.stacked_bars(axes, counts, OUTCOME_COLOURS)
    style.name_rows(axes, state_names(market))
    axes.set_xlabel("pooled auctions (count)" if run.get("pooled") else "scenarios (count)")
    axes.locator_params(axis="x", integer=True)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    occurring = [outcome for outcome, count in counts.items() if count.any()]
    entries = [(outcome.replace("_", " "), OUTCOME_COLOURS[outcome]) for outcome in occurring]
    style.legend(figure, entries, columns=3)
    return figure


def plot_spreads(source: Source) -> Figure:
    """A histogram of each path's spread over the scenarios."""
    prices = _sample_prices(source, ["spread"])
    rows = prices.table[prices.table.state == prices.states[0]]  # All states have the same spread.
    figure, panels = _path_panels(prices.paths, margin=0.5)
    for axes, path in zip(panels, prices.paths, strict=False):
        spreads = rows.spread[rows.path == path].to_numpy()
        if len(spreads):
            _draw_histogram(axes, spreads)
    panels[-1].set_xlabel(r"spread (\$/MWh)")
    figure.supylabel("share of scenarios (%)", fontsize=style.FONT)
    return figure


def _draw_histogram(axes: Axes, spreads: HostArray) -> None:
    margin = 0.0
    if np.ptp(spreads) < SAME_SPREAD:  # The axis needs a width all the same.
        margin = max(0.5, 0.01 * abs(spreads[0]))
    span = (spreads.min() - margin, spreads.max() + margin)
    counts, edges = np.histogram(spreads, bins=HISTOGRAM_BINS, range=span)
    axes.stairs(100 * counts / len(spreads), edges, fill=True, color=style.BLUE)


def plot_prices(source: Source) -> Figure:
    """Each path's price by state, beside the price under truthful bids."""
    prices = _sample_prices(source, ["price", "truthful_price"])
    figure, panels = _path_panels(prices.paths, margin=0.6)
    for axes, path in zip(panels, prices.paths, strict=False):
        on_path = prices.table[prices.table.path == path]
        for row, state in enumerate(prices.states):
            in_state = on_path[on_path.state == state]
            _draw_box(axes, row - 0.18, in_state.price, STATE_COLOURS[state])
            _draw_box(axes, row + 0.18, in_state.truthful_price, style.GREY)
        style.name_rows(axes, prices.states)
    panels[-1].set_xlabel(r"price (\$/MWh)")
    entries = [(state, STATE_COLOURS[state]) for state in prices.states]
    style.legend(figure, [*entries, ("truthful", style.GREY)])
    return figure


def _draw_box(axes: Axes, y: float, prices: pd.Series, colour: str) -> None:
    """Draw a line over the middle 90%, a bar over the middle half and a dot at the median."""
    if prices.isna().all():
        return
    # Without rounding, the axis of a price that never varies would magnify its round-off.
    quantile = prices.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).round(6)
    axes.hlines(
        [y, y],
        xmin=[quantile[0.05], quantile[0.25]],
        xmax=[quantile[0.95], quantile[0.75]],
        colors=colour,
        linewidths=[1.2, 5],
    )
    axes.plot(quantile[0.5], y, "o", color=colour, markersize=6, markeredgecolor="white")


def plot_players(source: Source) -> Figure:
    """The largest players' mean awards and profits in each state, summed over paths."""
    market = _market_of(source)
    totals = largest_players(market, MOST_PLAYERS)
    states = state_names(market)

    figure, (awards, profits) = style.panels(1.1 + 0.4 * len(totals), columns=2, sharey=True)
    # The bars of a player's states fill this much of its row.
    group_thickness = 0.8
    thickness = group_thickness / len(states)
    group_tops = np.arange(len(totals)) - group_thickness / 2
    for place, state in enumerate(states):
        y = group_tops + thickness * (place + 0.5)
        colour = STATE_COLOURS[state]
        awards.barh(y, [total.award_mw[state] for total in totals], thickness, color=colour)
        profits.barh(y, [total.profit[state] for total in totals], thickness, color=colour)
    awards.set_xlabel("mean award (MW)")
    profits.set_xlabel(r"mean profit (\$/h)")
    for axes in (awards, profits):
        style.name_rows(axes, [label(total.player, width=16) for total in totals])
    style.legend(figure, [(state, STATE_COLOURS[state]) for state in states])
    return figure


def plot_preferred_types(source: Source) -> Figure:
    """The type that earns each player more on each path, and by how much."""
    market = _market_of(source)
    players = [total.player for total in largest_players(market, MOST_PLAYERS)]
    paths = _paths_to_show(market)
    font_size = style.FONT - 2 if len(paths) > 6 else style.FONT

    figure, (axes,) = style.panels(height=1.4 + 0.34 * len(players))
    for position in market["positions"]:
        if position["player"] in players and position["path"] in paths:
            column = paths.index(position["path"])
            row = players.index(position["player"])
            _draw_preference(axes, column, row, position["profit"], font_size)

    style.name_rows(axes, [label(player, width=16) for player in players])
    names_fit_across = sum(len(path) for path in paths) <= 30
    slant: dict[str, Any] = {} if names_fit_across else {"rotation": 30, "ha": "right"}
    axes.set_xticks(range(len(paths)), [label(path, width=16) for path in paths], **slant)
    axes.set_xlim(-0.5, max(len(paths), 1) - 0.5)
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.set_xlabel(r"the better type's lead in mean profit (\$/h)")
    style.legend(figure, PREFERENCE_COLOURS.items())
    return figure


def _draw_preference(
    axes: Axes, column: int, row: int, profit: dict[str, float], font_size: int
) -> None:
    """Draw a tile in the colour of the better type, with its lead written on it."""
    width = 0.96
    height = 0.9
    corner = (column - width / 2, row - height / 2)
    colour = PREFERENCE_COLOURS[preferred_type(profit)]
    axes.add_patch(Rectangle(corner, width, height, color=colour, linewidth=0))
    lead = round(abs(profit["option"] - profit["obligation"]), 6)
    axes.text(column, row, number(lead), ha="center", va="center", fontsize=font_size)


def plot_price_setters(source: Source) -> Figure:
    """How often each player's bid, a tie or the floor sets each price."""
    prices = _sample_prices(source, ["set_by"])
    sales = prices.table[prices.table.path.isin(prices.paths)].dropna()
    colours = _setter_colours(sales.set_by)
    setter = sales.set_by.where(sales.set_by.isin(colours), OTHER_PLAYERS)

    counts = sales.groupby([sales.path, sales.state, setter]).size().unstack(fill_value=0)
    percentages = 100 * counts.div(counts.sum(axis=1), axis=0)
    rows = pd.MultiIndex.from_product([prices.paths, prices.states])
    percentages = percentages.reindex(rows).fillna(0)
    lengths = {name: percentages[name].to_numpy() for name in colours if name in percentages}

    figure, (axes,) = style.panels(height=1.5 + 0.22 * len(rows))
    style.stacked_bars(axes, lengths, colours)
    style.name_rows(axes, [f"{label(path, width=14)}, {state}" for path, state in rows])
    axes.set_xlim(0, 100)
    axes.set_xlabel("share of scenarios with a sale (%)")
    style.legend(figure, [(label(name, width=15), colours[name]) for name in lengths], columns=3)
    return figure


def _setter_colours(set_by: pd.Series) -> dict[str, str]:
    """Colours for the players who set prices most often, and greys for what is no one player."""
    by_players = set_by[~set_by.isin(SETTERS)]
    most_frequent = by_players.value_counts().index[: len(PLAYER_COLOURS)]
    colours = dict(zip(sorted(most_frequent), PLAYER_COLOURS, strict=False))
    colours[OTHER_PLAYERS] = style.YELLOW
    greys = (style.PALE, style.GREY, style.INK)
    return colours | dict(zip(SETTERS, greys, strict=True))


def _market_of(source: Source) -> Record:
    return style.results_of(source, record="market").run["summary"]["market"]


def _paths_to_show(market: Record) -> list[str]:
    return [path["path"] for path in widest_paths(market, MOST_PATHS)]


def _sample_prices(source: Source, columns: list[str]) -> _Prices:
    results = style.results_of(source, table="prices")
    market = _market_of(results)
    return _Prices(
        table=results.sample("prices", ["state", "path", *columns]),
        paths=_paths_to_show(market),
        states=state_names(market),
    )


def _path_panels(paths: list[str], margin: float) -> tuple[Figure, Any]:
    """A titled panel for each path, or one empty panel. `margin` is in inches, for the rest."""
    count = max(len(paths), 1)
    figure, panels = style.panels(height=margin + 1.15 * count, rows=count)
    for axes, path in zip(panels, paths, strict=False):
        title = label(path, width=40)
        axes.set_title(title, loc="left", fontsize=style.FONT, weight="bold", pad=3)
    return figure, panels

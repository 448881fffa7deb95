"""Plots of the market, for the results of `solve` and `equilibrium`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ftrjax.reporting.plots import style
from ftrjax.reporting.plots.style import STATE_COLOURS, Source, label
from ftrjax.reporting.text.market import player_totals, preferred_type, widest_paths
from ftrjax.reporting.text.terminal import number
from ftrjax.results.tables import SETTERS

MOST_PATHS = 8
MOST_PLAYERS = 12


def plot_outcomes(source: Source) -> Figure:
    """How many scenarios were certified, failed, not checked, infeasible or not converged."""
    run = style.results_of(source, record="market").run
    states, scenarios = run["summary"]["market"]["states"], run["summary"].get("scenarios", {})
    colours = {"certified": style.GREEN, "failed": style.RED, "not_checked": style.SKY}
    counts = {key: np.array([state[key] for state in states]) for key in colours}
    colours |= {"infeasible": style.GREY, "not_converged": style.INK}
    if not run.get("pooled"):
        for key in ("infeasible", "not_converged"):
            counts[key] = np.full(len(states), scenarios.get(key, 0))
    figure, (axes,) = style.panels(2.0)
    style.stack(axes, counts, colours)
    style.name_rows(axes, (state["state"] for state in states))
    axes.set_xlabel("pooled auctions (count)" if run.get("pooled") else "scenarios (count)")
    axes.locator_params(axis="x", integer=True)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    shown = [(key.replace("_", " "), colours[key]) for key in counts if counts[key].any()]
    style.legend(figure, shown, 3)
    return figure


def plot_spreads(source: Source) -> Figure:
    """A histogram of each path's spread over the scenarios."""
    prices, paths, states = _prices(source, ["spread"])
    figure, panels = style.panels(0.5 + 1.15 * max(len(paths), 1), max(len(paths), 1))
    for axes, path in zip(panels, paths, strict=False):
        spread = prices.spread[(prices.path == path) & (prices.state == states[0])].to_numpy()
        if len(spread):
            margin = max(0.5, 0.01 * abs(spread[0])) if np.ptp(spread) < 1e-6 else 0
            span = (spread.min() - margin, spread.max() + margin)
            shares, edges = np.histogram(spread, 61, span)
            axes.stairs(100 * shares / len(spread), edges, fill=True, color=style.BLUE)
        axes.set_title(label(path, 40), loc="left", fontsize=style.FONT, weight="bold", pad=3)
    panels[-1].set_xlabel(r"spread (\$/MWh)")
    figure.supylabel("share of scenarios (%)", fontsize=style.FONT)
    return figure


def plot_prices(source: Source) -> Figure:
    """Each path's price by state, beside the price under truthful bids."""
    prices, paths, states = _prices(source, ["price", "truthful_price"])
    figure, panels = style.panels(0.6 + 1.15 * max(len(paths), 1), max(len(paths), 1))
    for axes, path in zip(panels, paths, strict=False):
        on_path = prices[prices.path == path]
        for row, state in enumerate(states):
            rows = on_path[on_path.state == state]
            _box(axes, row - 0.18, rows.price, STATE_COLOURS[state])
            _box(axes, row + 0.18, rows.truthful_price, style.GREY)
        style.name_rows(axes, states)
        axes.set_title(label(path, 40), loc="left", fontsize=style.FONT, weight="bold", pad=3)
    panels[-1].set_xlabel(r"price (\$/MWh)")
    style.legend(
        figure, [*((state, STATE_COLOURS[state]) for state in states), ("truthful", style.GREY)]
    )
    return figure


def plot_players(source: Source) -> Figure:
    """The largest players' mean awards and profits in each state, summed over paths."""
    market = _market(source)
    totals, states = _largest(market), [state["state"] for state in market["states"]]
    figure, panels = style.panels(1.1 + 0.4 * len(totals), 1, 2, sharey=True)
    height = 0.8 / len(states)
    for axes, key, unit in zip(
        panels, ("award_mw", "profit"), ("mean award (MW)", r"mean profit (\$/h)"), strict=True
    ):
        for place, state in enumerate(states):
            rows = np.arange(len(totals)) - 0.4 + height * (place + 0.5)
            values = [total[key][state] for total in totals]
            axes.barh(rows, values, height, color=STATE_COLOURS[state])
        style.name_rows(axes, (label(total["player"], 16) for total in totals))
        axes.set_xlabel(unit)
    style.legend(figure, ((state, STATE_COLOURS[state]) for state in states))
    return figure


def plot_preferred_types(source: Source) -> Figure:
    """The type that earns each player more on each path, and by how much."""
    market = _market(source)
    players = [total["player"] for total in _largest(market)]
    paths = [path["path"] for path in widest_paths(market, MOST_PATHS)]
    colours = {"obligation": "#a8d0ea", "option": "#f7d58c", "either": style.PALE}
    figure, (axes,) = style.panels(1.4 + 0.34 * len(players))
    for position in market["positions"]:
        if position["player"] in players and position["path"] in paths:
            x, y = paths.index(position["path"]), players.index(position["player"])
            profit = position["profit"]
            colour = colours[preferred_type(profit)]
            axes.add_patch(Rectangle((x - 0.48, y - 0.45), 0.96, 0.9, color=colour, linewidth=0))
            lead = number(round(abs(profit["option"] - profit["obligation"]), 6))
            axes.text(
                x, y, lead, ha="center", va="center", fontsize=style.FONT - 2 * (len(paths) > 6)
            )
    style.name_rows(axes, (label(player, 16) for player in players))
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(paths)) > 30 else {}
    axes.set_xticks(range(len(paths)), [label(path, 16) for path in paths], **slanted)
    axes.set_xlim(-0.5, max(len(paths), 1) - 0.5)
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.set_xlabel(r"the better type's lead in mean profit (\$/h)")
    style.legend(figure, colours.items())
    return figure


def plot_price_setters(source: Source) -> Figure:
    """How often each player's bid, a tie or the floor sets each price."""
    prices, paths, states = _prices(source, ["set_by"])
    prices = prices[prices.path.isin(paths)].dropna()
    players = prices.set_by[~prices.set_by.isin(SETTERS)].value_counts().index[:6]
    palette = (style.BLUE, style.ORANGE, style.GREEN, style.RED, style.SKY, style.PINK)
    colours = dict(zip(sorted(players), palette, strict=False)) | {"(other players)": style.YELLOW}
    colours |= dict(zip(SETTERS, (style.PALE, style.GREY, style.INK), strict=True))
    setter = prices.set_by.where(prices.set_by.isin(colours), "(other players)")
    rows = pd.MultiIndex.from_product([paths, states])
    counts = prices.groupby([prices.path, prices.state, setter]).size().unstack(fill_value=0)
    shares = (100 * counts.div(counts.sum(axis=1), axis=0)).reindex(rows).fillna(0)
    colours = {name: colour for name, colour in colours.items() if name in shares}
    figure, (axes,) = style.panels(1.5 + 0.22 * len(rows))
    style.stack(axes, {name: shares[name].to_numpy() for name in colours}, colours)
    style.name_rows(axes, (f"{label(path, 14)}, {state}" for path, state in rows))
    axes.set_xlim(0, 100)
    axes.set_xlabel("share of scenarios with a sale (%)")
    style.legend(figure, ((label(name, 15), colour) for name, colour in colours.items()), 3)
    return figure


def _market(source: Source) -> dict[str, Any]:
    return style.results_of(source, record="market").run["summary"]["market"]


def _largest(market: dict[str, Any]) -> list[dict[str, Any]]:
    largest = player_totals(market)[:MOST_PLAYERS]
    return sorted(largest, key=lambda total: market["players"].index(total["player"]))


def _prices(source: Source, columns: list[str]) -> tuple[pd.DataFrame, list[str], list[str]]:
    """A sample of the `prices` table, and the paths and states to show."""
    results = style.results_of(source, "prices")
    market = _market(results)
    paths = [path["path"] for path in widest_paths(market, MOST_PATHS)]
    states = [state["state"] for state in market["states"]]
    return results.sample("prices", ["state", "path", *columns]), paths, states


def _box(axes: Axes, row: float, values: pd.Series, colour: str) -> None:
    """A line over the middle 90%, a bar over the middle half and a dot at the median."""
    if values.notna().any():
        low, lower, median, upper, high = values.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).round(6)
        axes.hlines([row, row], [low, lower], [high, upper], colors=colour, linewidths=[1.2, 5])
        axes.plot(median, row, "o", color=colour, markersize=6, markeredgecolor="white")

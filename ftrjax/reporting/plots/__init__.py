"""Every plot of the report. Each takes results or their folder, and returns a Matplotlib figure."""

from ftrjax.reporting.plots.backtest import plot_payouts, plot_profits
from ftrjax.reporting.plots.bids import plot_curves, plot_frontier
from ftrjax.reporting.plots.clearing import plot_awards, plot_bids, plot_constraints
from ftrjax.reporting.plots.dispatch import plot_bus_prices
from ftrjax.reporting.plots.forward import plot_hedges, plot_premiums
from ftrjax.reporting.plots.grid import plot_grid
from ftrjax.reporting.plots.market import (
    plot_outcomes,
    plot_players,
    plot_preferred_types,
    plot_price_setters,
    plot_prices,
    plot_spreads,
)
from ftrjax.reporting.plots.sensitivity import plot_tornado
from ftrjax.reporting.plots.settlement import plot_payout_ranges, plot_term_results

__all__ = [
    "plot_awards",
    "plot_bids",
    "plot_bus_prices",
    "plot_constraints",
    "plot_curves",
    "plot_frontier",
    "plot_grid",
    "plot_hedges",
    "plot_outcomes",
    "plot_payout_ranges",
    "plot_payouts",
    "plot_players",
    "plot_preferred_types",
    "plot_premiums",
    "plot_price_setters",
    "plot_prices",
    "plot_profits",
    "plot_spreads",
    "plot_term_results",
    "plot_tornado",
]

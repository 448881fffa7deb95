"""The outcome of the paper's game in the terminal: prices, players and certificates.

It reads the record that a run's summary holds under `market`, and needs no grid.
"""

from typing import Any

from ftrjax.io.names import counted
from ftrjax.reporting.formats import MISSING, number, percent
from ftrjax.reporting.rankings import (
    INDIFFERENT,
    PlayerTotal,
    Record,
    largest_players,
    player_totals,
    preferred_type,
    state_names,
    widest_paths,
)
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.terminal import print_table, say

MOST_PATHS = 12
MOST_PLAYERS = 12
WHY_UNCERTIFIED = {
    "nash": "best responses did not settle, so the bids of least regret stand",
    "joint": "a member of the cartel would gain by breaking away",
    "truthful": "someone would gain by bidding below its value",
}


def print_market(market: Record, method: str) -> None:
    """Print the three tables, or nothing if no auction was held."""
    if not held_an_auction(market):
        return
    _print_prices(market)
    if market["positions"]:
        _print_players(market)
    else:
        say("\nNobody buys a right: no value reaches its floor, or no player has an exposure.")

    title = "Certified equilibria: no player can gain more than 0.1% of its stake"
    print_table(title, certificates_table(market))
    if any(state["failed"] for state in market["states"]):
        say(f"Failed: {WHY_UNCERTIFIED[method]}.")


def held_an_auction(market: Record) -> bool:
    """Whether at least one auction was solved, with at least one path on sale."""
    return bool(market["auctions"] and market["paths"])


def rounded_price(price: float | None) -> float | None:
    """The price to a tenth of a cent, which hides a solver's round-off about zero."""
    return None if price is None else round(price, 3)


def certificates_table(market: Record) -> Table:
    """For each state, how many auctions were certified, failed or were not checked."""
    states = market["states"]
    columns = {
        "state": state_names(market),
        "certified": [f"{state['certified']:,}" for state in states],
        "failed": [f"{state['failed']:,}" for state in states],
        "not checked": [f"{state['not_checked']:,}" for state in states],
    }
    regrets = [state.get("worst_regret") for state in states]  # Early versions did not store it.
    if any(regrets):
        columns["worst regret"] = [_share_of_stake(regret) for regret in regrets]
    return Table.from_columns(columns)


def _share_of_stake(share: float | None) -> str:
    return f"{number(100 * share)}% of stake" if share else MISSING


def _print_prices(market: Record) -> None:
    has_ranges = market["auctions"] > 1
    paths = widest_paths(market, MOST_PATHS)
    rows = []
    for path in paths:
        prices = [price for price in market["prices"] if price["path"] == path["path"]]
        for place, price in enumerate(prices):
            name = path["path"] if place == 0 else ""
            rows.append({"path": name} | _price_cells(path, price, has_ranges))

    title = "Prices in $/MWh"
    if has_ranges:
        title += ": means and range over the scenarios in which the path sells"
    print_table(title, Table.from_records(rows, text_columns=2))
    left_out = len(market["paths"]) - len(paths)
    if left_out:
        say(f"... and {counted(left_out, 'more path')}, with narrower spreads")


def _price_cells(path: Record, price: Record, has_ranges: bool) -> dict[str, Any]:
    """The figures of one path in one state, by heading."""
    # A price is comparable only with the spread of the same scenarios: those with a sale.
    forecast = price if price["sold"] else path
    zeta = forecast.get("zeta")
    cells = {
        "state": price["state"],
        "spread": forecast.get("spread"),
        "zeta": f"{zeta:.3f}" if zeta else zeta,
        "price": rounded_price(price["price"]),
    }
    truthful_price = rounded_price(price["truthful_price"])
    share_below = price["below_truthful"]
    if has_ranges:
        return cells | {
            "lowest": rounded_price(price["price_min"]),
            "highest": rounded_price(price["price_max"]),
            "truthful\nprice": truthful_price,
            "below\ntruthful": percent(share_below),
            "sells\nin": percent(price["sold"]),
        }
    is_below = None if share_below is None else share_below > 0
    return cells | {"truthful\nprice": truthful_price, "below\ntruthful": is_below}


def _print_players(market: Record) -> None:
    states = state_names(market)
    holders = player_totals(market)
    shown = largest_players(market, MOST_PLAYERS)
    others = holders[MOST_PLAYERS:]
    rows = []
    for total in shown:
        names = {"player": total.player, "prefers": preferred_type(total.profit)}
        rows.append(names | _summed_cells([total], states))
    if others:
        names = {"player": counted(len(others), "other"), "prefers": ""}
        rows.append(names | _summed_cells(others, states))

    title = "Players: awards in MW and profits in $/h, summed over paths"
    if market["auctions"] > 1:
        title += ", means over the scenarios"
    print_table(title, Table.from_records(rows, text_columns=2))
    if any(min(total.profit.values()) < -INDIFFERENT for total in shown):
        say("Profit counts exposure left unhedged and rights left unused, so it can be negative.")
    without_awards = len(market["players"]) - len(holders)
    if without_awards:
        say(f"Never awarded anything: {counted(without_awards, 'player')}.")


def _summed_cells(totals: list[PlayerTotal], states: list[str]) -> dict[str, str]:
    """The award and the profit of these players together in each state, by heading."""
    cells = {}
    for state in states:
        award_mw = sum(total.award_mw[state] for total in totals)
        profit = sum(total.profit[state] for total in totals)
        # Rounding lets a sum of round-off errors read as 0.
        cells[f"{state}\naward"] = number(round(award_mw, 6))
        cells[f"{state}\nprofit"] = number(round(profit, 6))
    return cells

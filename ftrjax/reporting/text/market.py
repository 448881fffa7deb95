"""The market's summary in the terminal: prices, players and certificates. Knows no grid."""

from typing import Any

from ftrjax.io.names import counted
from ftrjax.reporting.text.terminal import number, percent, print_table, say

MOST_PATHS = 12
MOST_PLAYERS = 12
INDIFFERENT = 1e-6  # $/h

Record = dict[str, Any]


def print_market(market: Record, method: str) -> None:
    """Print what `results.summary.summarise_market` recorded."""
    if not market["auctions"] or not market["paths"]:
        return
    _print_prices(market)
    if market["positions"]:
        _print_players(market)
    else:
        say("\nNobody buys a right: no value reaches its floor, or no player has an exposure.")
    _print_certificates(market, method)


def player_totals(market: Record) -> list[Record]:
    """Each holder's mean `award_mw` and `profit` by state, summed over paths; largest first."""
    totals: dict[str, Record] = {}
    for position in market["positions"]:
        name = position["player"]
        total = totals.setdefault(name, {"player": name, "award_mw": {}, "profit": {}})
        for key in ("award_mw", "profit"):
            for state, value in position[key].items():
                total[key][state] = total[key].get(state, 0.0) + value
    return sorted(totals.values(), key=lambda total: -max(map(abs, total["profit"].values())))


def preferred_type(profit: dict[str, float]) -> str:
    """The type under which the mean profit is higher."""
    lead = profit["option"] - profit["obligation"]
    return "either" if abs(lead) <= INDIFFERENT else "option" if lead > 0 else "obligation"


def price_figures(price: Record) -> list[float | None]:
    """The mean, lowest, highest and truthful price, to a tenth of a cent."""
    keys = ("price", "price_min", "price_max", "truthful_price")
    return [price[key] and round(price[key], 3) for key in keys]


def certificates(market: Record) -> tuple[list[str], list[list[str]]]:
    """The header and rows of the counts by state."""
    keys = ("certified", "failed", "not_checked")
    rows = [[state["state"], *(f"{state[key]:,}" for key in keys)] for state in market["states"]]
    header = ["state", "certified", "failed", "not checked"]
    worst = [state.get("worst_regret") for state in market["states"]]
    if any(worst):
        header.append("worst regret")
        for row, share in zip(rows, worst, strict=True):
            row.append(f"{number(100 * share)}% of stake" if share else "-")
    return header, rows


def widest_paths(market: Record, most: int) -> list[Record]:
    """The `most` paths with the widest mean spread, in their own order."""
    widest = sorted(market["paths"], key=lambda path: -abs(path["spread"] or 0))[:most]
    return [path for path in market["paths"] if path in widest]


def _print_prices(market: Record) -> None:
    many, paths = market["auctions"] > 1, widest_paths(market, MOST_PATHS)
    rows = []
    for path in paths:
        name = path["path"]
        for price in (price for price in market["prices"] if price["path"] == path["path"]):
            mean, low, high, truthful = price_figures(price)
            # Beside a price stands the spread of the same scenarios.
            spread, zeta = ((price if price["sold"] else path).get(k) for k in ("spread", "zeta"))
            row = [name, price["state"], spread, f"{zeta:.3f}" if zeta else zeta, mean]
            below = price["below_truthful"]
            if many:
                row += [low, high, truthful]
                row += [percent(below), percent(price["sold"])]
            else:
                row += [truthful, None if below is None else below > 0]
            rows.append(row)
            name = ""
    ranged = ["lowest", "highest", "truthful\nprice", "below\ntruthful", "sells\nin"]
    header = ["path", "state", "spread", "zeta", "price"]
    header += ranged if many else ranged[2:4]
    title = "Prices in $/MWh" + (
        ": means and range over the scenarios in which the path sells" if many else ""
    )
    print_table(title, header, rows, text_columns=2)
    if hidden := len(market["paths"]) - len(paths):
        say(f"... and {counted(hidden, 'more path')}, with narrower spreads")


def _print_players(market: Record) -> None:
    totals, states = player_totals(market), [state["state"] for state in market["states"]]
    place = {name: index for index, name in enumerate(market["players"])}
    shown = sorted(totals[:MOST_PLAYERS], key=lambda total: place[total["player"]])
    rows = [
        [total["player"], preferred_type(total["profit"]), *_figures([total], states)]
        for total in shown
    ]
    if others := totals[MOST_PLAYERS:]:
        rows.append([counted(len(others), "other"), "", *_figures(others, states)])
    header = [f"{state}\n{what}" for state in states for what in ("award", "profit")]
    means = ", means over the scenarios" if market["auctions"] > 1 else ""
    title = f"Players: awards in MW and profits in $/h, summed over paths{means}"
    print_table(title, ["player", "prefers", *header], rows, text_columns=2)
    if any(min(total["profit"].values()) < -INDIFFERENT for total in shown):
        say("Profit counts exposure left unhedged and rights left unused, so it can be negative.")
    if idle := len(place) - len(totals):
        say(f"Never awarded anything: {counted(idle, 'player')}.")


def _figures(totals: list[Record], states: list[str]) -> list[str]:
    return [
        number(round(sum(total[key][state] for total in totals), 6))
        for state in states
        for key in ("award_mw", "profit")
    ]


def _print_certificates(market: Record, method: str) -> None:
    title = "Certified equilibria: no player can gain more than 0.1% of its stake"
    print_table(title, *certificates(market))
    if any(state["failed"] for state in market["states"]):
        say(
            {
                "nash": "Failed: best responses did not settle, so the bids of least regret stand.",
                "joint": "Failed: a member of the cartel would gain by breaking away.",
                "truthful": "Failed: someone would gain by bidding below its value.",
            }[method]
        )

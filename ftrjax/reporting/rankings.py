"""The totals and orders that decide what is shown when there is no room for everything.

A summary and the plot of the same results take them from here, so that the two agree.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ftrjax.results.results import Results

INDIFFERENT = 1e-6  # Profits in $/h that differ by no more than this count as equal.

Record = dict[str, Any]  # A part of a run's summary, as run.json holds it.


class PlayerTotal(NamedTuple):
    """A player's mean award and profit in each state, summed over the paths."""

    player: str
    award_mw: dict[str, float]
    profit: dict[str, float]


def player_totals(market: Record) -> list[PlayerTotal]:
    """The totals of each player that holds anything, with the largest gain or loss first."""
    totals: dict[str, PlayerTotal] = {}
    for position in market["positions"]:
        player = position["player"]
        total = totals.setdefault(player, PlayerTotal(player=player, award_mw={}, profit={}))
        for state, award_mw in position["award_mw"].items():
            total.award_mw[state] = total.award_mw.get(state, 0.0) + award_mw
        for state, profit in position["profit"].items():
            total.profit[state] = total.profit.get(state, 0.0) + profit
    return sorted(totals.values(), key=_largest_gain_or_loss, reverse=True)


def _largest_gain_or_loss(total: PlayerTotal) -> float:
    return max(abs(profit) for profit in total.profit.values())


def largest_players(market: Record, most: int) -> list[PlayerTotal]:
    """The totals of the `most` players with the largest gains or losses, in the study's order."""
    largest = player_totals(market)[:most]
    return sorted(largest, key=lambda total: market["players"].index(total.player))


def preferred_type(profit: dict[str, float]) -> str:
    """The type of right under which the mean profit is higher, or "either"."""
    options_lead = profit["option"] - profit["obligation"]
    if abs(options_lead) <= INDIFFERENT:
        return "either"
    return "option" if options_lead > 0 else "obligation"


def state_names(market: Record) -> list[str]:
    """The states that were solved, in the order in which they are shown."""
    return [state["state"] for state in market["states"]]


def widest_paths(market: Record, most: int) -> list[Record]:
    """The `most` paths with the widest mean spread, in the study's order."""
    by_spread = sorted(market["paths"], key=lambda path: abs(path["spread"] or 0), reverse=True)
    widest = by_spread[:most]
    return [path for path in market["paths"] if path in widest]


def grouped_by_path(rights: pd.DataFrame) -> pd.DataFrame:
    """The rights of a forward auction, with each path's option next to its obligation."""
    path_number, _ = pd.factorize(rights.path)
    return rights.iloc[np.argsort(path_number, kind="stable")]


def steps_of(bids: pd.DataFrame, right: Mapping[Any, Any]) -> pd.DataFrame:
    """The rows of a table `bids` that are for one row of `rights`."""
    keys = [key for key in ("source", "sink", "type", "class") if key in bids]
    return bids[(bids[keys] == [right[key] for key in keys]).all(axis=1)]


def hours_averaged_over(results: Results) -> float | None:
    """The hours of a cleared book whose bids cover different ones. None if all cover the same."""
    awards = results.awards
    # A column `hours` of text is the user's own, and no count that the clearing added.
    if "hours" not in awards or awards.hours.dtype.kind != "f":
        return None
    blocks = results.run["summary"].get("blocks", [])
    return sum(block["hours"] or 0 for block in blocks) or None


def bidder_totals(results: Results) -> pd.DataFrame:
    """A cleared book's `bids`, `mw`, `award_mw` and `paid` by bidder, largest award first.

    What is paid is in $/h, and net of what the bidder's sales bring in.
    """
    awards = results.awards
    sign = np.where(awards.side == "sell", -1, 1)
    paid = awards.award_mw * awards.price * sign
    book_hours = hours_averaged_over(results)
    if book_hours:
        paid = paid * awards.hours / book_hours
    by_bidder = awards.assign(bids=1, paid=paid).groupby("bidder")
    totals = by_bidder[["bids", "mw", "award_mw", "paid"]].sum()
    return totals.sort_values("award_mw", ascending=False, kind="stable")


def largest_gain_or_loss_first(totals: pd.DataFrame) -> pd.DataFrame:
    """A backtest's totals in that order. The payout stands in where the cost is not known."""
    size = totals.profit.fillna(totals.payout).abs()
    order = size.sort_values(ascending=False, kind="stable").index
    return totals.loc[order]

"""Sentences and tables on a term: which days stood for it, who hedges what, and its dollars."""

import math
from typing import Any

import pandas as pd

from ftrjax.io.names import counted, listing
from ftrjax.reporting.formats import MISSING, whole
from ftrjax.reporting.table import Table

Summary = dict[str, Any]

MOST_PLAYERS = 12
MOST_ASSETS = 6
FEW_RUNS = 12


def term_sentences(summary: Summary) -> list[str]:
    """The period, and what stood for it. There are none without a term."""
    term = summary.get("term")
    if not term:
        return []
    hours = f"{term['hours']:,.0f} {term['time_of_use']} hours".replace("  ", " ")
    days = f"{term['first_day']} to {term['last_day']}"
    sentences = [f"The term is {days}, {hours}. The calendar is {term['calendar']}."]
    history = summary.get("history")
    if history:
        return [*sentences, *_history_sentences(history)]
    return [*sentences, "The scenarios have no dates, so each is taken to last the whole term."]


def _history_sentences(history: Summary) -> list[str]:
    days = f"{counted(history['days'], 'day')} from {history['first_day']} to {history['last_day']}"
    if history["simulates_period"]:
        sentences = [f"The scenarios cover it, so its own {days} stand for it."]
    else:
        sentences = [f"It is valued on the {days}."]
    if history["missing_days"]:
        sentences.append(f"Runs pass over {counted(history['missing_days'], 'missing day')}.")
    outcomes = counted(history["outcomes"], "outcome")
    if history["is_drawn"]:
        sentences.append(
            f"That is less than three times the period, so the {outcomes} are put together from"
            f" runs of {history['run_days']} days, drawn with seed {history['seed']}. This"
            " understates the risk."
        )
    else:
        sentences.append(
            f"Each of the {outcomes} is a run of {counted(history['run_days'], 'day')}."
        )
        apart = history["days"] // history["run_days"]
        if apart < FEW_RUNS:
            sentences.append(
                f"Only {apart} runs fit in the history without overlap, which understates the risk."
            )
    return sentences


def name_of_period(summary: Summary) -> str:
    if "term" not in summary:
        return "hour"
    days = pd.Timestamp(summary["term"]["last_day"]) - pd.Timestamp(summary["term"]["first_day"])
    return "month" if 28 <= days.days + 1 <= 31 else "term"


def missing_price_sentences(missing: Summary) -> list[str]:
    sentences = []
    if missing["hours"]:
        sentences.append(f"Missing: {counted(missing['hours'], 'hour')} with no price at all.")
    if missing["points"]:
        count = counted(len(missing["points"]), "point")
        sentences.append(f"Missing: {count} with no price at all: {listing(missing['points'], 6)}.")
    if by_point := missing["hours_by_point"]:
        most_first = sorted(by_point, key=by_point.get, reverse=True)
        named = listing((f"{name} ({counted(by_point[name], 'hour')})" for name in most_first), 4)
        sentences.append(f"Missing: some hours at {counted(len(by_point), 'point')}: {named}.")
    for player, hours in missing["charge_hours"].items():
        sentences.append(f"The charge of {player} lacks MW or a price in {counted(hours, 'hour')}.")
    if missing["charge_hours"]:
        sentences.append("For an hour without a delivery, write 0.")
    return sentences


def outcomes_left_out(summary: Summary) -> list[str]:
    outcomes = summary.get("history", {}).get("outcomes")
    if not outcomes or summary["fewest_outcomes"] == outcomes:
        return []
    return [
        "Outcomes that lack most of a right's hours are left out for its holder, which leaves"
        f" as few as {summary['fewest_outcomes']:,} of {outcomes:,}. So its range is too narrow."
    ]


def holdings_sentences(summary: Summary) -> list[str]:
    held = summary.get("holdings")
    if not held:
        return []
    sentence = (
        f"Held before: {counted(held['rights'], 'right')}, {held['of_holders']:,} of them by the"
        " holders here, whose charges are net of what those pay."
    )
    if "for_sale" not in held:
        return [sentence]
    for_sale = counted(held["for_sale"], "position")
    return [sentence, f"All take up room on the grid, and the players can sell {for_sale}."]


def asset_sentences(summary: Summary, names: list[str]) -> list[str]:
    """What each of these holders is charged on, if it is a player."""
    players = summary.get("players", {})
    named = [name for name in names if name in players]
    sentences = [
        f"{name} is charged on {listing(players[name], MOST_ASSETS) or 'nothing'}."
        for name in named[:MOST_PLAYERS]
    ]
    if len(named) > MOST_PLAYERS:
        sentences.append(f"run.json lists {len(named) - MOST_PLAYERS:,} more.")
    return sentences


def profits_table(holders: pd.DataFrame) -> Table:
    """What each holder's rights cost and pay over the term, in dollars."""
    columns = {
        "cost": holders.cost_usd,
        "likely\npayout": holders.payout_usd,
        "likely\nprofit": holders.profit_usd,
        "profit\n5%": holders.profit_p5_usd,
        "\n95%": holders.profit_p95_usd,
        "CVaR\nworst 5%": holders.profit_cvar_usd,
    }
    if "payout_usd_standard_error" in holders:
        columns["payout's\nstandard error"] = holders.payout_usd_standard_error
    return Table.from_columns({"holder": holders.bidder} | _in_whole_dollars(columns))


def hedges_table(holders: pd.DataFrame) -> Table:
    """The term's result from congestion, in dollars, for the holders who have a risk to hedge."""
    holders = holders[holders.variance_removed.notna()]
    columns = {
        "mean\nbefore": holders.unhedged_usd,
        "\nafter": holders.hedged_usd,
        "std\nbefore": holders.charge_std_usd,
        " \nafter": holders.hedged_std_usd,
        "CVaR\nbefore": holders.unhedged_cvar_usd,
        "  \nafter": holders.hedged_cvar_usd,
    }
    removed = {"variance\nremoved": [share_removed(share) for share in holders.variance_removed]}
    return Table.from_columns({"holder": holders.bidder} | _in_whole_dollars(columns) | removed)


def share_removed(share: float, decimals: int = 0) -> str:
    """Beside a charge that hardly varies, any right adds a huge share, which would say nothing."""
    if math.isnan(share):
        return MISSING
    return "adds risk" if share < -1 else f"{share:z.{decimals}%}"


def _in_whole_dollars(columns: dict[str, pd.Series]) -> dict[str, list[str]]:
    return {heading: [whole(amount) for amount in amounts] for heading, amounts in columns.items()}

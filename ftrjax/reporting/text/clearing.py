"""The printed summary of `clear`."""

from typing import Any

import numpy as np
import pandas as pd

from ftrjax.io.names import counted, listing
from ftrjax.reporting.text.terminal import number, print_table, say
from ftrjax.results.results import Results

MOST_ROWS = 15


def print_clearing(results: Results) -> None:
    run, awards = results.run, results.awards
    summary, capacity = run["summary"], run["study"]["auction"]["capacity"]
    tested = f" and after {counted(summary['outages'], 'outage')}" if summary["outages"] else ""
    say(
        f"{run['name']}: {counted(len(awards), 'bid')}, cleared against {100 * capacity:g}% of "
        f"the ratings in the intact grid{tested}."
    )
    print_outages(summary)
    blocks = summary["blocks"]
    if any(block["name"] for block in blocks):
        named = (b["name"] + (f" ({b['hours']:,.0f} hours)" if b["hours"] else "") for b in blocks)
        say(f"For: {'; '.join(list(named)[:6])}{'; and more' * (len(blocks) > 6)}.")
    if summary["status"] != "ok":
        say("The solver did not converge, so there are no awards. Check for extreme mw or bids.")
        return
    sells = awards.side == "sell"
    for rows, verb in ((awards[~sells], "Bought"), (awards[sells], "Sold back")):
        if len(rows):
            say(f"{verb}: {number(rows.award_mw.sum())} of {number(rows.mw.sum())} MW.")
    say(
        f"Revenue: {number(summary['revenue'])} $/h, "
        f"on awards bid at {number(summary['bid_value'])} $/h"
        + (f", as means over {_hours(results):,.0f} hours." if _hours(results) else ".")
    )
    _print_awards(results)
    print_constraints(results.constraints, len(blocks) > 1)


def print_outages(summary: dict[str, Any]) -> None:
    if skipped := summary["skipped_outages"]:
        lines = f"line{'s' * (len(skipped) > 1)} " * isinstance(skipped[0], int)
        say(
            f"Skipped {counted(len(skipped), 'outage')} that would split the grid: "
            f"{lines}{listing(skipped)}."
        )
    if count := summary.get("interfaces"):
        say(f"The intact grid is also held to {counted(count, 'interface')}.")


def _hours(results: Results) -> float:
    """The hours of a book whose bids cover different ones, and else 0."""
    blocks = results.run["summary"].get("blocks", [])
    is_counted = "hours" in results.awards and results.awards.hours.dtype.kind == "f"
    return sum(block["hours"] or 0 for block in blocks) * is_counted


def bidder_totals(results: Results) -> pd.DataFrame:
    """By bidder, largest award first: `bids`, `mw`, `award_mw`, and `paid` net of sales in $/h."""
    awards, hours = results.awards, _hours(results)
    paid = awards.award_mw * awards.price * np.where(awards.side == "sell", -1, 1)
    paid = paid * awards.hours / hours if hours else paid
    totals = awards.assign(bids=1, paid=paid).groupby("bidder")[["bids", "mw", "award_mw", "paid"]]
    return totals.sum().sort_values("award_mw", ascending=False, kind="stable")


def _print_awards(results: Results) -> None:
    awards = results.awards
    if len(awards) <= MOST_ROWS:
        text = ["bidder", "source", "sink", "type", "side"]
        header = [*text, "size\nMW", "bid\n$/MWh", "award\nMW", "price\n$/MWh"]
        rows = awards[[*text, "mw", "bid", "award_mw", "price"]].itertuples(index=False)
        print_table("Awards", header, rows, text_columns=len(text))
        return
    print_table(
        "Awards by bidder",
        ["bidder", "bids", "size\nMW", "award\nMW", "net payment\n$/h"],
        bidder_totals(results).itertuples(),
        limit=MOST_ROWS,
    )


def _direction(row: Any) -> str:
    if pd.isna(row.line):
        return "forward" if row.direction > 0 else "reverse"
    return "{} to {}".format(*(row.from_bus, row.to_bus)[:: row.direction])


def print_constraints(constraints: pd.DataFrame, by_block: bool = False) -> None:
    if constraints.empty:
        say(
            "\nNo limit binds, so every price is 0. Try a lower --capacity, or --contingencies n-1."
        )
        return
    rows = [
        [
            getattr(row, "block", ""),
            getattr(row, "interface", "") or row.line,
            _direction(row),
            getattr(row, "contingency", "")
            or ("none" if pd.isna(row.outage) else f"line {row.outage}"),
            row.limit_mw,
            row.shadow_price,
            bool(row.oversold),
        ]
        for row in constraints.sort_values("shadow_price", ascending=False).itertuples()
    ]
    header = ["hours", "line", "buses", "outage", "limit\nMW", "shadow price\n$/MWh", "oversold"]
    shown = slice(not by_block, len(header) - (not constraints.oversold.any()))
    rows = [row[shown] for row in rows]
    print_table("Binding limits", header[shown], rows, text_columns=3 + by_block, limit=MOST_ROWS)

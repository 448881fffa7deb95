"""The printed summary of `clear`: what was tested, the awards and the binding limits."""

from typing import Any

import pandas as pd

from ftrjax.io.names import counted
from ftrjax.reporting.formats import number
from ftrjax.reporting.rankings import bidder_totals, hours_averaged_over
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.limits import print_binding_limits, print_scope_of_limits
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

MOST_ROWS = 15
MOST_BLOCKS = 6


def print_summary(results: Results) -> None:
    summary = results.run["summary"]
    _print_heading(results)
    print_scope_of_limits(summary)
    _print_blocks(summary["blocks"])
    if summary["status"] != "ok":
        say("The solver did not converge, so there are no awards. Check for extreme mw or bids.")
        return

    _print_totals(results)
    if len(results.awards) <= MOST_ROWS:
        print_table("Awards", _awards_table(results.awards))
    else:
        print_table("Awards by bidder", _bidders_table(results).first(MOST_ROWS))
    if results.constraints.empty:
        say(
            "\nNo limit binds, so every price is 0. Try a lower --capacity, or --contingencies n-1."
        )
    else:
        print_binding_limits(results.constraints, with_blocks=len(summary["blocks"]) > 1)


def _print_heading(results: Results) -> None:
    run = results.run
    bids = counted(len(results.awards), "bid")
    capacity = run["study"]["auction"]["capacity"]
    outages = run["summary"]["outages"]
    tested = "in the intact grid"
    if outages:
        tested += f" and after {counted(outages, 'outage')}"
    say(f"{run['name']}: {bids}, cleared against {100 * capacity:g}% of the ratings {tested}.")


def _print_blocks(blocks: list[dict[str, Any]]) -> None:
    """Name the blocks of hours that the book covers, if it says which they are."""
    if not any(block["name"] for block in blocks):
        return
    parts = [_describe_block(block) for block in blocks[:MOST_BLOCKS]]
    if len(blocks) > MOST_BLOCKS:
        parts.append("and more")
    say(f"For: {'; '.join(parts)}.")


def _describe_block(block: dict[str, Any]) -> str:
    if block["hours"]:
        return f"{block['name']} ({block['hours']:,.0f} hours)"
    return block["name"]


def _print_totals(results: Results) -> None:
    awards = results.awards
    is_sale = awards.side == "sell"
    for verb, bids in {"Bought": awards[~is_sale], "Sold back": awards[is_sale]}.items():
        if not bids.empty:
            say(f"{verb}: {number(bids.award_mw.sum())} of {number(bids.mw.sum())} MW.")

    summary = results.run["summary"]
    revenue = number(summary["revenue"])
    text = f"Revenue: {revenue} $/h, on awards bid at {number(summary['bid_value'])} $/h"
    hours = hours_averaged_over(results)
    if hours:
        text += f", as means over {hours:,.0f} hours"
    say(f"{text}.")


def _awards_table(awards: pd.DataFrame) -> Table:
    names = {name: awards[name] for name in ("bidder", "source", "sink", "type", "side")}
    figures = {
        "size\nMW": awards.mw,
        "bid\n$/MWh": awards.bid,
        "award\nMW": awards.award_mw,
        "price\n$/MWh": awards.price,
    }
    return Table.from_columns(names | figures, text_columns=len(names))


def _bidders_table(results: Results) -> Table:
    totals = bidder_totals(results)
    columns = {
        "bidder": totals.index,
        "bids": totals.bids,
        "size\nMW": totals.mw,
        "award\nMW": totals.award_mw,
        "net payment\n$/h": totals.paid,
    }
    return Table.from_columns(columns)

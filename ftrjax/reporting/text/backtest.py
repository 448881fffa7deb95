"""The printed summary of `backtest`."""

from typing import Any

import pandas as pd

from ftrjax.io.names import counted, listing
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

MOST_ROWS = 10
GROUPS = {"holders": "holder", "classes": "class", "months": "month", "paths": "path"}


def print_backtest(results: Results) -> None:
    run = results.run
    summary = run["summary"]
    say(
        f"{run['name']}: {counted(summary['rights'], 'right')} of "
        f"{counted(len(results.holders), 'holder')}, by the calendar of {summary['calendar']}. "
        f"Spreads are in the {summary['spread']}, known from {summary['first_price']} to "
        f"{summary['last_price']}."
    )
    for sentence in gaps(summary):
        say(sentence)
    if summary["unpriced"] < summary["rights"]:
        cost, payout, profit = (whole(summary[key]) for key in ("cost", "payout", "profit"))
        say(f"In dollars, they cost {cost} and paid {payout}, for a profit of {profit}.")
        for name, noun in GROUPS.items():
            order = "" if name == "months" else ", largest gain or loss first"
            print_table(f"By {noun}{order}", *totals_table(results, name, MOST_ROWS))
            if len(results[name]) > MOST_ROWS:
                say(f"... and {counted(len(results[name]) - MOST_ROWS, 'more row')}")
    if summary["complete"] < summary["rights"]:
        title = "Rights with missing prices, numbered in the awards' order"
        print_table(title, *missing_table(results), text_columns=5, limit=MOST_ROWS)


def gaps(summary: dict[str, Any]) -> list[str]:
    """Sentences on what the amounts leave out."""
    sentences = []
    if summary["unpriced"]:
        sentences.append(
            f"Left out, with no price in any hour: {counted(summary['unpriced'], 'right')}."
        )
    if summary["partial"]:
        sentences.append(
            f"Settled for some of their hours only: {counted(summary['partial'], 'right')}. Costs "
            "and payouts both cover the hours that have prices."
        )
    if sentences and summary["missing_cost"] is not None:
        sentences.append(f"The hours left out cost {whole(summary['missing_cost'])} dollars.")
    if summary["cost"] is not None and (count := summary.get("without_cost")):
        sentences.append(
            f"With a blank auction price: {counted(count, 'right')}. Payouts cover those too, but "
            "costs and profits do not."
        )
    if points := summary["missing_points"]:
        sentences.append(
            f"There are no prices for {counted(len(points), 'point')}: {listing(points)}."
        )
    return sentences


def whole(amount: float | None) -> str:
    return "-" if amount is None or pd.isna(amount) else f"{round(amount):,}"


def ranked(totals: pd.DataFrame) -> pd.DataFrame:
    """The largest gain or loss first."""
    size = totals.profit.fillna(totals.payout).abs()
    return totals.loc[size.sort_values(ascending=False, kind="stable").index]


def totals_table(
    results: Results, name: str, most_rows: int | None = None
) -> tuple[list[str], list[Any]]:
    totals = results[name] if name == "months" else ranked(results[name])
    totals = totals.iloc[:most_rows]  # a large run has too many groups to format them all
    label = totals.iloc[:, 0]
    if name == "paths":
        label = totals.source + " to " + totals.sink + ", " + totals.type
    columns = [
        label,
        totals.rights,
        *(totals[key].map(whole) for key in ("mwh", "cost", "payout", "profit")),
    ]
    header = [GROUPS[name], "rights", "MWh", "cost\n$", "payout\n$", "profit\n$"]
    return header, list(zip(*columns, strict=True))


def missing_table(results: Results) -> tuple[list[str], list[Any]]:
    rights = results.rights[results.rights.missing_hours > 0]
    columns = (
        rights[key] for key in ("bidder", "source", "sink", "missing", "missing_hours", "hours")
    )
    header = ["right", "holder", "source", "sink", "no price for", "hours\nmissing", "of"]
    return header, list(zip(rights.index + 1, *columns, strict=True))

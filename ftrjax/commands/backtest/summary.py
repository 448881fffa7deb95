"""The printed summary of `backtest`, and the tables and sentences that its report shares."""

from typing import Any

from ftrjax.commands.backtest import priced_any_right
from ftrjax.io.names import counted, listing
from ftrjax.reporting.formats import whole
from ftrjax.reporting.rankings import largest_gain_or_loss_first
from ftrjax.reporting.table import Table
from ftrjax.reporting.text.terminal import print_table, say
from ftrjax.results.results import Results

MOST_ROWS = 10
# Each table of totals, with what one of its rows is.
GROUPS = {"holders": "holder", "classes": "class", "months": "month", "paths": "path"}


def print_summary(results: Results) -> None:
    summary = results.run["summary"]
    rights = counted(summary["rights"], "right")
    holders = counted(len(results.holders), "holder")
    say(
        f"{results.run['name']}: {rights} of {holders}, by the calendar of {summary['calendar']}. "
        f"Spreads are in the {summary['spread']}, known from {summary['first_price']} to "
        f"{summary['last_price']}."
    )
    for sentence in gap_sentences(summary):
        say(sentence)
    if priced_any_right(results.run):
        _print_totals(results)
    if summary["complete"] < summary["rights"]:
        title = "Rights with missing prices, numbered in the awards' order"
        print_table(title, missing_prices_table(results, MOST_ROWS))


def _print_totals(results: Results) -> None:
    summary = results.run["summary"]
    say(
        f"In dollars, they cost {whole(summary['cost'])} and paid {whole(summary['payout'])}, "
        f"for a profit of {whole(summary['profit'])}."
    )
    for name, noun in GROUPS.items():
        order = "" if name == "months" else ", largest gain or loss first"
        print_table(f"By {noun}{order}", totals_table(results, name, MOST_ROWS))


def gap_sentences(summary: dict[str, Any]) -> list[str]:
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
    has_missing_hours = summary["unpriced"] or summary["partial"]
    if has_missing_hours and summary["missing_cost"] is not None:
        sentences.append(f"The hours left out cost {whole(summary['missing_cost'])} dollars.")
    if summary["cost"] is not None and summary.get("without_cost"):
        sentences.append(
            f"With a blank auction price: {counted(summary['without_cost'], 'right')}. Payouts "
            "cover those too, but costs and profits do not."
        )
    points = summary["missing_points"]
    if points:
        sentences.append(
            f"There are no prices for {counted(len(points), 'point')}: {listing(points)}."
        )
    return sentences


def totals_table(results: Results, name: str, most_rows: int) -> Table:
    """The first rows of one of the `GROUPS`. A large run has too many to format them all."""
    totals = results[name]
    if name != "months":
        totals = largest_gain_or_loss_first(totals)
    shown = totals.head(most_rows)
    if name == "paths":
        labels = shown.source + " to " + shown.sink + ", " + shown.type
    else:
        labels = shown["bidder" if name == "holders" else GROUPS[name]]
    columns = {
        GROUPS[name]: labels,
        "rights": shown.rights,
        "MWh": shown.mwh.map(whole),
        "cost\n$": shown.cost.map(whole),
        "payout\n$": shown.payout.map(whole),
        "profit\n$": shown.profit.map(whole),
    }
    return Table.from_columns(columns, rows_left_out=len(totals) - len(shown))


def missing_prices_table(results: Results, most_rows: int) -> Table:
    """The first of the rights that lack a price in some of their hours."""
    incomplete = results.rights[results.rights.missing_hours > 0]
    shown = incomplete.head(most_rows)
    names = {
        "right": shown.index + 1,
        "holder": shown.bidder,
        "source": shown.source,
        "sink": shown.sink,
        "no price for": shown.missing,
    }
    figures = {"hours\nmissing": shown.missing_hours, "of": shown.hours}
    return Table.from_columns(
        names | figures, text_columns=len(names), rows_left_out=len(incomplete) - len(shown)
    )

"""The report of `backtest`: prices against payouts, the totals, and what lacks prices."""

from collections.abc import Iterator

from ftrjax.commands.backtest import priced_any_right
from ftrjax.commands.backtest.summary import (
    GROUPS,
    gap_sentences,
    missing_prices_table,
    totals_table,
)
from ftrjax.reporting import plots
from ftrjax.reporting.formats import whole
from ftrjax.reporting.html.page import MOST_ROWS, Page, Section
from ftrjax.results.results import Results

TOTALS_CAPTION = "The largest gains and losses. A sale counts with the opposite sign."


def _headline(results: Results) -> dict[str, str]:
    summary = results.run["summary"]
    return {
        "Rights": f"{summary['rights']:,}",
        "With every price": f"{summary['complete']:,}",
        "Cost": f"{whole(summary['cost'])} $",
        "Payout": f"{whole(summary['payout'])} $",
        "Profit": f"{whole(summary['profit'])} $",
    }


def _notices(results: Results) -> list[str]:
    sentences = gap_sentences(results.run["summary"])
    return [" ".join(sentences)] if sentences else []


def _sections(results: Results) -> Iterator[Section]:
    summary = results.run["summary"]
    if priced_any_right(results.run):
        yield from _payout_sections(results)
    if summary["complete"] < summary["rights"]:
        yield Section(
            title="Rights with missing prices",
            caption="Numbered in the awards' order.",
            table=missing_prices_table(results, MOST_ROWS),
        )


def _payout_sections(results: Results) -> Iterator[Section]:
    yield Section(
        title="Price against payout",
        caption="A point for each right. Above the diagonal its buyer gained.",
        figure=plots.plot_payouts(results),
    )
    for name in ("holders", "classes", "months"):
        yield Section(
            title=f"By {GROUPS[name]}",
            caption=TOTALS_CAPTION,
            figure=plots.plot_profits(results, name),
        )
    for name in ("holders", "paths"):
        yield Section(
            title=f"{name.title()} in figures",
            caption=TOTALS_CAPTION,
            table=totals_table(results, name, MOST_ROWS),
        )


PAGE = Page(headline=_headline, notices=_notices, sections=_sections)

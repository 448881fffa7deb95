"""The report of `bid`: the advice, each curve over its likely prices, and the frontier."""

from collections.abc import Iterator

from ftrjax.commands.bid import summary
from ftrjax.reporting import plots
from ftrjax.reporting.html.page import Page, Section
from ftrjax.reporting.table import Table
from ftrjax.results.results import Results


def _conclusion(results: Results) -> str:
    return " ".join(summary.advice_paragraphs(results))


def _headline(results: Results) -> dict[str, str]:
    record = results.run["summary"]
    own = results.frontier[results.frontier.is_own].iloc[0]
    amounts = {
        "Likely cost": own.expected_cost,
        "Greatest cost": record["greatest_cost"],
        "Worst 5%, before": record["unhedged"]["cvar"],
        "Worst 5%, after": own.hedged_cvar,
    }
    headline = {"Steps": f"{len(results.bids):,}"}
    return headline | {name: summary.amount(record, value) for name, value in amounts.items()}


def _notices(results: Results) -> list[str]:
    return [summary.DISCLAIMER]


def _sections(results: Results) -> Iterator[Section]:
    unit = summary.unit_name(results.run["summary"])
    if len(results.bids):
        yield Section(
            title="The curves",
            caption="What each of the largest curves wins at each price. Below 0 MW it sells.",
            figure=plots.plot_curves(results),
        )
        yield Section(
            title="Risk against return",
            caption=f"The result with the best bids for other risk tolerances, in {unit}.",
            figure=plots.plot_frontier(results),
            table=summary.frontier_table(results),
        )
    if len(results.rights):
        yield Section(title="Rights", caption="In $/MWh.", table=summary.curves_table(results))
    yield Section(
        title="What was assumed", caption="", paragraphs=summary.assumption_paragraphs(results)
    )
    if len(results.bids):
        bids = results.bids.filter(["source", "sink", "type", "class", "side", "mw", "bid"])
        yield Section(
            title="The bid file",
            caption="A step wins at its price or less, and an offer to sell at its price or more.",
            table=Table.from_columns(dict(bids.items()), text_columns=len(bids.columns) - 2),
        )


PAGE = Page(conclusion=_conclusion, headline=_headline, notices=_notices, sections=_sections)

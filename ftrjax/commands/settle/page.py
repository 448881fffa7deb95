"""The report of `settle`: the conclusion, the spread of results, and the operator's rent."""

from collections.abc import Iterator

from ftrjax.commands.settle import summary
from ftrjax.reporting import plots
from ftrjax.reporting.formats import dollars, number
from ftrjax.reporting.html.page import Page, Section
from ftrjax.reporting.html.sections import term_sections
from ftrjax.reporting.text.term import asset_sentences
from ftrjax.results.results import Results


def _headline(results: Results) -> dict[str, str]:
    record = results.run["summary"]
    headline = {"Rights": f"{record['rights']:,}"}
    figures = record.get("portfolio")
    if not figures or not summary.has_figures(record) or results.holders.payout.isna().all():
        return headline

    def amount(value: float | None) -> str:
        return dollars(value) if "term" in record else f"{number(value)} $/h"

    low = amount(figures["payout_p5"])
    high = amount(figures["payout_p95"])
    return headline | {
        "Cost": amount(figures["cost"]),
        "Likely payout": amount(figures["payout"]),
        "90% range of the payout": f"{low} to {high}",
        "Payout in the worst 5%": amount(figures["payout_cvar"]),
    }


def _notices(results: Results) -> list[str]:
    record = results.run["summary"]
    notices = [" ".join(summary.gap_sentences(record))]
    if record.get("history", {}).get("is_drawn"):
        notices.append(
            "The history is short beside the period, so these figures understate the risk."
        )
    return list(filter(None, notices))


def _sections(results: Results) -> Iterator[Section]:
    record = results.run["summary"]
    if not summary.has_figures(record):
        return
    yield Section(
        title="How it could go",
        caption="For the holders with most at stake. Further left is worse.",
        figure=plots.plot_term_results(results),
    )
    if "term" in record:
        yield from _term_sections(results)
    else:
        assets = asset_sentences(record, list(results.holders.bidder))
        yield Section(
            title="Holders",
            caption=" ".join(["In $/h.", *summary.hours_sentences(record), *assets]),
            table=summary.hourly_table(results.holders),
        )
    if "operator" in record:
        yield Section(
            title="Does the rent cover it?",
            caption=" ".join(summary.adequacy_sentences(record)),
            table=summary.lines_table(results) if "shortfalls" in results else None,
        )


def _term_sections(results: Results) -> Iterator[Section]:
    yield Section(
        title="Payouts against prices",
        caption="The rights with most at stake. A buyer gains where the payout passes the price.",
        figure=plots.plot_payout_ranges(results),
    )
    yield from term_sections(results, results.holders)
    yield Section(
        title="Rights",
        caption="In $/MWh of each right's own hours. A sale has negative MW.",
        table=summary.rights_table(results),
    )


PAGE = Page(conclusion=summary.conclusion, headline=_headline, notices=_notices, sections=_sections)

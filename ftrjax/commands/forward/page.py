"""The report of `forward`: prices and their parts, who hedges, and then the energy market."""

from collections.abc import Iterator

from ftrjax.commands.forward import summary, types_summary
from ftrjax.reporting import plots
from ftrjax.reporting.html.page import Page, Section
from ftrjax.reporting.html.sections import (
    dispatch_notices,
    dispatch_sections,
    scenarios_headline,
    status_notices,
    term_sections,
)
from ftrjax.results.results import Results


def _has_risk(results: Results) -> bool:
    """Without risk no auction is solved, since each right is worth its sure payout."""
    return results.run["summary"]["has_risk"]


def _headline(results: Results) -> dict[str, str]:
    headline = scenarios_headline(results)
    if not _has_risk(results):
        return headline
    operator = results.run["summary"]["operator"]
    holders = "Types" if types_summary.has_types(results) else "Players"
    return headline | {
        f"{holders} certified": f"{results.regret.certified.sum():,} of {len(results.regret):,}",
        "Auction revenue": summary.per_hour(operator["revenue"]),
        "Expected payout": summary.per_hour(operator["payout"]),
    }


def _notices(results: Results) -> list[str]:
    if _has_risk(results):
        return dispatch_notices(results)
    return [*status_notices(results), summary.explain_no_risk(results.run)]


def _sections(results: Results) -> Iterator[Section]:
    if _has_risk(results):
        yield from _chart_sections(results)
        yield from _table_sections(results)
        if "cost_usd" in results.holders:
            yield from term_sections(results, summary.holders_of_rights(results))
        yield from _limits_sections(results)
    yield from dispatch_sections(results)


def _chart_sections(results: Results) -> Iterator[Section]:
    notes = [
        "The risk premium is the truthful price less the expected payout. Market power is the "
        "equilibrium price less the truthful one.",
        summary.explain_defaults(results.run),
    ]
    if types_summary.has_types(results):
        notes.append("The range on the right is that of the two parts together.")
    yield Section(
        title="Why prices differ from payouts",
        caption=" ".join(filter(None, notes)),
        figure=plots.plot_premiums(results),
    )
    yield Section(
        title="Who hedges, and how well",
        caption="The risk of each player's congestion charge, before and after its rights pay.",
        figure=plots.plot_hedges(results),
    )


def _table_sections(results: Results) -> Iterator[Section]:
    notes = [
        "In $/MWh.",
        summary.describe_tolerances(results.run),
        summary.describe_certificate(results),
        summary.explain_unheld_options(results.rights),
    ]
    yield Section(
        title="Rights", caption=" ".join(notes), table=summary.rights_table(results.rights)
    )
    if types_summary.has_types(results):
        yield Section(
            title="Prices over the profiles",
            caption=f"In $/MWh. {types_summary.explain_informed(results.rights)}",
            table=types_summary.ranges_table(results.rights),
        )
        yield Section(
            title="Each type's rights",
            caption="A type holds the same MW in all its profiles. Below, a player has its mean.",
            table=types_summary.types_table(results),
        )
    yield Section(
        title="Holders",
        caption=f"In $/h. {summary.describe_operator(results.run)}",
        table=summary.holders_table(results),
    )
    if "sensitivity" in results:
        yield Section(
            title="Derivatives of the prices",
            caption="In $/MWh for each unit of the parameter.",
            table=summary.derivatives_table(results),
        )


def _limits_sections(results: Results) -> Iterator[Section]:
    if not results.constraints.empty:
        yield Section(
            title="Binding limits",
            caption=(
                "What one more MW of each limit is worth. At 0, players hold back just enough to "
                "keep it free."
            ),
            figure=plots.plot_constraints(results),
        )


PAGE = Page(headline=_headline, notices=_notices, sections=_sections)

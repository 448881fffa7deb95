"""The parts of a report that tell of the scenarios, the grid and the input."""

from collections.abc import Iterator

import pandas as pd

from ftrjax.io.run_record import Run
from ftrjax.reporting import plots
from ftrjax.reporting.formats import percent
from ftrjax.reporting.html.page import Section
from ftrjax.reporting.table import Table
from ftrjax.reporting.text import term
from ftrjax.reporting.text.congestion import binding_lines, explain_no_congestion, is_congested
from ftrjax.reporting.text.readings import READINGS_TITLE, reading_paragraphs
from ftrjax.reporting.text.security import (
    LIMITS_TITLE,
    binding_limits_table,
    insecure_dispatch_notices,
)
from ftrjax.reporting.text.status import status_sentences
from ftrjax.results.results import Results

MOST_CONGESTED_LINES = 6  # Their table shares its box with a chart.
MOST_LIMITS = 20


def scenarios_headline(results: Results) -> dict[str, str]:
    """The counts of the scenarios by status, and how many were congested if they had a dispatch."""
    summary = results.run["summary"]
    scenarios = summary["scenarios"]
    headline = {
        "Scenarios": f"{scenarios['count']:,}",
        "Solved": f"{scenarios['ok']:,}",
        "Infeasible": f"{scenarios.get('infeasible', 0):,}",
    }
    if scenarios.get("not_converged"):
        headline["Not converged"] = f"{scenarios['not_converged']:,}"
    if "dispatch" in summary:
        headline["Congested"] = percent(summary["dispatch"]["congested"])
    return headline


def status_notices(results: Results) -> list[str]:
    """A notice on the scenarios, if there is more to say of them than the headline's counts."""
    sentences = status_sentences(results.run)
    notices = [" ".join(sentences)] if len(sentences) > 1 else []
    return notices + insecure_dispatch_notices(results.run)


def dispatch_notices(results: Results) -> list[str]:
    """The `status_notices`, and another if scenarios were solved and none was congested."""
    run = results.run
    notices = status_notices(results)
    if run["summary"]["scenarios"]["ok"] and not is_congested(run):
        notices.append(explain_no_congestion(run))
    return notices


def grid_section(results: Results) -> Section:
    """The map of the grid."""
    caption = "Buses are placed by their connections, not by geography."
    if results.run.get("paths"):
        caption += " Arrows run from a path's source to its sink."
    return Section(title="The grid", caption=caption, figure=plots.plot_grid(results))


def dispatch_sections(results: Results) -> Iterator[Section]:
    """The map of the grid, and the energy prices if a scenario was solved."""
    yield grid_section(results)
    if results.run["summary"]["scenarios"]["ok"]:
        yield Section(
            title="Energy prices",
            caption="Each bus's mean LMP, with its range over the scenarios.",
            figure=plots.plot_bus_prices(results),
            table=_congested_lines_table(results.run),
        )
    limits = binding_limits_table(results.run["summary"])
    if limits is not None:
        yield Section(
            title=LIMITS_TITLE,
            caption=(
                "Which line binds under which outage. A shadow price is the mean over all solved "
                "scenarios, and a flow the mean over those in which the limit binds."
            ),
            table=limits.first(MOST_LIMITS),
        )


def _congested_lines_table(run: Run) -> Table:
    means = run["summary"]["dispatch"]
    from_bus = run["grid"]["line_from"]
    to_bus = run["grid"]["line_to"]
    lines = binding_lines(run)[:MOST_CONGESTED_LINES]
    names = [f"{line + 1} (bus {from_bus[line]} to {to_bus[line]})" for line in lines]
    columns = {
        "congested line": names,
        "binds in": [percent(means["binding"][line]) for line in lines],
        "mean shadow price ($/MWh)": [means["shadow_price"][line] for line in lines],
    }
    return Table.from_columns(columns)


def term_sections(results: Results, holders: pd.DataFrame) -> Iterator[Section]:
    """The dollars of these `holders` over a term, and what stood for it."""
    summary = results.run["summary"]
    yield Section(
        title="The rights over the term",
        caption=" ".join(["In dollars.", *term.term_sentences(summary)]),
        table=term.profits_table(holders),
    )
    hedges = term.hedges_table(holders)
    if hedges.rows:
        notes = [
            "In dollars: minus the congestion charge, and then that plus the rights' profit.",
            *term.asset_sentences(summary, list(holders.bidder)),
            *term.holdings_sentences(summary),
        ]
        yield Section(title="Before and after the hedge", caption=" ".join(notes), table=hedges)


def readings_sections(results: Results) -> Iterator[Section]:
    """How the input tables were read, if the run's record says."""
    paragraphs = reading_paragraphs(results.run)
    if paragraphs:
        yield Section(
            title=READINGS_TITLE,
            caption="The columns that were used, and what they were taken to mean.",
            paragraphs=paragraphs,
        )

"""The report of `sensitivity`: a tornado chart of prices and of profits in each state."""

from collections.abc import Iterator

from ftrjax.market.types import STATES
from ftrjax.reporting import plots
from ftrjax.reporting.html.page import Page, Section
from ftrjax.results.results import Results

CAPTION = (
    "Bars are the slope times the step. A diamond is the change that the step makes. A grey bar is"
    " within two standard errors of 0, so it may be noise, and ranks last."
)


def _headline(results: Results) -> dict[str, str]:
    summary = results.run["summary"]
    return {"Scenarios": f"{summary['count']:,}", "Solved": f"{summary['status']['ok']:,}"}


def _sections(results: Results) -> Iterator[Section]:
    """These read only tables, since the run's record may be that of a `solve` which they joined."""
    rows = results.sample("sensitivity", ["state", "quantity"]).drop_duplicates()
    measured = set(zip(rows.state, rows.quantity, strict=True))
    for state in STATES:
        for quantity in ("price", "profit"):
            if (state, quantity) in measured:
                yield Section(
                    title=f"What moves {quantity}s: {state}",
                    caption=CAPTION,
                    figure=plots.plot_tornado(results, quantity, state),
                )


PAGE = Page(headline=_headline, sections=_sections)

"""The report of `clear`: the grid, the bids against their prices, and the binding limits."""

from collections.abc import Iterator

from ftrjax.reporting import plots
from ftrjax.reporting.formats import number
from ftrjax.reporting.html.page import Page, Section
from ftrjax.reporting.html.sections import grid_section
from ftrjax.results.results import Results


def _headline(results: Results) -> dict[str, str]:
    return {
        "Bids": f"{len(results.awards):,}",
        "Awarded": f"{number(results.awards.award_mw.sum())} MW",
        "Revenue": f"{number(results.run['summary']['revenue'])} $/h",
        "Binding limits": f"{len(results.constraints):,}",
    }


def _sections(results: Results) -> Iterator[Section]:
    yield grid_section(results)
    yield Section(
        title="Bids and prices",
        caption="A purchase clears above the diagonal, and a sale below it.",
        figure=plots.plot_bids(results),
    )
    yield Section(
        title="Awards and payments",
        caption="The bidders with the largest awards. A sale counts as a negative payment.",
        figure=plots.plot_awards(results),
    )
    if not results.constraints.empty:
        yield Section(
            title="Binding limits",
            caption="What one more MW of each limit would add to the value of the awards.",
            figure=plots.plot_constraints(results),
        )


PAGE = Page(headline=_headline, sections=_sections)

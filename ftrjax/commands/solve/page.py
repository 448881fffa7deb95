"""The report of `solve`: the energy market, and then the auction."""

from collections.abc import Iterator

from ftrjax.reporting.html.market import market_headline, market_sections
from ftrjax.reporting.html.page import Page, Section
from ftrjax.reporting.html.sections import dispatch_notices, dispatch_sections
from ftrjax.results.results import Results


def _sections(results: Results) -> Iterator[Section]:
    yield from dispatch_sections(results)
    yield from market_sections(results)


PAGE = Page(headline=market_headline, notices=dispatch_notices, sections=_sections)

"""The report of `equilibrium`: the auction alone, since a forecast table has no grid."""

from ftrjax.reporting.html.market import market_headline, market_sections
from ftrjax.reporting.html.page import Page

PAGE = Page(headline=market_headline, sections=market_sections)

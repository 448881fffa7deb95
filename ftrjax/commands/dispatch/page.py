"""The report of `dispatch`: the grid and its energy prices."""

from ftrjax.reporting.html.page import Page
from ftrjax.reporting.html.sections import dispatch_notices, dispatch_sections, scenarios_headline

PAGE = Page(headline=scenarios_headline, notices=dispatch_notices, sections=dispatch_sections)

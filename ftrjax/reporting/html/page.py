"""The records in which a command says what its report shows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from ftrjax.reporting.table import Table
from ftrjax.results.results import Results

MOST_ROWS = 40  # The page cuts every table to this many rows, and counts the rest.


@dataclass(frozen=True, kw_only=True)
class Section:
    """A box on the page. Below its title and caption come those of the other parts that it has.

    Sections with a figure stand side by side, and any other spans the page.
    """

    title: str
    caption: str
    figure: Figure | None = None
    table: Table | None = None
    paragraphs: Sequence[str] = ()


def _no_conclusion(results: Results) -> str:
    return ""


def _no_notices(results: Results) -> list[str]:
    return []


@dataclass(frozen=True, kw_only=True)
class Page:
    """A command's report, as functions of its results.

    Attributes:
        conclusion: Gives the sentences with which the page opens, if it has any.
        headline: Gives the few figures that come next, by their names.
        notices: Gives the warnings that stand below those.
        sections: Gives the charts and tables.
    """

    conclusion: Callable[[Results], str] = _no_conclusion
    headline: Callable[[Results], dict[str, str]]
    notices: Callable[[Results], list[str]] = _no_notices
    sections: Callable[[Results], Iterable[Section]]

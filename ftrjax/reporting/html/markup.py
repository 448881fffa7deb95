"""The HTML of a page that loads nothing and runs nothing. The template escapes every text."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from ftrjax.io.names import counted, printable
from ftrjax.io.run_record import Run
from ftrjax.reporting.formats import cell
from ftrjax.reporting.html.page import MOST_ROWS, Section
from ftrjax.results.results import Results

RASTER_DPI = 150  # It applies to the parts of a plot that have too many points to stay vectors.
_SVG = re.compile(r'<svg [^>]*viewBox="(?P<view_box>[^"]*)"[^>]*>(?P<content>.*)', re.DOTALL)
_NUMBERED_GROUP = re.compile(r'<g id="\w+_\d+"')


class _Drawing(NamedTuple):
    """A figure as SVG, without the opening tag, which the template writes itself."""

    view_box: str
    content: Markup


def render(
    results: Results,
    *,
    conclusion: str,
    headline: dict[str, str],
    notices: Sequence[str],
    sections: Sequence[Section],
) -> str:
    """The whole page. Its title and its footer say which run and which tables it is of."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ftrjax.reporting.html", "."),
        autoescape=True,
        trim_blocks=True,
        finalize=_printable_unless_markup,
    )
    environment.globals.update(svg=_svg, cell=cell, counted=counted, most_rows=MOST_ROWS)
    return environment.get_template("page.html.jinja").render(
        title=_title(results.run),
        settings=_settings(results.run),
        conclusion=conclusion,
        headline=headline,
        notices=notices,
        sections=sections,
        tables=results.tables,
    )


def _printable_unless_markup(value: object) -> str:
    return value if isinstance(value, Markup) else printable(value)


def _title(run: Run) -> str:
    title = f"ftrjax {run['command']}"
    return f"{title}: {run['name']}" if run.get("name") else title


def _settings(run: Run) -> list[str]:
    """The phrases under the title, for those of the main settings that the run has."""
    phrases = []
    if "method" in run:  # Only a run that has a method holds an auction of the study's design.
        if run.get("design"):
            phrases.append(f"{run['design']} auction")
        phrases.append(f"method {run['method']}")
    if run.get("pooled"):
        phrases.append("pooled")
    if "grid" in run:
        phrases.append(counted(len(run["grid"]["buses"]), "bus"))
    return phrases


def _svg(figure: Figure, title: str) -> _Drawing:
    """Draw the figure so that its text stays text, and the same figure gives the same bytes."""
    # Matplotlib salts the ids of clipping paths at random unless it is given a salt.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": title}
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    document = io.StringIO()
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser has its own fonts.
        figure.savefig(document, format="svg", dpi=RASTER_DPI, metadata=no_metadata)

    parts = _SVG.search(document.getvalue())
    assert parts
    # Every figure numbers its groups from 1, and ids must not repeat within a page.
    content = _NUMBERED_GROUP.sub("<g", parts["content"])
    return _Drawing(view_box=parts["view_box"], content=Markup(content))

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
from ftrjax.reporting.text.terminal import cell

MOST_ROWS = 40


class Section(NamedTuple):
    """A chart, a table, or one above the other. A table alone spans the page."""

    title: str
    caption: str
    figure: Figure | None = None
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    text_columns: int = 1


def render(**content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ftrjax.reporting.html", "."),
        autoescape=True,
        trim_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
    )
    helpers = {"svg": _svg, "cell": cell, "counted": counted, "most_rows": MOST_ROWS}
    return environment.get_template("page.html.jinja").render(helpers | content)


def _svg(figure: Figure, description: str) -> tuple[str, Markup]:
    """The figure's view box, and all after its opening tag. Its text stays text."""
    drawing = io.StringIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": description}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(drawing, format="svg", dpi=150, metadata=metadata)
    match = re.search(r'<svg [^>]*viewBox="([^"]*)"[^>]*>(.*)', drawing.getvalue(), re.DOTALL)
    assert match
    return match[1], Markup(re.sub(r'<g id="\w+_\d+"', "<g", match[2]))  # ids repeat among figures

"""Pieces of the HTML page. Every text that passes through here is escaped."""

import html
import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from ftrjax.io.names import counted, printable
from ftrjax.reporting.terminal import cell

MOST_ROWS = 40
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def text(value: object) -> str:
    return html.escape(printable(value))


def page(title: str, lead: str, head: Iterable[str], sections: Iterable[str], foot: str) -> str:
    """A whole document that loads nothing and runs nothing. `head` and `sections` are HTML."""
    style = resources.files("ftrjax.reporting").joinpath("page.css").read_text(encoding="utf-8")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            f"<title>{text(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>",
            f"<header><h1>{text(title)}</h1><p>{text(lead)}</p>",
            *head,
            "</header>\n<main>",
            *sections,
            f"</main>\n<footer><p>{text(foot)}</p></footer>\n</body>\n</html>\n",
        ]
    )


def headline(figures: Mapping[str, str]) -> str:
    items = (f"<div><dt>{text(key)}</dt><dd>{text(x)}</dd></div>" for key, x in figures.items())
    return f"<dl>{''.join(items)}</dl>"


def notice(message: str) -> str:
    return f'<p class="notice">{text(message)}</p>'


def section(title: str, caption: str, *parts: str, wide: bool = False) -> str:
    opening = '<section class="wide">' if wide else "<section>"
    return f"{opening}<h2>{text(title)}</h2><p>{text(caption)}</p>{''.join(parts)}</section>"


def picture(figure: Figure, description: str) -> str:
    """The figure as inline SVG whose text stays text."""
    drawing = io.StringIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": description}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(drawing, format="svg", dpi=150, metadata=metadata)
    match = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>(.*)', drawing.getvalue(), re.DOTALL)
    assert match
    body = re.sub(r'<g id="\w+_\d+"', "<g", match[2])  # these would repeat from figure to figure
    return f'<svg {match[1]} role="img" aria-label="{text(description)}">{body}'


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], text_columns: int = 1) -> str:
    def row(tag: str, values: Sequence[Any]) -> str:
        left = ' class="text"'
        cells = (
            f"<{tag}{left * (i < text_columns)}>{text(cell(x))}</{tag}>"
            for i, x in enumerate(values)
        )
        return f"<tr>{''.join(cells)}</tr>"

    rows = list(rows)
    body = "\n".join([row("th", header), *(row("td", values) for values in rows[:MOST_ROWS])])
    rest = len(rows) - MOST_ROWS
    more = f"<p>And {counted(rest, 'more row')}.</p>" if rest > 0 else ""
    return f'<div class="scroll"><table>{body}</table></div>{more}'

"""Plain-text tables and messages: results on standard output, the rest on standard error."""

import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from rich.cells import cell_len, set_cell_size

from ftrjax.io.names import counted, printable

WIDTH = 100
GAP = "  "


def number(value: float | None) -> str:
    """A figure to two decimals, fewer when large and more when small; a dash when missing."""
    if value is None or math.isnan(value):
        return "-"
    size = abs(value)
    if size < 1e-9:
        return "0"
    if size < 0.1 or size >= 1e9:
        return f"{value:.3f}" if 0.005 <= size < 1 else f"{value:.2g}"
    return f"{value:,.0f}" if size >= 1e4 else f"{value:,.2f}"


def percent(share: float | None) -> str:
    """A share that reads 0% or 100% only when it is exactly that."""
    if share is None or math.isnan(share):
        return "-"
    if 0 < share < 0.01:
        return "<1%"
    return ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def say(text: str = "") -> None:
    """Print a paragraph of results, wrapped to the width."""
    for line in text.split("\n"):
        print(textwrap.fill(printable(line), WIDTH, break_on_hyphens=False))


def note(text: str) -> None:
    """Print a message that is not a result."""
    print("\n".join(printable(line) for line in text.split("\n")), file=sys.stderr)


def print_table(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    *,
    text_columns: int = 1,
    limit: int | None = None,
) -> None:
    """Print a blank line, the title and the table.

    The first `text_columns` columns align left, and are cut short if the table is too wide; the
    others align right. Floats go through `number`. A heading may have two lines, such as
    "price\\n$/MWh". Rows beyond `limit` are counted, not shown.
    """
    rows = list(rows)
    depth = max(heading.count("\n") for heading in header) + 1
    headings = [([""] * depth + heading.split("\n"))[-depth:] for heading in header]
    cells = [
        [cell(value) for value in row] for row in [*zip(*headings, strict=True), *rows[:limit]]
    ]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    while text_columns and sum(widths) + len(GAP) * (len(widths) - 1) > WIDTH:
        widest = max(range(text_columns), key=widths.__getitem__)
        if widths[widest] <= 10:
            break
        widths[widest] -= 1
    cells.insert(depth, ["-" * width for width in widths])
    say(f"\n{title}" if title else "")
    for row in cells:
        fitted = (_fit(text, widths[i], i < text_columns) for i, text in enumerate(row))
        print(GAP.join(fitted).rstrip())
    if limit is not None and len(rows) > limit:
        say(f"... and {counted(len(rows) - limit, 'more row')}")


def cell(value: Any) -> str:
    if isinstance(value, Integral):
        return ("no", "yes")[value] if isinstance(value, bool) else str(value)
    if value is None or isinstance(value, Real):
        return number(None if value is None else float(value))
    return printable(str(value))


def _fit(text: str, width: int, left: bool) -> str:
    if cell_len(text) > width:  # names often differ only at their end
        tail = text[-(width // 4) :]
        return set_cell_size(text, width - cell_len(tail) - 2) + ".." + tail
    padding = " " * (width - cell_len(text))
    return text + padding if left else padding + text

"""Plain-text tables and messages: results on standard output, the rest on standard error."""

import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from rich.cells import cell_len, set_cell_size
from rich.console import Console, ConsoleOptions, RenderResult
from rich.measure import Measurement
from rich.rule import Rule
from rich.table import Table
from rich.text import Text

from ftrjax.io.names import counted, printable

WIDTH = 100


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


def say(text: str = "", indent: int = 0) -> None:
    """Print a paragraph of results, wrapped to the width. `indent` is for the lines that run on."""
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)
    for line in text.split("\n"):
        print(wrapper.fill(printable(line)))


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
    table = Table(box=None, pad_edge=False, padding=(0, 2, 0, 0))
    for k, heading in enumerate(header):
        is_name = k < text_columns
        table.add_column(Text(heading), justify="left" if is_name else "right", no_wrap=not is_name)
    table.add_row(*[Rule(characters="-")] * len(header))
    for row in rows[:limit]:
        table.add_row(*(_Cell(cell(value)) for value in row))
    say(f"\n{title}" if title else "")
    for line in Console(width=WIDTH, legacy_windows=False).render_lines(table, pad=False):
        print("".join(segment.text for segment in line).rstrip())
    if limit is not None and len(rows) > limit:
        say(f"... and {counted(len(rows) - limit, 'more row')}")


def cell(value: Any) -> str:
    if isinstance(value, Integral):
        return ("no", "yes")[value] if isinstance(value, bool) else str(value)
    if value is None or isinstance(value, Real):
        return number(None if value is None else float(value))
    return printable(str(value))


@dataclass
class _Cell:
    """Text that loses its middle in too wide a table, since names often differ at the end."""

    text: str

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        return Measurement(min(cell_len(self.text), 10), cell_len(self.text))

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        width, tail = options.max_width, self.text[-(options.max_width // 4) :]
        fits = cell_len(self.text) <= width
        yield Text(
            self.text
            if fits
            else set_cell_size(self.text, width - cell_len(tail) - 2) + ".." + tail
        )

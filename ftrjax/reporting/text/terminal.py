"""Plain-text tables and messages. Results go to standard output, and the rest to standard error."""

import sys
import textwrap
from dataclasses import dataclass

import rich.table
from rich.cells import cell_len, set_cell_size
from rich.console import Console, ConsoleOptions, RenderResult
from rich.measure import Measurement
from rich.rule import Rule
from rich.text import Text

from ftrjax.io.names import counted, printable
from ftrjax.reporting.formats import cell
from ftrjax.reporting.table import Table

WIDTH = 100  # It is fixed, so that a summary reads the same in a terminal and in a log file.
COLUMN_GAP = 2
NARROWEST_CELL = 10  # A name that is cut shorter than this can no longer be recognised.
ELLIPSIS = ".."


def say(text: str = "", indent: int = 0) -> None:
    """Print a paragraph of results, wrapped to the width. `indent` is for the lines that run on."""
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)
    for line in text.split("\n"):
        print(wrapper.fill(printable(line)))


def note(text: str) -> None:
    """Print a message that is not a result."""
    lines = [printable(line) for line in text.split("\n")]
    print("\n".join(lines), file=sys.stderr)


def print_table(title: str, table: Table) -> None:
    """Print a blank line, the title if there is one, and the table.

    Names are cut short if the table is too wide, and figures never are.
    """
    say()
    if title:
        say(title)
    # Only the text of Rich's layout is printed, so no colours or control codes get out.
    console = Console(width=WIDTH, legacy_windows=False)
    for segments in console.render_lines(_rich_table(table), pad=False):
        line = "".join(segment.text for segment in segments)
        print(line.rstrip())
    if table.rows_left_out:
        say(f"... and {counted(table.rows_left_out, 'more row')}")


def _rich_table(table: Table) -> rich.table.Table:
    layout = rich.table.Table(box=None, pad_edge=False, padding=(0, COLUMN_GAP, 0, 0))
    for column, heading in enumerate(table.header):
        if column < table.text_columns:
            layout.add_column(Text(heading), justify="left")
        else:
            layout.add_column(Text(heading), justify="right", no_wrap=True)
    layout.add_row(*(Rule(characters="-") for _ in table.header))
    for row in table.rows:
        layout.add_row(*(_Cell(cell(value)) for value in row))
    return layout


@dataclass
class _Cell:
    """Text that loses its middle in too wide a table, since names often differ at the end."""

    text: str

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        width = cell_len(self.text)
        return Measurement(minimum=min(width, NARROWEST_CELL), maximum=width)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        width = options.max_width
        if cell_len(self.text) <= width:
            yield Text(self.text)
            return
        tail = self.text[-(width // 4) :]
        head = set_cell_size(self.text, width - cell_len(tail) - len(ELLIPSIS))
        yield Text(head + ELLIPSIS + tail)

"""`ftrjax report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A folder that a command wrote with --out.")
    ],
) -> None:
    """Write DIR/report.html: one page of charts that needs no network."""
    from ftrjax.reporting import page
    from ftrjax.reporting.terminal import say

    say(f"Wrote {page.report(folder)}")

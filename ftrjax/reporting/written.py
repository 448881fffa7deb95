"""How every summary ends: where the tables are, and what to do with them."""

import shlex
from collections.abc import Iterable
from pathlib import Path

from ftrjax.io.results import read_run
from ftrjax.reporting.terminal import say

HAVE_A_REPORT = ("solve", "dispatch", "equilibrium", "clear", "sensitivity")


def print_written(out: Path | None, tables: Iterable[str] | None = None) -> None:
    """`tables` are this command's own, where the folder may hold more."""
    if out is None:
        say("\nAdd --out DIR to keep the tables.")
        return
    run = read_run(out)
    say(f"\nWrote {', '.join(tables or run['tables'])} to {out} as {run['format']}.")
    if run["command"] in HAVE_A_REPORT:
        say(f"For a page of charts: ftrjax report {shlex.quote(str(out))}")

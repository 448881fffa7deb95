"""The command `paper`: the paper's example, solved again and set beside its published tables."""

from pathlib import Path
from typing import TYPE_CHECKING

from ftrjax.commands import options
from ftrjax.commands.declaration import Command

if TYPE_CHECKING:
    from ftrjax.results.results import Results


def _finish(results: "Results", out: Path | None) -> None:
    from ftrjax.commands.paper.summary import write_figure  # It imports Matplotlib.

    write_figure(results, out)


COMMAND = Command(
    name="paper",
    help="Print the paper's tables beside ours, and check which of its results stand.",
    parameters=(*options.OUTPUT, options.NO_CACHE),
    finish=_finish,
)

"""A progress bar on standard error, or an occasional line when that is not a terminal."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from ftrjax.reporting.text.terminal import note

LINE_SECONDS = 10.0


@contextlib.contextmanager
def progress_bar(what: str = "scenarios") -> Iterator[Callable[[int, int], None]]:
    """Yields the function to call with the number done and the total."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(done: int, total: int) -> None:
            nonlocal last
            if done and done < total and time.monotonic() - last > LINE_SECONDS:
                note(f"{done:,} of {total:,} {what}")
                last = time.monotonic()

        yield log
        return

    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task("preparing (a first run compiles)", total=None)

        def show(done: int, total: int) -> None:
            if done:
                text = f"{done:,} of {total:,} {what}"
                bar.update(task, completed=done, total=total, description=text)

        yield show

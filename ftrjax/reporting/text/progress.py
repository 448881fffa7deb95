"""Progress on standard error: a bar, or a line every few seconds when that is not a terminal.

Between counts it shows the phase of the run, which the package reports through its logger.
"""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator

from ftrjax.reporting.text.terminal import note

# A log file gets frequent lines at first, and fewer once the run has proved to be a long one.
SECONDS_BETWEEN_LINES = 4.0
LONG_RUN_SECONDS = 300.0
SECONDS_BETWEEN_LINES_OF_A_LONG_RUN = 30.0


class _Progress(logging.Handler):
    """What the run is doing now: the last phase that it logged, or the last count that it gave."""

    def __init__(self, unit: str | None) -> None:
        super().__init__(logging.INFO)
        self.unit = unit
        self.began = time.monotonic()
        self.text = "reading"
        self.done = 0
        self.total: int | None = None  # Most phases have no total.
        self.on_change: Callable[[], None] = lambda: None

    def emit(self, record: logging.LogRecord) -> None:
        self.text = record.getMessage()
        self.done = getattr(record, "done", 0)
        self.total = getattr(record, "total", None)
        self.on_change()

    def count(self, done: int, total: int) -> None:
        self.text = f"{done:,} of {total:,} {self.unit}"
        self.done = done
        self.total = total
        self.on_change()


@contextlib.contextmanager
def progress_bar(unit: str | None) -> Iterator[Callable[[int, int], None]]:
    """Show progress within the block, and yield the function to call with the count and the total.

    `unit` is what is counted, such as "scenarios". It is None for a run that has only phases.
    """
    progress = _Progress(unit)
    display = _bar if sys.stderr.isatty() else _lines
    logger = logging.getLogger("ftrjax")
    earlier_level = logger.level
    logger.addHandler(progress)
    logger.setLevel(logging.INFO)
    try:
        with display(progress):
            yield progress.count
    finally:
        logger.removeHandler(progress)
        logger.setLevel(earlier_level)


@contextlib.contextmanager
def _lines(progress: _Progress) -> Iterator[None]:
    ended = threading.Event()

    def print_lines() -> None:
        pause = SECONDS_BETWEEN_LINES
        while not ended.wait(pause):
            elapsed = time.monotonic() - progress.began
            note(f"{progress.text} ({elapsed:.0f} s)")
            if elapsed >= LONG_RUN_SECONDS:
                pause = SECONDS_BETWEEN_LINES_OF_A_LONG_RUN

    printer = threading.Thread(target=print_lines, daemon=True)
    printer.start()
    try:
        yield
    finally:
        ended.set()
        printer.join()


@contextlib.contextmanager
def _bar(progress: _Progress) -> Iterator[None]:
    import rich.console
    import rich.progress

    bar = rich.progress.Progress(
        rich.progress.SpinnerColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TimeRemainingColumn(),
        console=rich.console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    with bar:
        task = bar.add_task(progress.text, total=None)

        def update_bar() -> None:
            bar.tasks[0].total = progress.total  # `update` cannot take a total away
            bar.update(task, description=progress.text, completed=progress.done)

        progress.on_change = update_bar
        yield

"""Progress on standard error: a bar, or a line every few seconds when that is not a terminal.

Between counts it shows the phase, which the package reports as messages of its logger.
"""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator

from ftrjax.reporting.text.terminal import note

LINE_SECONDS = 4.0
PATIENT_AFTER = 300.0  # seconds, from when a log file gets a line only every half minute


class _State(logging.Handler):
    """What the run is doing now."""

    def __init__(self, what: str) -> None:
        super().__init__(logging.INFO)
        self.what, self.text, self.began = what, "reading", time.monotonic()
        self.done, self.total = 0, 0
        self.changed: Callable[[], None] = lambda: None

    def emit(self, record: logging.LogRecord) -> None:
        self.text, self.total = record.getMessage(), 0
        self.changed()

    def count(self, done: int, total: int) -> None:
        self.text, self.done, self.total = f"{done:,} of {total:,} {self.what}", done, total
        self.changed()


@contextlib.contextmanager
def progress_bar(what: str = "scenarios") -> Iterator[Callable[[int, int], None]]:
    """Yields the function to call with the number done and the total."""
    state, logger = _State(what), logging.getLogger("ftrjax")
    level = logger.level
    logger.addHandler(state)
    logger.setLevel(logging.INFO)
    try:
        with _bar(state) if sys.stderr.isatty() else _lines(state):
            yield state.count
    finally:
        logger.removeHandler(state)
        logger.setLevel(level)


@contextlib.contextmanager
def _lines(state: _State) -> Iterator[None]:
    ended = threading.Event()

    def report() -> None:
        seconds = 0.0
        while not ended.wait(LINE_SECONDS if seconds < PATIENT_AFTER else 30):
            seconds = time.monotonic() - state.began
            note(f"{state.text} ({seconds:.0f} s)")

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        ended.set()
        reporter.join()


@contextlib.contextmanager
def _bar(state: _State) -> Iterator[None]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(state.text, total=None)
        state.changed = lambda: bar.update(
            task, description=state.text, completed=state.done, total=state.total or None
        )
        yield

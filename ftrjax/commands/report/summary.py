"""What `report` prints."""

from pathlib import Path

from ftrjax.reporting.text.terminal import say


def print_summary(page: Path) -> None:
    say(f"Wrote {page}")

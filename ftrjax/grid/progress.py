"""How a long step says how far it has come. The terminal shows this; a program may log it."""

import logging


def log_progress(log: logging.Logger, things: str, done: int, total: int) -> None:
    """Log that `done` of `total` things are worked out, with both counts for a bar to draw."""
    text = f"working out {things}: {done:,} of {total:,}"
    log.info(text, extra={"done": done, "total": total})

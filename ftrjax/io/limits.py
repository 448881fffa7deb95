"""Limits on the size of a job, so that one that cannot finish is refused at once."""

from pathlib import Path

import psutil

from ftrjax.errors import InputError

MAX_STUDY_BYTES = 16 * 2**20
MAX_CASE_BYTES = 128 * 2**20
MAX_TABLE_BYTES = 2 * 2**30
MAX_BUSES = 30_000
MAX_BIDS = 1_000_000
MAX_SCENARIOS = 1_000_000_000

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size_text(size: float) -> str:
    """A number of bytes as people write it."""
    return f"{size / 2**30:,.1f} GB" if size >= 2**30 else f"{size / 2**20:,.0f} MB"


def available_memory() -> int:
    """Bytes that this process can still take, within its container's limit if it has one."""
    available = psutil.virtual_memory().available
    for path in _CGROUP_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return max(available, 0)


def require_memory(bytes_needed: float, what: str, remedy: str) -> None:
    """Refuse a job that would not fit. `what` is a sentence's subject, `remedy` a sentence."""
    available = available_memory()
    if bytes_needed > available:
        raise InputError(
            f"{what} would need about {size_text(bytes_needed)} of memory, and "
            f"{size_text(available)} is free. {remedy}"
        )


def require_count(count: int, limit: int, name: str, things: str, remedy: str) -> None:
    """Refuse the input called `name` if it holds more than `limit` things."""
    if count > limit:
        raise InputError(f"{name}: {count:,} {things} is over the limit of {limit:,}. {remedy}")

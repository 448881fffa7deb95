"""Limits on the size of a job, so that one that cannot finish is refused at once."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from ftrjax.errors import InputError

if sys.platform == "linux":
    import resource

MAX_STUDY_BYTES = 16 * 2**20
MAX_CASE_BYTES = 128 * 2**20
MAX_TABLE_BYTES = 2 * 2**30
MAX_BUSES = 30_000
MAX_BIDS = 1_000_000
MAX_SCENARIOS = 1_000_000_000

_NO_MEMORY = re.compile("(?i)launch worker thread|start new thread|bad_alloc|out of memory")
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size_text(size: float) -> str:
    """A number of bytes as people write it."""
    if size >= 2**30:
        return f"{size / 2**30:,.1f} GB"
    return f"{size / 2**20:,.0f} MB"


def available_memory() -> int:
    """Bytes that this process can still take: the least that the machine, its container and the
    process's own limits leave."""
    used = psutil.Process().memory_info()
    left = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            left.append(int(Path(path).read_text()) - used.rss)
    if sys.platform == "linux":  # other systems do not enforce these
        for kind, taken in ((resource.RLIMIT_DATA, used.data), (resource.RLIMIT_AS, used.vms)):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                left.append(limit - taken)
    return max(min(left), 0)


def spare_the_address_space() -> None:
    """Under `ulimit`, stop Arrow from reserving a gigabyte that it never uses but that counts.

    It acts only if Arrow has not been imported yet.
    """
    if sys.platform == "linux":
        kinds = resource.RLIMIT_DATA, resource.RLIMIT_AS
        if any(resource.getrlimit(kind)[0] != resource.RLIM_INFINITY for kind in kinds):
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def is_lack_of_memory(error: BaseException) -> bool:
    """Arrow runs short in its own way too: it cannot start a thread, whose stack needs memory."""
    return isinstance(error, MemoryError) or bool(_NO_MEMORY.search(str(error)))


@contextlib.contextmanager
def refusing_lack_of_memory(name: str, remedy: str) -> Iterator[None]:
    """Name the input for which the memory ran out, where `require_memory` did not foresee it."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or not is_lack_of_memory(error):
            raise
        raise InputError(
            f"{name}: the memory that this process may take ran out while reading it. {remedy}"
        ) from None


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

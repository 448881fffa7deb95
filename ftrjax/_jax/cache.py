"""The private folder of compiled code: bounded in size, and never trusted when damaged.

An entry is one file, which holds a SHA-256 checksum and then the compressed data. The time of its
last change is the time of its last use.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import zlib
from pathlib import Path

import platformdirs

from ftrjax._jax.switches import is_turned_off

FOLDER_VARIABLE = "FTRJAX_CACHE"
SIZE_LIMIT = 500 * 2**20  # bytes
SUFFIX = ".ftrjax-compiled"
CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path | None:
    """The folder to use, or None when it is turned off, cannot be made or is not private."""
    if is_turned_off(FOLDER_VARIABLE):
        return None
    try:
        folder = _chosen_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder) else None
    except (OSError, RuntimeError):  # the second is raised when the user has no home folder
        return None


def fetch(folder: Path, key: str) -> bytes | None:
    """What `store` kept under `key`, or None if it is absent or damaged."""
    path = folder / f"{key}{SUFFIX}"
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    checksum = entry[:CHECKSUM_BYTES]
    compressed = entry[CHECKSUM_BYTES:]
    if checksum != _checksum(key, compressed):
        return None
    return zlib.decompress(compressed)


def store(folder: Path, key: str, data: bytes) -> None:
    """Keep `data` if the disk allows, and drop the entries unused longest to stay in bounds."""
    compressed = zlib.compress(data, zlib.Z_BEST_SPEED)
    with contextlib.suppress(OSError):
        _write_atomically(folder / f"{key}{SUFFIX}", _checksum(key, compressed) + compressed)
        _evict_least_recently_used(folder)


def _chosen_folder() -> Path:
    setting = os.environ.get(FOLDER_VARIABLE)
    if setting:
        return Path(setting).expanduser()
    return Path(platformdirs.user_cache_dir("ftrjax", appauthor=False, opinion=False))


def _is_private(folder: Path) -> bool:
    """Entries are code that will be run, so a folder that others may write to is never used."""
    status = folder.stat()
    if not hasattr(os, "getuid"):  # Windows has no such owners or modes
        return True
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_may_write


def _write_atomically(path: Path, content: bytes) -> None:
    """Another process then sees either the whole entry or none of it."""
    descriptor, temporary = tempfile.mkstemp(SUFFIX, dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _evict_least_recently_used(folder: Path) -> None:
    status = {path: path.stat() for path in folder.glob(f"*{SUFFIX}")}
    newest_first = sorted(status, key=lambda path: status[path].st_mtime_ns, reverse=True)
    total_bytes = 0
    for path in newest_first:
        total_bytes += status[path].st_size
        if total_bytes > SIZE_LIMIT:
            path.unlink()


def _checksum(key: str, compressed: bytes) -> bytes:
    """It covers the key, so that an entry under another's name counts as damaged."""
    return hashlib.sha256(key.encode() + compressed).digest()

"""The private folder of compiled code: bounded in size, and never trusted when damaged."""

import contextlib
import hashlib
import os
import stat
import tempfile
import zlib
from pathlib import Path

import platformdirs

SIZE_LIMIT = 500 * 2**20  # bytes
SUFFIX = ".ftrjax-compiled"


def cache_folder() -> Path | None:
    """The folder to use, or None when it is turned off, cannot be made or is not private.

    Entries are code that will be run, so a folder that others may write to is never used.
    """
    setting = os.environ.get("FTRJAX_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no"):
        return None
    try:
        usual = platformdirs.user_cache_dir("ftrjax", appauthor=False, opinion=False)
        folder = Path(setting).expanduser() if setting else Path(usual)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        return None
    return folder


def fetch(folder: Path, key: str) -> bytes | None:
    """What `store` kept under `key`, or None if it is absent or damaged."""
    path = folder / f"{key}{SUFFIX}"
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    digest, packed = entry[:32], entry[32:]
    return zlib.decompress(packed) if digest == _digest(key, packed) else None


def store(folder: Path, key: str, data: bytes) -> None:
    """Keep `data` if the disk allows, and drop the entries unused longest to stay in bounds."""
    packed = zlib.compress(data, 1)
    with contextlib.suppress(OSError):
        handle, name = tempfile.mkstemp(SUFFIX, dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(key, packed) + packed)
            os.replace(name, folder / f"{key}{SUFFIX}")
        finally:
            Path(name).unlink(missing_ok=True)
        entries = [(path.stat(), path) for path in folder.glob(f"*{SUFFIX}")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            total += status.st_size
            if total > SIZE_LIMIT:
                path.unlink()


def _digest(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()

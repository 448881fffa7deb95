"""A folder of results as the writer sees it: its lock, and what may be replaced in it."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ftrjax.errors import InputError
from ftrjax.io.run_record import RUN_FILE, Run, how_to_finish, read_run
from ftrjax.results.record import differences, jsonable

REPORT_FILE = "report.html"
LOCK_FILE = ".lock"
WORK_FOLDER = ".unfinished"  # what an interrupted run needs in order to go on


@dataclass
class Folder:
    path: Path
    tables: tuple[str, ...]  # about to be written
    format: str
    force: bool  # whether earlier results may be replaced

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system lets go of the lock if the process dies."""
        import filelock

        is_new = self._make()
        lock = filelock.FileLock(self.path / LOCK_FILE, timeout=0)
        try:
            lock.acquire()
            if not os.path.exists(lock.lock_file):  # its last holder removed it just now
                lock.release()
                lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{self.path}: another run is writing there. Wait for it, or name another --out."
            ) from None
        except (OSError, NotImplementedError):
            pass  # some network file systems have no locks; `check` still guards each write
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # Windows refuses, and removes it on release
                os.unlink(lock.lock_file)
            lock.release()
            if is_new:
                with contextlib.suppress(OSError):  # only a folder left empty goes
                    self.path.rmdir()

    def check(self, beside: Run | None = None) -> Run | None:
        """Refuse to replace anything unasked. Returns the `solve` that a run `beside` it joins."""
        earlier, host = self.earlier_run(), None
        if beside and earlier and earlier["command"] == "solve" and earlier["complete"]:
            if changed := differences(earlier, beside):
                self._refuse(
                    f"holds a solve that differs in {changed[0]}. To add to it, repeat that "
                    "solve's study and options."
                )
            else:
                host, self.format = earlier, earlier["format"]
        if host is None and (self.path / RUN_FILE).exists():
            if earlier and not earlier["complete"]:
                self._refuse(f"holds an unfinished run. {how_to_finish(earlier)}")
            self._refuse("already holds results.")
        for path in map(self.table_path, self.tables):
            if path.exists():
                self._refuse(f"already holds {path.name}.")
        return host

    def earlier_run(self) -> Run | None:
        """The record that the folder holds now, if it can be read."""
        try:
            return read_run(self.path)
        except InputError:
            return None

    def table_path(self, name: str) -> Path:
        return self.path / f"{name}.{self.format}"

    def clear(self) -> None:
        """Remove the earlier run's own files and those about to be written, and no others."""
        stale = [*map(self.table_path, self.tables), self.path / WORK_FOLDER]
        if earlier := self.earlier_run():
            stale += [self.path / f"{name}.{earlier['format']}" for name in earlier["tables"]]
            stale.append(self.path / REPORT_FILE)
        for path in [self.path / RUN_FILE, *stale]:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def write_run(self, run: Run, tables: dict[str, Any], complete: bool) -> None:
        record = run | {"format": self.format, "complete": complete, "tables": tables}
        text = json.dumps(jsonable(record), indent=1, allow_nan=False)
        write_whole(self.path / RUN_FILE, f"{text}\n".encode())

    def _make(self) -> bool:
        """Make the folder, and return whether it is new."""
        path = self.path.absolute()
        missing = [place for place in (path, *path.parents) if not os.path.lexists(place)]
        nearest = missing[-1].parent if missing else path
        if not nearest.is_dir():
            raise InputError(f"--out {self.path}: {nearest} is not a folder. Name a folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"--out {self.path}: {nearest} is read-only. Name another folder.")
        path.mkdir(parents=True, exist_ok=True)
        return bool(missing)

    def _refuse(self, reason: str) -> None:
        if not self.force:
            raise InputError(
                f"{self.path}: {reason} For a new run, name another folder with --out, "
                "or add --force to replace what is there."
            )


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that it is whole or absent, whenever the process stops."""
    draft = path.with_name(f".{path.name}.tmp")  # Parquet readers skip hidden files
    try:
        draft.write_bytes(data)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)

"""A folder of results as the writer sees it: its lock, and what may be replaced in it."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ftrjax.errors import InputError
from ftrjax.io.files import inputs_read
from ftrjax.io.run_record import RUN_FILE, Run, how_to_finish, read_run
from ftrjax.results.record import differences, jsonable

REPORT_FILE = "report.html"
LOCK_FILE = ".lock"
WORK_FOLDER = ".unfinished"  # what an interrupted run needs in order to go on
WAITING_FOLDER = ".new"  # where results are written that will replace others


@dataclass
class Folder:
    """Where one run's tables and its record go."""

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
        earlier = self.earlier_run()
        host = None
        # First, so that no message suggests --force where that would not serve.
        self._refuse_to_replace_inputs(self._to_replace(keeping=earlier if beside else None))
        if beside and earlier and earlier["command"] == "solve" and earlier["complete"]:
            if changed := differences(earlier, beside):
                self._refuse(
                    f"holds a solve that differs in {changed[0]}. To add to it, repeat that "
                    "solve's study and options."
                )
            else:
                host = earlier
                self.format = earlier["format"]
        if host is None and (self.path / RUN_FILE).exists():
            if earlier and not earlier["complete"]:
                self._refuse(f"holds an unfinished run. {how_to_finish(earlier)}")
            self._refuse("already holds results.")
        for path in map(self.table_path, self.tables):
            if path.exists():
                self._refuse(f"already holds {path.name}.")
        self._refuse_to_replace_inputs(self._to_replace(keeping=host))
        return host

    @property
    def is_occupied(self) -> bool:
        """Whether new results would replace anything that is worth keeping until they are whole."""
        if earlier := self.earlier_run():
            return earlier["complete"]
        paths = [self.path / RUN_FILE, *map(self.table_path, self.tables)]
        return any(os.path.lexists(path) for path in paths)

    def waiting_room(self) -> "Folder":
        """The folder within this one where results are written that will replace its own."""
        return replace(self, path=self.path / WAITING_FOLDER, force=True)

    def take_over(self, waiting: "Folder", keeping: Run | None = None) -> None:
        """Move in the whole results that are `waiting`, beside the run that it is `keeping`.

        That takes no more room on the disk, and can be repeated if it is cut short. Meanwhile the
        record admits to none of the tables that are changing.
        """
        record = read_run(waiting.path)
        arrivals = {self.table_path(name): waiting.table_path(name) for name in self.tables}
        outdated = [path for path in self._to_replace(keeping) if path not in arrivals]
        meanwhile: Run
        if keeping is None:
            meanwhile = record | {"complete": False}
        else:
            kept = {
                name: each for name, each in keeping["tables"].items() if name not in self.tables
            }
            meanwhile = keeping | {"tables": kept}
        self.write_run(meanwhile, meanwhile["tables"], meanwhile["complete"])
        for path in outdated:
            remove(path)
        for path, arrival in arrivals.items():
            if arrival.exists():
                remove(path)
                arrival.replace(path)
        (waiting.path / RUN_FILE).replace(self.path / RUN_FILE)
        remove(waiting.path)

    def earlier_run(self) -> Run | None:
        """The record that the folder holds now, if it can be read."""
        try:
            return read_run(self.path)
        except InputError:
            return None

    def table_path(self, name: str) -> Path:
        return self.path / f"{name}.{self.format}"

    def begin(self, run: Run) -> None:
        """Clear away an unfinished run, and record that this one has not finished either."""
        self.path.mkdir(exist_ok=True)
        for path in [*self._to_replace(), self.path / WAITING_FOLDER]:
            remove(path)
        self.write_run(run, dict.fromkeys(self.tables), complete=False)

    def abandon(self) -> None:
        """Remove what `begin` began."""
        for path in [*self._to_replace(), self.path / RUN_FILE]:
            remove(path)

    def write_run(self, run: Run, tables: dict[str, Any], complete: bool) -> None:
        record = run | {"format": self.format, "complete": complete, "tables": tables}
        text = json.dumps(jsonable(record), indent=1, allow_nan=False)
        write_whole(self.path / RUN_FILE, f"{text}\n".encode())

    def _to_replace(self, keeping: Run | None = None) -> list[Path]:
        """The files about to be written, and the earlier run's own unless it is kept. No others."""
        paths = list(map(self.table_path, self.tables))
        if keeping is not None:
            return paths
        paths.append(self.path / WORK_FOLDER)
        if earlier := self.earlier_run():
            paths += [self.path / f"{name}.{earlier['format']}" for name in earlier["tables"]]
            paths.append(self.path / REPORT_FILE)
        return paths

    def _refuse_to_replace_inputs(self, paths: list[Path]) -> None:
        doomed = {path.parent.resolve() / path.name for path in paths}
        for path in inputs_read():
            # An input may be a link to one of them, or be one that is a link, or a part in one.
            for place in (path.resolve(), path.parent.resolve() / path.name):
                if doomed.intersection((place, *place.parents)):
                    raise InputError(
                        f"{self.path}: the results would replace {place.name}, which is an input "
                        "of this run. Name another folder with --out."
                    )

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


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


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

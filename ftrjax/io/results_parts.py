"""Write a long run's tables part by part, so that it can go on from wherever it was stopped.

Parts arrive in order. After each, a checkpoint records how far every table reaches, and resuming
first cuts the tables back to that. CSV files stay in the work folder until they are complete.
"""

import contextlib
import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from ftrjax.errors import InputError
from ftrjax.io.results import Run, how_to_finish
from ftrjax.io.results_codec import Columns, Encoded
from ftrjax.io.results_folder import COMPARED, WORK_FOLDER, ResultsFolder, differences, write_whole

SAME_RUN = ("command", *COMPARED, "certify", "time_limit", "format", "versions")


class PartWriter:
    """Making one checks the folder and changes nothing. Write within `with writer.open():`."""

    def __init__(
        self,
        out: str | PathLike[str],
        run: Run,
        tables: Iterable[str],
        format: str = "parquet",
        force: bool = False,
        resume: bool = False,
    ) -> None:
        tables = tuple(tables)
        self.folder = ResultsFolder(out, tables, format, force=True)
        earlier = self.folder.earlier_run() if resume else None
        changed = earlier and differences(earlier, run | {"format": str(format)}, SAME_RUN)
        if changed and not force:
            raise InputError(
                f"{out}: cannot resume, since these differ from the run that it holds: "
                f"{', '.join(changed)}. Repeat that run's command unchanged (see its run.json), "
                "or start afresh with --force."
            )
        self.resuming = bool(earlier) and not changed
        if not self.resuming:
            self.folder = ResultsFolder(out, tables, format, force)
        self.finished = bool(self.resuming and earlier and earlier["complete"])
        self.run, self.path, self.format = run, self.folder.path, self.folder.format
        self.done = 0  # scenarios on disk
        self.state: Any = None  # the caller's own, as of `done`
        self._sizes: dict[str, int] = {}
        self._columns: dict[str, Columns] = {}
        self._checkpoint = self.path / WORK_FOLDER / "checkpoint.json"

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Hold the folder against other runs, and take up the checkpoint if resuming."""
        self.path.mkdir(parents=True, exist_ok=True)
        with _locked(self.path):
            if self.resuming:
                self._restore()
            try:
                yield
            except (KeyboardInterrupt, OSError) as error:
                written = f"The run in {self.path} stopped after {self.done:,} scenarios."
                error.add_note(f"{written} {how_to_finish(self.run)}")
                raise

    def add(self, stop: int, tables: Mapping[str, Encoded], state: Any) -> None:
        """Append the rows of the scenarios up to `stop`, and keep the JSON-able `state`."""
        if self.done == 0:  # not sooner: a run that fails to start must not cost the earlier one
            self.folder.clear()
            self.folder.write_run(self.run, dict.fromkeys(self.folder.tables), complete=False)
            self._checkpoint.parent.mkdir()
        self._append(tables)
        saved = {"done": stop, "sizes": self._sizes, "columns": self._columns, "state": state}
        write_whole(self._checkpoint, json.dumps(saved).encode())
        self.done, self.state = stop, state

    def finish(self, run: Run, tables: Mapping[str, Encoded]) -> None:
        """Add the `tables` that come last, and mark the run complete."""
        self._append(tables)
        if self.format == "csv":
            for name in self._columns:
                self._place(name).replace(self.path / f"{name}.csv")
        columns = {name: self._columns[name] for name in self.folder.tables}
        self.folder.write_run(run, columns, complete=True)
        shutil.rmtree(self._checkpoint.parent)

    def _place(self, name: str) -> Path:
        parent = self._checkpoint.parent if self.format == "csv" else self.path
        return parent / f"{name}.{self.format}"

    def _append(self, tables: Mapping[str, Encoded]) -> None:
        for name, (data, columns) in tables.items():
            place = self._place(name)
            if self.format == "parquet":
                place.mkdir(exist_ok=True)
                write_whole(place / _part_name(self.done), data)
            else:
                with place.open("ab") as file:
                    file.write(data)
            self._sizes[name] = self._sizes.get(name, 0) + len(data)
            self._columns[name] = columns

    def _restore(self) -> None:
        """Cut the tables back to the checkpoint. If anything is missing, the run starts over."""
        with contextlib.suppress(FileNotFoundError, ValueError, KeyError):
            saved = json.loads(self._checkpoint.read_bytes())
            sizes = {name: saved["sizes"].get(name, 0) for name in self.folder.tables}
            if all(self._cut(name, saved["done"], size) == size for name, size in sizes.items()):
                self.done, self.state = saved["done"], saved["state"]
                self._sizes, self._columns = saved["sizes"], saved["columns"]

    def _cut(self, name: str, done: int, size: int) -> int:
        place = self._place(name)
        if self.format == "csv":
            with contextlib.suppress(FileNotFoundError):
                (self.path / place.name).replace(place)  # stopped while finishing
            place.touch()
            os.truncate(place, min(size, place.stat().st_size))
            return place.stat().st_size
        for part in list(place.glob("*part-*")):
            if part.name.startswith(".") or part.name >= _part_name(done):
                part.unlink()
        return sum(part.stat().st_size for part in place.glob("part-*"))


def _part_name(start: int) -> str:
    return f"part-{start:012d}.parquet"


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """A lock that the system lets go of when the process dies, where the system has one."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder}: another run is writing there. Wait for it, or name another --out."
            ) from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(handle)

"""The one writer: every command's tables go through it, to memory or to a folder.

A long run adds its tables part by part, in order. After each part a checkpoint records how far
every table reaches, and resuming first cuts the tables back to that. CSV files stay in the work
folder until they are complete.

Results that replace others are written to a waiting room within the folder, and move in when they
are whole. Until then the earlier ones stay as they are.
"""

import contextlib
import functools
import json
import os
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from ftrjax.errors import InputError, warn
from ftrjax.io.files import FilePath
from ftrjax.io.run_record import FORMATS, Run, how_to_finish
from ftrjax.results.accumulators import Totals
from ftrjax.results.codec import Columns, Encoded, encode, from_frame, to_frame
from ftrjax.results.folder import WORK_FOLDER, Folder, write_whole
from ftrjax.results.record import SAME_RUN, differences, jsonable
from ftrjax.results.results import Results, open_results

Builders = Mapping[str, Callable[[], pa.Table]]  # by table name; nothing is built until called


class Writer:
    """Enter it with `with` before the work. That locks and checks the folder, and removes nothing.

    `run` is the record so far, and `tables` names what will be written. With `beside`, the tables
    may join a finished `solve` of the same study, in that run's format.
    """

    def __init__(
        self,
        run: Run,
        tables: Iterable[str],
        out: FilePath | None = None,
        format: str = "parquet",
        force: bool = False,
        resume: bool = False,
        beside: bool = False,
    ) -> None:
        if out is None and resume:
            raise InputError("--resume needs --out DIR, the folder of the run to finish.")
        if out is not None and format not in FORMATS:
            raise InputError(f"format {format!r} is unknown. Choose {' or '.join(FORMATS)}.")
        for option, given in (("--format", format != "parquet"), ("--force", force)):
            if out is None and given:
                warn(f"{option} has no effect without --out DIR.")
        self.run = run
        self.resume = resume
        self.beside = beside
        self.folder: Folder | None = None
        if out is not None:
            self.folder = Folder(
                path=Path(out), tables=tuple(tables), format=str(format), force=force
            )
        self._target = self.folder  # where the tables are written: it, or its waiting room
        self.finished: Results | None = None  # of the run to resume, if nothing is left to do
        self.done = 0  # scenarios written
        self.totals: Totals = {}  # as of `done`
        self._is_resuming = False
        self._has_parts = False
        self._in_memory: dict[str, list[Callable[[], pa.Table]]] = {}
        self._sizes: dict[str, int] = {}  # the bytes of each table so far
        self._columns: dict[str, Columns] = {}
        self._lock = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if folder := self.folder:
            with contextlib.ExitStack() as lock:
                lock.enter_context(folder.locked())
                self._is_resuming = self.resume and self._resume_in(folder)
                if not self._is_resuming:
                    folder.check(self.run if self.beside else None)
                self._lock = lock.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._lock.close()
        if self.folder and self._has_parts and isinstance(error, KeyboardInterrupt | OSError):
            written = f"The run in {self.folder.path} stopped after {self.done:,} scenarios."
            error.add_note(f"{written} {how_to_finish(self.run)}")

    def write(self, results: Results) -> Results:
        """Write each table of a short run as one file, and then run.json."""
        folder = self.folder
        if folder is None:
            return results
        host = folder.check(self.run if self.beside else None)
        tables = {name: encode(from_frame(results[name]), folder.format) for name in results}
        run = results.run
        columns = {name: table.columns for name, table in tables.items()}
        if host is not None:  # The record stays that of the solve, and lists what was added to it.
            added = host.get("added", {}) | {run["command"]: run}
            run = host | {"added": added}
            columns = host["tables"] | columns

        target = folder.waiting_room() if folder.is_occupied else folder
        try:
            target.begin(results.run)
            for name, table in tables.items():
                write_whole(target.table_path(name), table.data)
            target.write_run(run, columns, complete=True)
        except OSError:  # the disk may be full, so nothing is left lying on it
            with contextlib.suppress(OSError):
                target.abandon()
                target.path.rmdir()  # if nothing else is in it
            raise
        if target is not folder:
            folder.take_over(target, keeping=host)
        return results

    def begin_parts(self) -> Callable[..., Mapping[str, Any]] | None:
        """What workers apply to a part's tables before `add`, if they are bound for a folder."""
        self._has_parts = True
        return functools.partial(_encoded, format=self.folder.format) if self.folder else None

    def add(self, stop: int, tables: Mapping[str, Any], totals: Totals) -> None:
        """Append the rows of the scenarios up to `stop`, and keep their `totals` for resuming."""
        if self.folder and self.done == 0:
            # Not sooner: a run that fails to start must not cost an unfinished one.
            if not self._is_resuming:
                self.folder.check()
            self._target = self.folder.waiting_room() if self.folder.is_occupied else self.folder
            self._target.begin(self.run)
            (self._target.path / WORK_FOLDER).mkdir()
        self._append(tables)
        if folder := self._target:
            checkpoint = {
                "done": stop,
                "sizes": self._sizes,
                "columns": self._columns,
                "state": {key: value.tolist() for key, value in totals.items()},
            }
            write_whole(_checkpoint(folder), json.dumps(checkpoint).encode())
        self.done = stop
        self.totals = totals

    def finish(self, summary: Run, last: Builders | None = None) -> Results:
        """End a run of parts, with its summary and the tables that only come at the end."""
        run = jsonable(self.run | {"summary": summary})
        last = last or {}
        folder = self._target
        if self.folder is None or folder is None:
            self._append(last)
            frames = {
                name: functools.partial(_frame, parts) for name, parts in self._in_memory.items()
            }
            return Results(frames, run)
        self._append(_encoded(last, format=folder.format, header=True))
        if folder.format == "csv":
            for name in self._columns:
                _growing(folder, name).replace(folder.table_path(name))
        folder.write_run(run, {name: self._columns[name] for name in folder.tables}, complete=True)
        shutil.rmtree(folder.path / WORK_FOLDER)
        if folder is not self.folder:
            self.folder.take_over(folder)
        return open_results(self.folder.path)

    def _append(self, tables: Mapping[str, Any]) -> None:
        for name, table in tables.items():
            if self._target is None:
                self._in_memory.setdefault(name, []).append(table)
                continue
            place = _growing(self._target, name)
            if self._target.format == "parquet":
                place.mkdir(exist_ok=True)
                write_whole(place / _part_name(self.done), table.data)
            else:
                with place.open("ab") as file:
                    file.write(table.data)
            self._sizes[name] = self._sizes.get(name, 0) + len(table.data)
            self._columns[name] = table.columns

    def _resume_in(self, folder: Folder) -> bool:
        """Whether the folder holds this run, perhaps one that was to replace the results there."""
        waiting = folder.waiting_room()
        if not self._resume_from(waiting):
            return self._resume_from(folder)
        self._target = waiting
        if self.finished:
            folder.take_over(waiting)
            self.finished = open_results(folder.path)
        return True

    def _resume_from(self, folder: Folder) -> bool:
        """Whether the folder holds this run. If its checkpoint is unsound, the run starts over."""
        earlier = folder.earlier_run()
        if not earlier:
            return False
        run: Run = self.run | {"format": folder.format}
        if earlier["complete"]:  # it may date from before a package's version was recorded
            run["versions"] = {
                name: run["versions"].get(name) for name in earlier.get("versions", ())
            }
        if changed := differences(earlier, run, SAME_RUN):
            if folder.force:
                return False
            raise InputError(
                f"{folder.path}: cannot resume, since these differ from the run that it holds: "
                f"{', '.join(changed)}. Repeat that run's command unchanged (see its run.json), "
                "or start afresh with --force."
            )
        if earlier["complete"]:
            self.finished = open_results(folder.path)
            return True
        with contextlib.suppress(FileNotFoundError, ValueError, KeyError):
            self._restore_checkpoint(folder)
        return True

    def _restore_checkpoint(self, folder: Folder) -> None:
        """Cut the tables back to the checkpoint and go on from it, unless one has lost rows."""
        checkpoint = json.loads(_checkpoint(folder).read_bytes())
        done = checkpoint["done"]
        sizes = checkpoint["sizes"]
        for name in folder.tables:
            size = sizes.get(name, 0)
            if _cut(folder, name, done, size) != size:
                return
        self.totals = {key: np.array(value) for key, value in checkpoint["state"].items()}
        self._columns = checkpoint["columns"]
        self._sizes = sizes
        self.done = done  # last, so that a checkpoint that lacks something counts for nothing


def _encoded(tables: Builders, *, format: str, header: bool) -> dict[str, Encoded]:
    return {name: encode(build(), format, header) for name, build in tables.items()}


def _frame(parts: Sequence[Callable[[], pa.Table]]) -> pd.DataFrame:
    return to_frame(pa.concat_tables(build() for build in parts))


def _checkpoint(folder: Folder) -> Path:
    return folder.path / WORK_FOLDER / "checkpoint.json"


def _growing(folder: Folder, name: str) -> Path:
    """Where a table lies while parts are added to it."""
    whole = folder.table_path(name)
    return folder.path / WORK_FOLDER / whole.name if folder.format == "csv" else whole


def _cut(folder: Folder, name: str, done: int, size: int) -> int:
    """Cut a table back to `done` scenarios or `size` bytes, and return the bytes left."""
    place = _growing(folder, name)
    if folder.format == "csv":
        with contextlib.suppress(FileNotFoundError):
            folder.table_path(name).replace(place)  # stopped while finishing
        place.touch()
        os.truncate(place, min(size, place.stat().st_size))
        return place.stat().st_size
    for part in list(place.glob("*part-*")):
        if part.name.startswith(".") or part.name >= _part_name(done):
            part.unlink()
    return sum(part.stat().st_size for part in place.glob("part-*"))


def _part_name(start: int) -> str:
    return f"part-{start:012d}.parquet"

"""Claim a folder for a command's results and write them, never over anything unasked."""

import json
import math
import os
import shutil
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ftrjax.errors import InputError
from ftrjax.io.names import printable
from ftrjax.io.results import RUN_FILE, Results, Run, how_to_finish, read_run
from ftrjax.io.results_codec import FORMATS, encode, from_frame

REPORT_FILE = "report.html"
WORK_FOLDER = ".unfinished"  # what an interrupted run needs in order to go on
COMPARED = ("study", "hashes", "method", "pooled")  # what makes two runs the same study


class ResultsFolder:
    """Where a command's tables go. Making one checks the folder and changes nothing in it.

    Make it before the work, so that a refusal comes at once, and call `write` after. `force`
    allows earlier results to be replaced. `beside` is this command's record: the tables then
    join a finished `solve` of the same study, in that run's format, and leave its tables alone.
    """

    def __init__(
        self,
        out: str | PathLike[str],
        tables: Iterable[str],
        format: str = "parquet",
        force: bool = False,
        beside: Run | None = None,
    ) -> None:
        if format not in FORMATS:
            raise InputError(f"format {format!r} is unknown. Choose {' or '.join(FORMATS)}.")
        self.path, self.tables, self.format = Path(out), tuple(tables), str(format)
        self.force, self.host = force, None
        self._check_writable()
        earlier = self.earlier_run()
        if beside and earlier and earlier["command"] == "solve" and earlier["complete"]:
            if changed := differences(earlier, beside):
                self._refuse(
                    f"holds a solve that differs in {changed[0]}. To add to it, repeat that "
                    "solve's study and options."
                )
            else:
                self.host, self.format = earlier, earlier["format"]
        if self.host is None and (self.path / RUN_FILE).exists():
            if earlier and not earlier["complete"]:
                self._refuse(f"holds an unfinished run. {how_to_finish(earlier)}")
            self._refuse("already holds results.")
        for path in self._files(self.tables):
            if path.exists():
                self._refuse(f"already holds {path.name}.")

    def earlier_run(self) -> Run | None:
        """The record that the folder holds now, if it can be read."""
        try:
            return read_run(self.path)
        except InputError:
            return None

    def write(self, results: Results) -> None:
        """Write each table as one file, then run.json."""
        encoded = {name: encode(from_frame(results[name]), self.format) for name in results}
        if self.host is None:
            self.clear()
        for name, table in encoded.items():
            write_whole(self.path / f"{name}.{self.format}", table.data)
        columns = {name: table.columns for name, table in encoded.items()}
        if self.host is None:
            self.write_run(results.run, columns, complete=True)
        else:
            added = self.host.get("added", {}) | {results.run["command"]: results.run}
            self.write_run(self.host | {"added": added}, self.host["tables"] | columns, True)

    def clear(self) -> None:
        """Remove the earlier run's own files and those about to be written, and no others."""
        self.path.mkdir(parents=True, exist_ok=True)
        stale = [*self._files(self.tables), self.path / WORK_FOLDER]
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
        text = json.dumps(plain(record), indent=1, allow_nan=False)
        write_whole(self.path / RUN_FILE, f"{text}\n".encode())

    def _files(self, tables: Iterable[str]) -> list[Path]:
        return [self.path / f"{name}.{self.format}" for name in tables]

    def _check_writable(self) -> None:
        path = self.path.absolute()
        nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise InputError(f"--out {self.path}: {nearest} is not a folder. Name a folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"--out {self.path}: {nearest} is read-only. Name another folder.")

    def _refuse(self, reason: str) -> None:
        if not self.force:
            raise InputError(
                f"{self.path}: {reason} For a new run, name another folder with --out, "
                "or add --force to replace what is there."
            )


def differences(earlier: Run, run: Run, keys: Iterable[str] = COMPARED) -> list[str]:
    """What two records disagree on, among the `keys` that both have."""

    def compare(name: str, old: Any, new: Any) -> list[str]:
        if isinstance(old, dict) and isinstance(new, dict):
            inner = (compare(f"{name}.{key}", old.get(key), new.get(key)) for key in old | new)
            return [found for each in inner for found in each]
        if old == new:
            return []
        is_short = all(isinstance(value, str | int | float) for value in (old, new))
        values = f" ({printable(old)} there, {printable(new)} here)" if is_short else ""
        return [name + values]

    changed = []
    for key in (key for key in keys if key in earlier and key in run):
        if key != "hashes":
            changed += compare(key, earlier[key], plain(run[key]))
        elif sorted(earlier[key].values()) != sorted(run[key].values()):
            changed.append("input file")
    return changed


def plain(value: Any) -> Any:
    """`value` in strict JSON's types. Numbers that are not finite become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, PathLike) else value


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

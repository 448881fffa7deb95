"""The result of a command: its tables, in memory or in a folder, and the record of the run."""

import json
import platform
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ftrjax import __version__
from ftrjax.errors import InputError
from ftrjax.io.results_codec import StoredTable

FORMAT_VERSION = 1
RUN_FILE = "run.json"
PACKAGES = ("jax", "jaxlib", "jaxopt", "numpy", "optax", "pandas", "pyarrow", "scipy")

Run = dict[str, Any]


class Results:
    """Tables as DataFrame attributes, such as `results.bids`, and the run's record as `.run`.

    A table is built or read when first used. `tables` lists their names.
    """

    def __init__(
        self, tables: Mapping[str, pd.DataFrame | Callable[[], pd.DataFrame]], run: Run
    ) -> None:
        self._tables = dict(tables)
        self.run = run

    @property
    def tables(self) -> tuple[str, ...]:
        return tuple(self._tables)

    def sample(self, name: str, columns: list[str], rows: int = 300_000) -> pd.DataFrame:
        """Those of the `columns` that a table has. Of a long table on disk, about `rows` rows."""
        table = self._tables[name]
        if isinstance(table, StoredTable):
            return table.read([column for column in columns if column in table.columns], rows)
        return self[name].filter(columns)

    def __getitem__(self, name: str) -> pd.DataFrame:
        table = self._tables[name]
        if not isinstance(table, pd.DataFrame):
            table = self._tables[name] = table()
        return table

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._tables:
            raise AttributeError(f"no table {name!r}; these results have {', '.join(self.tables)}")
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._tables]

    def __repr__(self) -> str:
        return f"<Results of {self.run.get('command')}: {', '.join(self.tables)}>"


def describe_run(
    command: str, study: Mapping[str, Any], hashes: Mapping[str, str], **details: Any
) -> Run:
    """The record that becomes run.json. `details` are whatever else the command wants kept."""
    versions = {"ftrjax": __version__, "python": platform.python_version()}
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "study": dict(study),
        "hashes": dict(hashes),
        "versions": versions | {name: metadata.version(name) for name in PACKAGES},
        **details,
    }


def read_run(folder: Path) -> Run:
    """The record in a folder of results, finished or not."""
    path = folder / RUN_FILE
    if not path.is_file():
        cause = "this is a file" if folder.exists() else "there is no such folder"
        cause = f"holds no results, since it has no {RUN_FILE}" if folder.is_dir() else cause
        raise InputError(f"{folder}: {cause}. Name a folder that a command wrote with --out.")
    try:
        run = json.loads(path.read_text(encoding="utf-8"))
        newer = run["format_version"] > FORMAT_VERSION
        sound = newer or (
            run["format"] in ("parquet", "csv")
            and {"command", "complete", "study", "hashes"} <= run.keys()
            and all(name.isidentifier() for name in run["tables"].keys())  # noqa: SIM118
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        sound = False
    if not sound:
        raise InputError(
            f"{path}: is damaged, or was not written by ftrjax. "
            "Run the command again with another --out, or with --force."
        )
    if newer:
        raise InputError(
            f"{path}: has format version {run['format_version']}, and this ftrjax reads up to "
            f"{FORMAT_VERSION}. Upgrade ftrjax."
        )
    return run


def how_to_finish(run: Run) -> str:
    option = "--resume" if run["command"] in ("solve", "dispatch") else "--force"
    return f"Repeat its command with {option} to finish it."


def open_results(folder: str | PathLike[str]) -> Results:
    """Open a folder that a command wrote with `--out`."""
    folder = Path(folder)
    run = read_run(folder)
    if not run["complete"]:
        raise InputError(f"{folder}: the run that wrote it did not finish. {how_to_finish(run)}")
    tables = {
        name: StoredTable(folder.absolute() / f"{name}.{run['format']}", columns)
        for name, columns in run["tables"].items()
    }
    return Results(tables, run)

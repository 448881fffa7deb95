"""The result of a command: its tables, in memory or in a folder, and the record of the run."""

from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from pathlib import Path

import pandas as pd

from ftrjax.io.run_record import Run, finished_run
from ftrjax.results.codec import StoredTable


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
            present = [column for column in columns if column in table.columns]
            return table.read(present, rows)
        return self[name].filter(columns)

    def __getitem__(self, name: str) -> pd.DataFrame:
        table = self._tables[name]
        if not isinstance(table, pd.DataFrame):
            table = table()
            self._tables[name] = table
        return table

    def __getattr__(self, name: str) -> pd.DataFrame:
        # `pickle` and `copy` ask for special names before `_tables` exists.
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


def open_results(folder: str | PathLike[str]) -> Results:
    """Open a folder that a command wrote with `--out`, in this or any earlier version.

    Args:
        folder: The folder, whose run must have finished.

    Returns:
        Its `Results`. Each table is read when first used.

    Example:
        >>> import ftrjax
        >>> _ = ftrjax.dispatch("eight-bus", out="energy")
        >>> ftrjax.open_results("energy").tables
        ('scenarios', 'buses', 'generators', 'lines', 'constraints', 'outages')
    """
    folder = Path(folder)
    run = finished_run(folder)
    folder = folder.absolute()  # the working directory may change before a table is read
    tables = {
        name: StoredTable(path=folder / f"{name}.{run['format']}", columns=columns)
        for name, columns in run["tables"].items()
    }
    return Results(tables, run)

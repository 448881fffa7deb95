"""The tables of a pandapower network, whose columns are checked as they are taken."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.cases.matrix_columns import LARGEST_NUMBER
from ftrjax.io.names import listing, printable

NAME = "the pandapower network"


class Elements:
    """One table. `used` marks the rows that take part; the others may hold anything."""

    def __init__(self, network: Any, kind: str) -> None:
        self.network = network
        self.kind = kind
        self.frame: pd.DataFrame = network[kind] if kind in network else pd.DataFrame()
        self.used = self.flag("in_service", True)

    def only(self, rows: np.ndarray) -> "Elements":
        """The same table, with no rows used but these."""
        table = copy.copy(self)
        table.used = self.used & rows
        return table

    def where(self, row: int) -> str:
        return f"{NAME}, index {printable(self.frame.index[row])} in net.{self.kind}"

    def cells(self, column: str) -> pd.Series:
        return self.frame[column] if column in self.frame else pd.Series(np.nan, self.frame.index)

    def refuse(self, bad: np.ndarray, column: str, cause: str) -> None:
        """Refuse the first used row where `bad`, quoting its value in that column."""
        bad = bad & self.used
        if bad.any():
            row = int(bad.argmax())
            value = printable(self.cells(column).iloc[row])[:60]
            raise InputError(f"{self.where(row)}: {column} is {value}{cause}")

    def warn(self, rows: np.ndarray, text: str) -> None:
        if rows.any():
            place = f"index {listing(self.frame.index[rows], 6)} in net.{printable(self.kind)}"
            warn(f"{NAME}, {place}: {text}")

    def flag(self, column: str, default: bool) -> np.ndarray:
        cells = self.cells(column).to_numpy(object)
        return np.where(pd.isna(cells), default, cells).astype(bool)

    def number(self, column: str, default: float = np.nan, unbounded: bool = False) -> np.ndarray:
        """A column, with `default` for blanks and 0 in the rows that are not used.

        In an `unbounded` column, which is one of limits, a huge value stands for infinity.
        """
        if not self.used.any():
            return np.zeros(len(self.used))
        cells = self.cells(column).to_numpy(object)
        values = pd.to_numeric(np.where(pd.isna(cells), default, cells), errors="coerce")
        values = np.where(np.abs(values) > LARGEST_NUMBER, np.copysign(np.inf, values), values)
        bad = np.isnan(values) if unbounded else ~np.isfinite(values)
        self.refuse(bad, column, ". Write an ordinary number.")
        return np.where(self.used, values, 0.0)

    def positive(self, column: str, default: float = np.nan) -> np.ndarray:
        """A column that must be above 0, with 1 in the rows that are not used."""
        values = self.number(column, default)
        self.refuse(values <= 0, column, ". Write a number above 0.")
        return np.where(self.used, values, 1.0)

    def bus(self, column: str = "bus") -> np.ndarray:
        """The rows of `net.bus` that a column names."""
        rows = self.network.bus.index.get_indexer(self.cells(column))
        self.refuse(rows < 0, column, ", which is not in net.bus. Correct it or add the bus.")
        return rows.clip(0)  # A row that is not used may name any bus.

"""One of MATPOWER's tables, whose columns are taken by name and checked as they are taken."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ftrjax.errors import InputError
from ftrjax.grid.case import Buses
from ftrjax.io.cases.matlab import COLUMNS, position

# No real figure is larger than this, and every whole number up to it is exact as a float.
LARGEST_NUMBER = 1e15

_LAST_REQUIRED_COLUMN = {"bus": "VMIN", "gen": "PMIN", "branch": "BR_STATUS", "gencost": "NCOST"}
_ROW_NOUNS = {"bus": "row", "gen": "generator", "branch": "line", "gencost": "generator"}


class Matrix:
    """The table `bus`, `gen`, `branch` or `gencost` of a case.

    Attributes:
        field: Which of the four it is.
        case_name: What messages call the case.
        values: Its numbers, with at least the columns that MATPOWER requires.
    """

    def __init__(self, fields: Mapping[str, Any], field: str, case_name: str) -> None:
        self.field = field
        self.case_name = case_name
        self.values = _table_of_numbers(fields, field, case_name)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def where(self, row: int) -> str:
        return f"{self.case_name}, {_ROW_NOUNS[self.field]} {row + 1} in mpc.{self.field}"

    def refuse(self, bad: np.ndarray, column: str, cause: str) -> None:
        """Refuse the first row where `bad`. The cause continues a sentence about its value."""
        if bad.any():
            row = int(bad.argmax())
            value = self.values[row, position(self.field, column)]
            raise InputError(f"{self.where(row)}: {column} is {value:.15g}{cause}")

    def column(
        self, column: str, checked: np.ndarray | bool = True, *, unbounded: bool = False
    ) -> np.ndarray:
        """A column of ordinary numbers, which is 0 if the table ends before it.

        Any other value is refused in the rows that are `checked`, and becomes 0 in the rest. In an
        `unbounded` column, which is one of limits, a huge value stands for infinity.
        """
        index = position(self.field, column)
        if index >= self.width:
            return np.zeros(len(self))
        values = self.values[:, index]
        is_huge = np.abs(values) > LARGEST_NUMBER
        if unbounded:
            values = np.where(is_huge, np.copysign(np.inf, values), values)
            is_bad = np.isnan(values)
        else:
            is_bad = np.isnan(values) | is_huge
        self.refuse(is_bad & checked, column, ". Write an ordinary number.")
        return np.where(is_bad, 0.0, values)

    def bus_index(self, column: str, buses: Buses, verb: str) -> np.ndarray:
        """The indices of the buses that a column gives by number. `verb` is such as "ends at"."""
        numbers = self.column(column)
        order = np.argsort(buses.number)
        rank = np.searchsorted(buses.number[order], numbers)
        index = order[rank.clip(max=len(order) - 1)]
        is_unknown = buses.number[index] != numbers
        if is_unknown.any():
            row = int(is_unknown.argmax())
            raise InputError(
                f"{self.where(row)}: it {verb} bus {numbers[row]:.15g}, which is not in mpc.bus. "
                "Correct the number or add the bus."
            )
        return index


def are_crossed(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Where no finite number lies between a lower and an upper limit."""
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def _table_of_numbers(fields: Mapping[str, Any], field: str, case_name: str) -> np.ndarray:
    if field not in fields:
        if field == "gencost":
            remedy = "A dispatch needs the generators' costs: add them."
        else:
            remedy = "Give a complete MATPOWER case."
        raise InputError(f"{case_name}: the case has no table mpc.{field}. {remedy}")

    not_a_table = f"{case_name}: mpc.{field} is not a table of numbers. Give it equal rows."
    try:
        # PYPOWER and pandapower keep some of these tables as complex numbers.
        values = np.atleast_2d(np.real(np.asarray(fields[field]))).astype(float)
    except (TypeError, ValueError):
        raise InputError(not_a_table) from None
    if values.ndim != 2:
        raise InputError(not_a_table)

    min_width = position(field, _LAST_REQUIRED_COLUMN[field]) + 1
    if values.size == 0:
        return np.zeros((0, min_width))
    if values.shape[1] < min_width:
        required = list(COLUMNS[field])[:min_width]
        raise InputError(
            f"{case_name}: mpc.{field} has {values.shape[1]} columns and needs at least "
            f"{min_width}: {' '.join(required)}. Add the missing ones."
        )
    return values

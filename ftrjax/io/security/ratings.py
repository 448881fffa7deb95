"""A table of the lines that an auction monitors, with their ratings. Shapes: L lines, R rows."""

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.grid.case import Case
from ftrjax.grid.security import Ratings
from ftrjax.io.elements import Elements
from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.security.columns import RATINGS, named_lines, open_network_table
from ftrjax.io.tabular.headings import ColumnOptions, NamedTable
from ftrjax.io.tabular.tables import TableSource
from ftrjax.rights.calendars import class_key


def read_ratings(
    source: TableSource,
    case: Case,
    chosen: Ratings | None,
    options: ColumnOptions | None,
    time_of_use: str | None,
) -> tuple[Ratings, str]:
    """The ratings, with none on a line that is not listed; and the table's hash.

    A blank rating is the case's. A blank outage rating is that which the user has `chosen` from
    the case, or else the row's own rating.
    """
    table = _of_class(open_network_table(source, RATINGS, ("line",), options), time_of_use)
    elements = Elements(case)
    line = np.array([elements.line(name, where) for name, where in named_lines(table)])

    listed = _column(table, "rating")
    intact = np.where(np.isnan(listed), case.lines.rating[line], listed)
    if chosen is not None:
        by_default = chosen.after_outage[line]
    else:
        by_default = np.where(np.isnan(listed), case.lines.outage_rating[line], listed)
    after_outage = _column(table, "outage_rating", zero=np.nan)
    after_outage = np.where(np.isnan(after_outage), by_default, after_outage)
    _refuse_two_ratings(table, line, intact, after_outage)

    count = len(case.lines.from_bus)
    ratings = Ratings(intact=np.full(count, np.inf), after_outage=np.full(count, np.inf))
    ratings.intact[line] = intact
    ratings.after_outage[line] = after_outage
    table.notes["monitored"] = (
        f"{len(set(line)):,} of {counted(count, 'line')}; the others have no limit"
    )
    return ratings, table.sha256


def _column(table: NamedTable, name: str, zero: float = np.inf) -> np.ndarray:
    """[R] MW, or NaN for a blank. As in a case, 0 stands for no rating."""
    if (column := table.get(name)) is None:
        return np.full(len(table), np.nan)
    values = table.numbers_or_nan(column)
    table.refuse(values < 0, column, "is negative. Write a limit in MW, or 0 for none.")
    return np.where(values == 0, zero, values)


def _of_class(table: NamedTable, time_of_use: str | None) -> NamedTable:
    """The rows for the class that is cleared, and those for all hours."""
    column = table.get("class")
    if column is None or not class_key(time_of_use or ""):
        return table
    codes, names = table.codes(column, required=False)
    is_meant = np.array([class_key(name) in ("", class_key(time_of_use or "")) for name in names])
    if not is_meant.any():
        raise InputError(
            f"{table.name}: it has no ratings for {quoted(time_of_use)}, only for {listing(names)}."
        )
    return table.select(is_meant[codes])


def _refuse_two_ratings(
    table: NamedTable, line: np.ndarray, intact: np.ndarray, after_outage: np.ndarray
) -> None:
    """One test serves all the hours of a book, so each line has one pair of ratings."""
    rows = pd.DataFrame({"line": line, "intact": intact, "after_outage": after_outage})
    differs = (rows.duplicated("line") & ~rows.duplicated()).to_numpy()
    if (column := table.get("class")) is None:
        table.refuse(differs, table.need("line"), "has other ratings in an earlier row. Keep one.")
        return
    classes = np.array([class_key(name) for name in table.text(column, required=False)])
    is_always = pd.Series(classes == "").groupby(line).transform("any").to_numpy()
    class_count = pd.Series(classes).groupby(line).transform("nunique").to_numpy()
    is_sometimes = ~is_always & (class_count < len(set(classes) - {""}))
    table.refuse(
        differs | is_sometimes,
        table.need("line"),
        "is not rated alike in every class. Clear one class at a time, with --time-of-use.",
    )

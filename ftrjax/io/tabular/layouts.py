"""The series of a table of scenarios, in either of its two layouts.

A *wide* table has a row for each scenario and a column for each series. A *long* table has a row
for each scenario and series, with the series' name in one column and its amount in another.

    time   bus 2  bus 3          time   bus  mw
    01:00  40     150            01:00  2    40
    02:00  42     155            01:00  3    150

Shapes: S scenarios, R rows.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.names import quoted
from ftrjax.io.tabular.columns import SUM, Table, key
from ftrjax.io.tabular.spellings import is_number
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.io.tabular.time_labels import (
    holds_words,
    is_time_column,
    refuse_summary_rows,
    row_labels,
    sample,
    timeline_of,
)
from ftrjax.io.tabular.timelines import Timeline

_PLACE_WORD = re.compile("bus|node|area", re.IGNORECASE)
_LOAD_WORD = re.compile("load|demand|mw", re.IGNORECASE)
_OTHER_UNIT = re.compile("[kg]w|pu")  # kW, GW or per unit, in the `key` of a heading


class Vocabulary(NamedTuple):
    """The words of one kind of table."""

    kind: str  # such as "loads"
    measure: str  # what its numbers are, such as "loads in MW"
    amount_headings: tuple[str, ...]  # of a long table's column of numbers
    total_headings: tuple[str, ...]  # of a series that stands for everything; includes the above
    # The headings of a long table's column of names, each with what it says that the names are.
    name_headings: Mapping[str, str | None]
    is_name: Callable[[str], object]  # whether a text names a series

    def is_total(self, heading: str) -> bool:
        return key(heading) in map(key, self.total_headings)

    def named_things(self, heading: str) -> str | None:
        """What a column with this heading names, such as "bus"; None if the heading is silent."""
        by_key = {key(name): things for name, things in self.name_headings.items()}
        return by_key.get(key(heading))


class Series(NamedTuple):
    """One column of a wide table, or one name's rows in a long one."""

    name: str
    read: Callable[[], np.ndarray]  # [S]; called on demand, so that unused series may have faults


class Layout(NamedTuple):
    """A table taken apart into its scenarios and its series."""

    table: Table
    timeline: Timeline
    series: list[Series]
    is_long: bool
    named_things: str | None = None  # what a long table's heading says that its names are


def read_series(
    source: TableSource | Table,
    vocabulary: Vocabulary,
    expected: Sequence[str | None],
    skip_blank: bool,
) -> Layout:
    """Read a table in whichever layout it has.

    `expected` are names of series that the user has given, which are never taken for times. With
    `skip_blank`, a blank amount is read as NaN instead of being refused.
    """
    names = [name for name in expected if name]
    headings = (*vocabulary.total_headings, *vocabulary.name_headings, "time", "date", *names)
    table = source if isinstance(source, Table) else read_table(source, vocabulary.kind, headings)

    expected_keys = set(map(key, names))
    expected_columns = {
        column for column, heading in enumerate(table.keys) if heading in expected_keys
    }
    times = [column for column in time_columns(table, vocabulary) if column not in expected_columns]
    refuse_summary_rows(table, times)

    name_column = _name_column(table, vocabulary, times)
    if name_column is None:
        return _wide_layout(table, vocabulary, times, expected_columns, skip_blank)
    return _long_layout(table, vocabulary, times, name_column, skip_blank)


def time_columns(table: Table, vocabulary: Vocabulary) -> list[int]:
    """The columns that label the scenarios. None of them has a heading of the vocabulary."""
    reserved = set(map(key, (*vocabulary.total_headings, *vocabulary.name_headings)))
    times = []
    for column, header in enumerate(table.headers):
        is_reserved = vocabulary.is_name(header) or key(header) in reserved
        if not is_reserved and is_time_column(table, column):
            times.append(column)
    return times


def _name_column(table: Table, vocabulary: Vocabulary, times: list[int]) -> int | None:
    """The column that names the series of each row, or None if the layout is wide."""
    has_amount_column = table.find(*vocabulary.amount_headings) is not None
    if not has_amount_column and any(map(vocabulary.is_name, table.headers)):
        return None
    by_heading = table.find(*vocabulary.name_headings)
    if by_heading is not None or not has_amount_column:
        return by_heading

    # No heading tells, so look for a column of words that behave like names. In a long table each
    # time comes at least twice; the threshold of one and a half allows for missing rows.
    times_repeat = bool(times) and len(table) > 1.5 * len(set(row_labels(table, times)))
    for column in range(len(table.headers)):
        if column in times or not holds_words(table, column):
            continue
        _, names = table.codes(column, required=False)
        if all(map(vocabulary.is_name, names)) or (times_repeat and len(names) > 1):
            return column
    return None


def _read_amounts(table: Table, column: int, skip_blank: bool) -> np.ndarray:
    """[R] a column of numbers, with NaN for the blanks that are to be skipped."""
    if not skip_blank:
        cause = "is blank. Fill in a number, or skip such hours with --skip-blank."
        table.refuse(table.is_blank(column), column, cause)
    return table.numbers_or_nan(column)


def _wide_layout(
    table: Table,
    vocabulary: Vocabulary,
    times: list[int],
    expected_columns: set[int],
    skip_blank: bool,
) -> Layout:
    _refuse_transposed(table, vocabulary)
    series = []
    for column, header in enumerate(table.headers):
        if column in times:
            continue
        is_named = (
            column in expected_columns or vocabulary.is_name(header) or vocabulary.is_total(header)
        )
        if is_named or any(map(is_number, sample(table, column))):
            read = partial(_read_amounts, table, column, skip_blank)
            series.append(Series(name=header, read=read))
        elif column == 0:
            # A first column of words, such as "summer peak", labels the scenarios.
            times = [column, *times]
        else:
            warn(f"{table.name}: column {quoted(header)} holds no numbers and is left out.")

    timeline = timeline_of(table, times)
    if _ends_like_a_total(timeline.labels):
        warn(f"{table.where(-1)}: this may be a total row, but is taken as one more scenario.")
    return Layout(table=table, timeline=timeline, series=series, is_long=False)


def _refuse_transposed(table: Table, vocabulary: Vocabulary) -> None:
    """Refuse a table with a row for each bus, whose hours 1, 2, 3 would pass for buses."""
    if len(table.headers) < 2:
        return
    cells = sample(table, 0)
    are_distinct = len(set(cells)) == len(cells)
    if not cells or not are_distinct or not all(map(vocabulary.is_name, cells)):
        return
    # Bare numbers could just as well count the hours, so a word must say that they are places.
    if vocabulary.named_things(table.headers[0]) or _PLACE_WORD.search(cells[0]):
        place = next(iter(vocabulary.name_headings))
        raise InputError(
            f"{table.name}: it has a row for each {place}, and its columns seem to be scenarios. "
            f"Transpose it, or use the long layout: time, {place}, {vocabulary.amount_headings[0]}."
        )


def _ends_like_a_total(labels: np.ndarray) -> bool:
    """Whether the last label is a word for a sum, or is the only empty one of several."""
    last = labels[-1]
    is_only_blank = len(labels) > 2 and not last and all(labels[:-1])
    return bool(SUM.fullmatch(last)) or is_only_blank


def _long_layout(
    table: Table, vocabulary: Vocabulary, times: list[int], name_column: int, skip_blank: bool
) -> Layout:
    amount_column = _amount_column(table, vocabulary, [*times, name_column])
    amounts = _read_amounts(table, amount_column, skip_blank)
    heading = table.headers[amount_column]
    if not vocabulary.is_total(heading) and not _LOAD_WORD.search(heading):
        warn(f"{table.name}: column {quoted(heading)} is taken as {vocabulary.measure}.")

    series_of_row, names = table.codes(name_column)
    scenario_of_row = _scenario_of_each_row(table, times, name_column, series_of_row)
    _, first_rows = np.unique(scenario_of_row, return_index=True)
    timeline = timeline_of(table, times, first_rows)

    def read(series: int) -> np.ndarray:
        in_series = series_of_row == series
        values = np.full(len(first_rows), np.nan)
        values[scenario_of_row[in_series]] = amounts[in_series]
        is_missing = np.isnan(values)
        if is_missing.any() and not skip_blank:
            scenario = is_missing.argmax()
            raise InputError(
                f"{table.where(first_rows[scenario])}: the scenario "
                f"{quoted(timeline.labels[scenario])} that starts here has no row for "
                f"{quoted(names[series])}. Give each name once for each time, or skip such hours "
                "with --skip-blank."
            )
        return values

    return Layout(
        table=table,
        timeline=timeline,
        series=[Series(name=name, read=partial(read, index)) for index, name in enumerate(names)],
        is_long=True,
        named_things=vocabulary.named_things(table.headers[name_column]),
    )


def _amount_column(table: Table, vocabulary: Vocabulary, taken: list[int]) -> int:
    """A long table's only other column, unless it is in another unit; or else that by heading."""
    others = [column for column in range(len(table.headers)) if column not in taken]
    if len(others) == 1 and not _OTHER_UNIT.search(table.keys[others[0]]):
        return others[0]
    return table.require(*vocabulary.amount_headings)


def _scenario_of_each_row(
    table: Table, times: list[int], name_column: int, series_of_row: np.ndarray
) -> np.ndarray:
    """[R] the scenario of each row of a long table, numbered in order of appearance.

    A name's second row at one time belongs to a second scenario, as when the clocks go back.
    """
    time, _ = pd.factorize(row_labels(table, times))
    # For each row, this counts the earlier rows with the same time and name.
    occurrence = pd.Series(time).groupby([time, series_of_row]).cumcount().to_numpy()
    scenario, _ = pd.factorize(time * (occurrence.max() + 1) + occurrence)

    # A repeated hour repeats every name. A repeat of only some names is a mistake.
    names_in_scenario = np.bincount(scenario)[scenario]
    names_at_time = np.bincount(time[occurrence == 0])[time]
    table.refuse(
        names_in_scenario < names_at_time,
        name_column,
        "has an earlier row at the same time, but not every name does. Remove one of the two.",
    )
    return scenario

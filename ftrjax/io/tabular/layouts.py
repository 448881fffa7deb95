"""The times and series of a table with a row for each hour, or for each hour and name."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.names import quoted
from ftrjax.io.tabular.columns import SUM, SUMMARY, Table, key
from ftrjax.io.tabular.spellings import is_number
from ftrjax.io.tabular.tables import TableSource, read_table
from ftrjax.io.tabular.timelines import Timeline

_TIME_WORD = r"date|time|hour|interval|period|day|month|year|week|minute|dst|datum|zeit"
_TIME_START = re.compile(
    r"(?:oper(?:ating)?|opr|delivery|trad(?:e|ing)|settlement|market|local|utc|start|end|repeated)?"
    rf"(?:{_TIME_WORD})|(?:he|hr|t|utc|label|scenario(?:id)?|snapshots?|step)$"
    r"|(?:stunde|heure|uhrzeit|fecha|hora)$"
)
# What may follow that in a heading. Dayton and Yearwood are places.
_TIME_REST = re.compile(
    rf"(?:{_TIME_WORD}|s|begin(?:ning)?|end(?:ing)?|start(?:ing)?|stamp|step|slot|zone|flag|type|of"
    r"|in|the|id|index|no|nr|num(?:ber)?|code|local|utc|gmt|[ecmp][psd]?t|cest|von|bis|from|to|[^\w])*"
)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_TIME_CELL = re.compile(
    rf"\d[-/.:]\w+[-/.:]\d|\d:\d\d|\d{{4}}-\d\d|\b(?:{_MONTH})[a-z]*\W.*\d{{4}}", re.IGNORECASE
)


class Vocabulary(NamedTuple):
    """The headings of one kind of table."""

    kind: str  # such as "loads"
    measure: str  # what its numbers are, such as "loads in MW"
    amounts: tuple[str, ...]  # of a long table's numbers
    totals: tuple[str, ...]  # of a series that stands for everything, and any of `amounts`
    places: Mapping[str, str | None]  # of a long table's names, and what each says they are
    is_name: Callable[[str], object]  # whether a text names a series


class Series(NamedTuple):
    """One column of a wide table, or one name's rows in a long one."""

    name: str
    read: Callable[[], np.ndarray]  # [S]; only the series in use have to be whole


class Layout(NamedTuple):
    table: Table
    timeline: Timeline
    series: list[Series]
    by: str | None  # what a long table's heading says that its names are
    is_long: bool


def read_series(
    source: TableSource, words: Vocabulary, expected: Sequence[str | None], skip_blank: bool
) -> Layout:
    """`expected` are names of series that the user has given, which are never taken for times."""
    names = [name for name in expected if name]
    table = read_table(source, words.kind, (*words.totals, *words.places, "time", "date", *names))
    keys = set(map(key, names))
    asked = {k for k, header in enumerate(table.headers) if key(header) in keys}
    times = [k for k in time_columns(table, words) if k not in asked]
    _refuse_summary_rows(table, times)
    if (place := _place_column(table, words, times)) is None:
        return Layout(table, *_wide_layout(table, words, times, asked, skip_blank), None, False)
    by = {key(name): kind for name, kind in words.places.items()}.get(key(table.headers[place]))
    return Layout(table, *_long_layout(table, words, times, place, skip_blank), by, True)


def time_columns(table: Table, words: Vocabulary) -> list[int]:
    known = set(map(key, (*words.totals, *words.places)))
    return [
        column
        for column, header in enumerate(table.headers)
        if not words.is_name(header) and key(header) not in known and _is_time(table, column)
    ]


def timeline_of(table: Table, times: list[int], rows: np.ndarray | slice = slice(None)) -> Timeline:
    """That of a table in which scenarios start at these `rows`."""
    heading, labels = key("".join(table.headers[k] for k in times)), _labels(table, times)[rows]
    return Timeline(table.name, heading, labels, table.rows[rows], np.ones(len(labels), bool))


def _amounts(table: Table, column: int, skip_blank: bool) -> np.ndarray:
    """A column of numbers, with NaN for the blanks that are to be skipped."""
    if not skip_blank:
        cause = "is blank. Fill in a number, or skip such hours with --skip-blank."
        table.refuse(table.is_blank(column), column, cause)
    return table.numbers_or_nan(column)


def _sample(table: Table, column: int) -> list[str]:
    return [str(cell) for cell in table.columns[column][:50].to_pylist() if cell not in ("", None)]


def _is_time(table: Table, column: int) -> bool:
    """Whether a column labels the scenarios: by its heading, or else by what it holds."""
    heading = key(table.headers[column])
    start = None if re.search("load|mw|demand|forecast", heading) else _TIME_START.match(heading)
    if start and _TIME_REST.fullmatch(heading, start.end()):
        return True
    return _is_words(table, column) and bool(
        start or all(map(_TIME_CELL.search, _sample(table, column)))
    )


def _is_words(table: Table, column: int) -> bool:
    cells = _sample(table, column)
    return bool(cells) and not any(map(is_number, cells))


def _place_column(table: Table, words: Vocabulary, times: list[int]) -> int | None:
    """The column that names the series of each row, if the layout is long."""
    if table.find(*words.amounts) is None and any(map(words.is_name, table.headers)):
        return None
    if (named := table.find(*words.places)) is not None:
        return named
    if table.find(*words.amounts) is None:
        return None
    times_repeat = bool(times) and 3 * len(set(_labels(table, times))) < 2 * len(table)
    for column in range(len(table.headers)):
        if column not in times and _is_words(table, column):
            names = table.codes(column, required=False)[1]
            if all(map(words.is_name, names)) or (times_repeat and len(names) > 1):
                return column
    return None


def _refuse_summary_rows(table: Table, times: list[int]) -> None:
    """A spreadsheet's last row of sums, under rows of dates, is not a scenario."""
    for column in times:
        codes, labels = table.codes(column, required=False)
        is_summary = np.array([bool(SUMMARY.fullmatch(t)) for t in labels])
        if labels[0][:1].isdigit() or _TIME_CELL.search(labels[0]):
            cause = "marks a summary, such as a total row, and not a scenario. Delete the row."
            table.refuse(is_summary[codes], column, cause)


def _labels(table: Table, times: list[int]) -> np.ndarray:
    columns = [table.text(column, required=False) for column in times]
    if len(columns) == 1:
        return columns[0]
    joined = [" ".join(filter(None, parts)) for parts in zip(*columns, strict=True)]
    return np.array(joined or [""] * len(table), object)


def _refuse_turned(table: Table, words: Vocabulary) -> None:
    """With a row for each bus, the hours 1, 2, 3 in the header would pass for buses."""
    cells = _sample(table, 0) if len(table.headers) > 1 else []
    if not cells or len(set(cells)) < len(cells) or not all(map(words.is_name, cells)):
        return
    is_headed = any(
        kind and key(name) == key(table.headers[0]) for name, kind in words.places.items()
    )
    if is_headed or re.search("(?i)bus|node|area", cells[0]):
        place = next(iter(words.places))
        raise InputError(
            f"{table.name}: it has a row for each {place}, and its columns seem to be scenarios. "
            f"Transpose it, or use the long layout: time, {place}, {words.amounts[0]}."
        )


def _wide_layout(
    table: Table, words: Vocabulary, times: list[int], asked: set[int], skip_blank: bool
) -> tuple[Timeline, list[Series]]:
    _refuse_turned(table, words)
    series = []
    for column, name in enumerate(table.headers):
        if column in times:
            continue
        is_series = column in asked or words.is_name(name) or key(name) in map(key, words.totals)
        if is_series or any(map(is_number, _sample(table, column))):
            series.append(Series(name, partial(_amounts, table, column, skip_blank)))
        elif column == 0:
            times = [column, *times]
        else:
            warn(f"{table.name}: column {quoted(name)} holds no numbers and is left out.")
    labels = _labels(table, times)
    if SUM.fullmatch(labels[-1]) or (len(labels) > 2 and not labels[-1] and all(labels[:-1])):
        warn(f"{table.where(-1)}: this may be a total row, but is taken as one more scenario.")
    return timeline_of(table, times), series


def _long_layout(
    table: Table, words: Vocabulary, times: list[int], place: int, skip_blank: bool
) -> tuple[Timeline, list[Series]]:
    """A name's second row at one time belongs to a second scenario, as when clocks go back."""
    others = [k for k in range(len(table.headers)) if k not in (*times, place)]
    is_sole = len(others) == 1 and not re.search("[kg]w|pu", key(table.headers[others[0]]))
    amount = others[0] if is_sole else table.require(*words.amounts)
    amounts, heading = _amounts(table, amount, skip_blank), table.headers[amount]
    if key(heading) not in map(key, words.totals) and not re.search("(?i)load|demand|mw", heading):
        warn(f"{table.name}: column {quoted(heading)} is taken as {words.measure}.")
    codes, names = table.codes(place)
    labels = _labels(table, times)
    time = pd.factorize(labels)[0]
    repeat = pd.Series(time).groupby([time, codes]).cumcount().to_numpy()
    scenario = pd.factorize(time * (repeat.max() + 1) + repeat)[0]
    first_rows = np.unique(scenario, return_index=True)[1]
    table.refuse(
        np.bincount(scenario)[scenario] < np.bincount(time[repeat == 0])[time],
        place,
        "has an earlier row at the same time, but not every name does. Remove one of the two.",
    )

    def read(code: int) -> np.ndarray:
        values, own = np.full(len(first_rows), np.nan), codes == code
        values[scenario[own]] = amounts[own]
        if np.isnan(values).any() and not skip_blank:
            row = first_rows[np.isnan(values).argmax()]
            raise InputError(
                f"{table.where(row)}: the scenario {quoted(labels[row])} that starts here has no "
                f"row for {quoted(names[code])}. Give each name once for each time, or skip "
                "such hours with --skip-blank."
            )
        return values

    return timeline_of(table, times, first_rows), [
        Series(name, partial(read, k)) for k, name in enumerate(names)
    ]

"""Which columns of a table label its scenarios with dates, times or counts."""

import re

import numpy as np

from ftrjax.io.tabular.columns import SUMMARY, Table, key
from ftrjax.io.tabular.spellings import is_number
from ftrjax.io.tabular.timelines import Timeline

_SAMPLE_ROWS = 50  # A column's content is judged by this many of its first cells.

# Headings are matched in the form of their `key`, which has no capitals and no spaces.
_TIME_WORD = r"date|time|hour|interval|period|day|month|year|week|minute|dst|datum|zeit"
_QUALIFIER = (
    r"oper(?:ating)?|opr|delivery|trad(?:e|ing)|settlement|market|local|utc|start|end|repeated"
)
_WHOLE_HEADING = (
    r"he|hr|t|utc|label|scenario(?:id)?|snapshots?|step|stunde|heure|uhrzeit|fecha|hora"
)
_TIME_HEADING_START = re.compile(rf"(?:{_QUALIFIER})?(?:{_TIME_WORD})|(?:{_WHOLE_HEADING})$")
# What may follow that start. Any word will not do, since Dayton and Yearwood are places.
_TIME_HEADING_REST = re.compile(
    rf"(?:{_TIME_WORD}|s|begin(?:ning)?|end(?:ing)?|start(?:ing)?|stamp|step|slot|zone|flag|type|of"
    r"|in|the|id|index|no|nr|num(?:ber)?|code|local|utc|gmt|[ecmp][psd]?t|cest|von|bis|from|to"
    r"|[^\w])*"
)
# With one of these words, a heading such as "Hourly load" names an amount.
_AMOUNT_WORD = re.compile("load|mw|demand|forecast")

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_TIME_CELL = re.compile(
    rf"""
    \d[-/.:]\w+[-/.:]\d                 # 2024-07-01, 1/7/24 or 01-Jul-24
    | \d:\d\d                           # 13:00
    | \d{{4}}-\d\d                      # 2024-07
    | \b(?:{_MONTH})[a-z]*\W.*\d{{4}}   # July 1, 2024
    """,
    re.IGNORECASE | re.VERBOSE,
)


def sample(table: Table, column: int) -> list[str]:
    """Those of a column's first cells that are not empty."""
    cells = table.columns[column][:_SAMPLE_ROWS].to_pylist()
    return [str(cell) for cell in cells if cell not in ("", None)]


def holds_words(table: Table, column: int) -> bool:
    """Whether a column starts with texts, of which none is a number."""
    cells = sample(table, column)
    return bool(cells) and not any(map(is_number, cells))


def is_time_column(table: Table, column: int) -> bool:
    """Whether a column labels the scenarios, by its heading or else by what it holds."""
    heading = key(table.headers[column])
    start = None if _AMOUNT_WORD.search(heading) else _TIME_HEADING_START.match(heading)
    if start and _TIME_HEADING_REST.fullmatch(heading, start.end()):
        return True
    if not holds_words(table, column):
        return False
    # A column of words is no series, so the start of a time's heading is enough.
    return start is not None or all(map(_TIME_CELL.search, sample(table, column)))


def row_labels(table: Table, times: list[int]) -> np.ndarray:
    """Each row's cells in the columns `times`, joined by spaces; empty texts if there are none."""
    if not times:
        return np.full(len(table), "", object)
    columns = [table.text(column, required=False) for column in times]
    if len(columns) == 1:
        return columns[0]
    labels = [" ".join(filter(None, cells)) for cells in zip(*columns, strict=True)]
    return np.array(labels, object)


def timeline_of(table: Table, times: list[int], first_rows: np.ndarray | None = None) -> Timeline:
    """The timeline of a table whose scenarios start at `first_rows`, or else at every row."""
    heading = key("".join(table.headers[column] for column in times))
    if first_rows is None:
        first_rows = np.arange(len(table))
    return Timeline(
        name=table.name,
        heading=heading,
        labels=row_labels(table, times)[first_rows],
        rows=table.rows[first_rows],
        is_complete=np.ones(len(first_rows), bool),
        columns={table.headers[k]: table.text(k, required=False)[first_rows] for k in times},
    )


def refuse_summary_rows(table: Table, times: list[int]) -> None:
    """Refuse a row such as a spreadsheet's totals, where it stands among rows of dates."""
    for column in times:
        codes, labels = table.codes(column, required=False)
        first = labels[0]
        if first[:1].isdigit() or _TIME_CELL.search(first):
            is_summary = np.array([bool(SUMMARY.fullmatch(label)) for label in labels])
            cause = "marks a summary, such as a total row, and not a scenario. Delete the row."
            table.refuse(is_summary[codes], column, cause)

"""When the rows of a table of scenarios are, by the readers of prices' stamps.

Shapes: S scenarios.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ftrjax.errors import InputError
from ftrjax.io.names import listing, quoted
from ftrjax.io.operators.record import Operator
from ftrjax.io.prices.columns import price_headings
from ftrjax.io.prices.hours import local_hours, utc_hours
from ftrjax.io.prices.stamps import Stamps, read_stamps
from ftrjax.io.prices.time_columns import Edge, is_time_heading
from ftrjax.io.tabular.columns import Table, key
from ftrjax.io.tabular.dates import read_date
from ftrjax.io.tabular.headings import ColumnOptions
from ftrjax.io.tabular.timelines import Timeline

_DATE_PARTS = ("year", "month", "day")
_HOUR_NUMBERS = ("period", "interval", "step", "stunde", "heure", "hora")
_ANY_DAY = "2001-01-15"  # on which no clock changes


def has_dates(timeline: Timeline | None) -> bool:
    if timeline is None:
        return False
    first_cells = [cells[0] for cells in _with_one_date(timeline).values()]
    return any(read_date(cell) or read_date(cell, day_first=True) for cell in first_cells)


def local_clock(timeline: Timeline, operator: Operator) -> np.ndarray:
    """[S] what the market's clock shows when each complete scenario begins.

    Times that name no zone are taken as they stand, since simulated years often ignore the clock
    changes. An `InputError` says why times cannot be read.
    """
    table = ColumnOptions().name_columns(_times_table(timeline), price_headings(is_wide=True))
    stamps, stamp = read_stamps(table)
    if stamps.columns.edge is None:
        stamps = replace(stamps, columns=stamps.columns._replace(edge=_likely_edge(stamps)))
    (local,) = local_hours([stamps])
    if any(stamps.zones):
        clock = operator.clock_at(utc_hours(local, stamp, np.zeros_like(stamp), operator))
    else:
        clock = local.begins[stamp].astype("datetime64[h]")
    return clock[timeline.is_complete]


def hours_of_day(timeline: Timeline, operator: Operator) -> np.ndarray:
    """[S] the hour from 0 to 23 at which each row of one day begins. Bare rows are in order."""
    columns = timeline.columns or {"time": timeline.labels}
    if not timeline.labels.any():
        return np.arange(len(timeline.labels))
    if not any(is_time_heading(name) or key(name) in _HOUR_NUMBERS for name in columns):
        raise InputError(
            f"{timeline.name}: its 24 rows go by {listing(map(quoted, columns))}, which may not be"
            " the hours of a day. If they are, name that column `hour_ending` or `hour_beginning`."
        )
    any_day = np.full(len(timeline.labels), _ANY_DAY, object)
    dated = timeline._replace(columns={"date": any_day, **columns})
    return local_clock(dated, operator).astype(np.int64) % 24


def _likely_edge(stamps: Stamps) -> Edge:
    """Hours that are numbered from 1 go by their end, and other times by their beginning."""
    is_numbered = stamps.columns.date != stamps.columns.clock
    counts_from_one = is_numbered and stamps.hour.min() > 0
    runs_to_midnight = stamps.hour[0] == 1 and stamps.hour[-1] == 0
    return "ending" if counts_from_one or runs_to_midnight or 24 in stamps.hour else "beginning"


def _with_one_date(timeline: Timeline) -> dict[str, np.ndarray]:
    """The columns of times, with those for the year, the month and the day joined."""
    columns = dict(timeline.columns or {"time": timeline.labels})
    heading_of = {key(heading): heading for heading in columns}
    if all(part in heading_of for part in _DATE_PARTS):
        year, month, day = (columns.pop(heading_of[part]) for part in _DATE_PARTS)
        dates = ["-".join(parts) for parts in zip(year, month, day, strict=True)]
        columns.setdefault("date", np.array(dates, object))
    return columns


def _times_table(timeline: Timeline) -> Table:
    """The columns of times, under headings that the readers of stamps know."""
    columns = _with_one_date(timeline)
    headers = []
    for heading, cells in columns.items():
        if is_time_heading(heading):
            headers.append(heading)
        elif key(heading) in _HOUR_NUMBERS and cells[0].isdecimal():
            headers.append("hour")
        elif read_date(cells[0]) or read_date(cells[0], day_first=True):
            headers.append("time")
        else:
            headers.append(heading)
    # A spreadsheet may write midnight as a bare date, so the first label alone does not tell.
    are_bare_dates = all(":" not in label and len(label) <= 10 for label in timeline.labels)
    if len(columns) == 1 and are_bare_dates:
        raise InputError(f"{timeline.name}: its dates have no hours. Add a column `hour_ending`.")
    return Table(
        name=timeline.name,
        headers=headers,
        columns=[pa.array(cells, pa.large_string()) for cells in columns.values()],
        rows=timeline.rows,
        sha256="",
    )

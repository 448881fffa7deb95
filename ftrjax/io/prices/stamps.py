"""The hour that each row of a price table is for, however the table stamps it. Shapes: n rows."""

import re
import warnings
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.books.calendars import TIME_ZONES, hour_numbers, read_dates
from ftrjax.io.names import listing, quoted
from ftrjax.io.tabular.columns import Table, key

HEADINGS = ("date", "delivery_date", "hour_ending", "datetime_beginning_ept", "DSTFlag", "time")

_ZONE = r"(?:\(?(?:utc|gmt|[ec][psd]t|local)\)?)?"
_EDGE = r"(?:beginning|begin|starting|start|ending|end)"
_TIME = re.compile(
    rf"{_ZONE}(?:{_EDGE}?(?:(?:delivery|operating|oper|opr|market|trade|trading)?"
    rf"(?:date|day|dt|hour|hr)|datetime|timestamp|time|interval(?=[^(]))(?:{_EDGE}(?:time)?)?|h[eb])"
    rf"{_ZONE}"
)
_FLAGS = ("DSTFlag", "repeated_hour_flag", "repeated_hour")
_YES = {"y", "yes", "true", "1"}
_CLOCK = re.compile(
    r"(?:h[eb] ?)?(\d\d?)(?:\.0+)?(?::(\d\d)(?::(\d\d)(?:\.0+)?)?)? ?([ap]m)?"
    r" ?(x|\*|dst)? ?(z|utc|[ec][sd]t|[-+]\d\d(?::?00)?)?"
)
_DATE_AND_CLOCK = re.compile(r"(.{6,}?)[ t]+((?:h[eb] ?)?\d\d?(?::.*|[x*])?)")
_OFFSETS = {"z": 0, "utc": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_HOUR = np.timedelta64(1, "h")


class _Clock(NamedTuple):
    hour: float  # 0 to 24; NaN if it cannot be read
    is_repeat: bool = False  # marked as the second of two alike, when clocks go back
    offset: float = np.nan  # hours ahead of UTC, if it says


def time_columns(table: Table) -> list[int]:
    """All that hold a date, a time or the flag of a repeated hour."""
    flags = set(map(key, _FLAGS))
    keys = map(key, table.headers)
    return [k for k, name in enumerate(keys) if _TIME.fullmatch(name) or name in flags]


def read_hours(table: Table, series: np.ndarray, market: str) -> np.ndarray:
    """[n] hours since 1970 UTC. Rows of one `series` [n] may hold a repeated hour in its order."""
    date_column, clock_column = _chosen_columns(table)
    heading = key(table.headers[clock_column])
    codes, texts = table.codes(clock_column)
    if date_column == clock_column:
        parts = [_DATE_AND_CLOCK.fullmatch(text.lower()) for text in texts]
        day = _days(table, date_column, codes, [part[1] if part else "" for part in parts])
        texts = [part[2] if part else "" for part in parts]
    else:
        day = _days(table, date_column, *table.codes(date_column))
    hour, is_repeat, offset = np.array([_clock(text.lower()) for text in texts], float)[codes].T
    table.refuse(
        np.isnan(hour),
        clock_column,
        "is not a whole hour from 0 to 24. Day-ahead prices are hourly; write the second of two "
        "hours ending at 2 as 02X.",
    )
    stamp = day + hour.astype(int) * _HOUR
    is_ending = _is_ending(table, clock_column, stamp, hour)
    if is_ending and date_column != clock_column and (hour == 24).any():
        table.refuse(hour == 0, clock_column, "ends no hour of its day. Write 1 to 24.")
    table.refuse((hour == 24) & (not is_ending), clock_column, "begins no hour. Write 0 to 23.")
    begins = stamp - is_ending * _HOUR
    offset = np.where(np.isnan(offset) & bool(re.search("utc|gmt", heading)), 0, offset)
    if not np.isnan(offset).all():
        table.refuse(np.isnan(offset), clock_column, "has no UTC offset, as others do. Add it.")
        return begins.astype(np.int64) - offset.astype(np.int64)
    return _from_local(table, clock_column, begins, is_repeat > 0, series, market)


def _chosen_columns(table: Table) -> tuple[int, int]:
    """Those of the date and of the clock, which may be one. UTC leaves least in doubt."""
    columns = [k for k in time_columns(table) if _TIME.fullmatch(key(table.headers[k]))]
    if not columns and re.fullmatch(r"|index|Unnamed: 0", table.headers[0]):
        columns = [0]
    first = {k: str(table.columns[k][0].as_py()).lower() for k in columns}
    stamps = [k for k in columns if _DATE_AND_CLOCK.fullmatch(first[k])]
    dates = [k for k in columns if read_dates([first[k].removesuffix(".0")])]
    clocks = [k for k in columns if k not in stamps + dates]

    def doubt(column: int) -> tuple[bool, bool]:
        heading = key(table.headers[column])
        return not re.search("utc|gmt", heading), not re.search(f"{_EDGE}|^h[eb]$", heading)

    if clocks and dates and (not stamps or doubt(min(stamps, key=doubt))[0]):
        return dates[0], min(clocks, key=doubt)
    if stamps:
        return (min(stamps, key=doubt),) * 2
    raise InputError(
        f"{table.name}: no columns give each row's date and hour. Name them `date` and "
        f"`hour_ending`, or give a `datetime_beginning`. The columns are: {listing(table.headers)}."
    )


def _days(table: Table, column: int, codes: np.ndarray, texts: list[str]) -> np.ndarray:
    dates: dict[str, date] = read_dates(set(texts))
    days = np.array([dates.get(text) for text in texts], "datetime64[D]")[codes]
    table.refuse(np.isnat(days), column, "is not a date, or has no hour. Write it like the others.")
    return days


def _clock(text: str) -> _Clock:
    match = _CLOCK.fullmatch(text)
    if not match or int(match[1]) > 24 or int(match[2] or 0) or int(match[3] or 0):
        return _Clock(np.nan)
    hour, (half, repeat, zone) = int(match[1]), match.groups()[3:]
    offset = np.nan if not zone else _OFFSETS[zone] if zone in _OFFSETS else int(zone[:3])
    return _Clock(hour % 12 + 12 * (half == "pm") if half else hour, bool(repeat), offset)


def _is_ending(table: Table, column: int, stamp: np.ndarray, hour: np.ndarray) -> bool:
    """Whether the stamps end their hours. The heading says, or else where the table stops."""
    heading = key(table.headers[column])
    if re.search("begin|start|^hb$", heading):
        return False
    if re.search("end|^he$", heading) or (hour == 24).any():
        return True
    ends, name = (hour[stamp.argmin()], hour[stamp.argmax()]), quoted(table.headers[column])
    if ends not in ((0, 23), (1, 0)):
        raise InputError(
            f"{table.name}: the times in {name} may begin or end their hours. Name the column "
            "`hour_beginning` or `hour_ending`."
        )
    if ends == (1, 0):
        warn(f"{table.name}: the times in {name} run from 01:00 to 00:00, so they end their hours.")
    return ends == (1, 0)


def _from_local(
    table: Table,
    column: int,
    begins: np.ndarray,
    is_repeat: np.ndarray,
    series: np.ndarray,
    market: str,
) -> np.ndarray:
    """Clocks skip an hour each spring and repeat one each autumn."""
    index, distinct = pd.factorize(begins.astype(np.int64))
    local = pd.DatetimeIndex(distinct.astype("datetime64[h]").astype("datetime64[s]"))
    with warnings.catch_warnings(action="ignore"):
        first, second = (
            local.tz_localize(TIME_ZONES[market], np.full(len(local), is_summer), "shift_backward")
            for is_summer in (True, False)
        )
    # The hour before the gap runs from 01:00 to 03:00, and some tables call it hour ending 3.
    is_skipped = (first.tz_localize(None) != local) & np.isin(distinct - 1, distinct)
    table.refuse(
        is_skipped[index],
        column,
        f"is an hour that clocks skip on that day in {TIME_ZONES[market]}. Give the market's "
        "local time, or times with their UTC offset.",
    )
    once, again = hour_numbers(first)[index], hour_numbers(second)[index]
    is_twice = once != again
    if (flag := table.find(*_FLAGS)) is not None:
        codes, words = table.codes(flag, required=False)
        flagged = np.array([word.lower() in _YES for word in words])[codes]
        if is_twice[flagged].all():  # or else it marks all of summer time
            is_repeat = is_repeat | flagged
    if not is_repeat.any():
        rows = pd.DataFrame({"series": series[is_twice], "hour": once[is_twice]})
        is_repeat = is_twice.copy()
        is_repeat[is_twice] = rows.duplicated()
    return np.where(is_repeat, again, once)

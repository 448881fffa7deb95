"""The first and last days of rights, from the columns `StartDate` and `EndDate`."""

import re
from datetime import date, datetime, time, timedelta, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ftrjax.errors import warn
from ftrjax.io.books.periods import named_period
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.dates import depend_on_order, read_date, shows_day_first
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.io.tabular.zones import split_zone, zone_named

_TIME_OF_DAY = re.compile(
    r"(?i)[ t](?P<hour>\d\d?):(?P<minute>\d\d)(?::\d\d(?:\.\d+)?)? ?(?P<half>[ap]m)? ?(?P<zone>.*)"
)
_MIDNIGHT = time(0, 0)
_NOT_A_DATE = "is not a date. Write it like 2026-01-31."
_NOT_AN_EDGE = (
    "is not at the edge of a day in {zone}, and rights cover whole days. Write the date alone, or "
    "choose the right clock with --market."
)


class Day(NamedTuple):
    """What a cell says."""

    date: date
    # Whether it is midnight in a named zone, which as an end may close the day before
    is_midnight: bool = False
    is_midday: bool = False  # whether it has a time of day that is left out


def is_day_first(table: NamedTable) -> bool:
    """Whether the table's dates have the day first. Its notes say so, where it matters."""
    texts: set[str] = set()
    for name in ("StartDate", "EndDate", "period", "month"):
        column = table.get(name)
        if column is not None:
            _, own_texts = table.codes(column, required=False)
            texts.update(own_texts)
    day_first = shows_day_first(texts)
    if depend_on_order(texts):
        order = "day first" if day_first else "month first"
        table.notes["dates"] = f"{order}, assumed" if day_first is None else order
    return bool(day_first)


def read_days(table: NamedTable, name: str, operator: Operator, day_first: bool) -> dict[str, Day]:
    """The day of each distinct text in the column `StartDate` or `EndDate`, blanks aside."""
    if (column := table.get(name)) is None:
        return {}
    is_end = name == "EndDate"
    _, heading_zone = split_zone(table.headers[column])
    codes, texts = table.codes(column, required=False)
    days = {}
    for code, text in enumerate(texts):
        if not text:
            continue
        if typed := read_date(text, day_first):
            day = _local_day(typed, text, heading_zone, operator, is_end)
            cause = _NOT_AN_EDGE.format(zone=operator.zone)
        else:
            day = _edge_of_period(text, operator, is_end)
            cause = _NOT_A_DATE
        if day is None:
            table.refuse(codes == code, column, cause)
        else:
            days[text] = day
    midday = [code for code, text in enumerate(texts) if text and days[text].is_midday]
    if midday:
        row = int(np.argmax(codes == midday[0]))
        warn(f"{table.where(row, column)}: rights cover whole days, so the time is left out.")
    return days


def last_day(end: Day, first: date | None, where: str) -> date:
    """An end at midnight, in a named zone, may be the date itself or the instant that it begins."""
    is_months_last = (end.date + timedelta(1)).day == 1
    if not end.is_midnight or end.date == first or is_months_last:
        return end.date
    if first and first.day == 1 and end.date.day == 1:
        warn(
            f"{where}: an end at midnight on the first of a month is taken to close the one before."
        )
        return end.date - timedelta(1)
    warn(
        f"{where}: an end at midnight is taken to include the day that it begins. If it closes the "
        "day before, write that day's date."
    )
    return end.date


def _edge_of_period(text: str, operator: Operator, is_end: bool) -> Day | None:
    """`Feb 2026` starts on the 1st and ends on the 28th. `2026-02-30` is nothing."""
    if len(re.findall(r"\d+|[a-z]+", text.lower())) > 2 or re.fullmatch(r"\d{5}", text):
        return None
    period = named_period(text, operator)
    if not period.is_dated:
        return None
    first, last = period.days
    return Day(last if is_end else first)


def _local_day(
    typed: date, text: str, heading_zone: tzinfo | None, operator: Operator, is_end: bool
) -> Day | None:
    """The day on the market's clock. None for an instant in the middle of one."""
    if not (match := _TIME_OF_DAY.search(text)):
        return Day(typed)
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    clock = time(min(hour, 23), min(int(match["minute"]), 59))  # 24:00 ends its day, as 23:00 does
    zone = zone_named(match["zone"]) or heading_zone
    if zone is None:
        is_first_hours_end = clock == time(1, 0) and not is_end
        return Day(typed, is_midday=not (_is_edge(clock, is_end) or is_first_hours_end))
    # Programs write plain dates as midnight UTC too, so an edge as typed is not converted.
    moment = datetime.combine(typed, clock, zone)
    if not _is_edge(clock, is_end):
        moment = moment.astimezone(ZoneInfo(operator.zone))
    if not _is_edge(moment.time(), is_end):
        return None
    return Day(moment.date(), is_midnight=moment.time() == _MIDNIGHT)


def _is_edge(clock: time, is_end: bool) -> bool:
    return clock == _MIDNIGHT or (is_end and clock.hour == 23)

"""Which columns of a price table give each row's date and hour."""

import datetime
import re
from functools import lru_cache
from typing import Literal, NamedTuple

from ftrjax.errors import InputError
from ftrjax.io.names import listing, quoted
from ftrjax.io.tabular.columns import as_text, key
from ftrjax.io.tabular.dates import from_day_number, read_date
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.io.tabular.zones import split_zone, zone_in_titles

Edge = Literal["beginning", "ending"]

DATE_AND_CLOCK = re.compile(r"(.{6,}?)[ t]+((?:h[eb] ?)?\d\d?(?::.*|[x*])?)")

_LOCAL = r"(?:\(?(?:local|prevailing)(?:time)?\)?)?"
_EDGE = r"(?:beginning|begin|starting|start|ending|end)"
_OF_WHAT = r"(?:delivery|operating|oper|opr|market|trade|trading)?"
_TIME = re.compile(
    rf"{_LOCAL}(?:{_EDGE}?(?:{_OF_WHAT}(?:date|day|dt|hour|hr)|datetime|timestamp|time"
    rf"|interval(?=[^(]))(?:{_EDGE}(?:time)?)?|h[eb]){_LOCAL}"
)
_NAMES = ("date", "hour_beginning", "hour_ending")
_INDEX = re.compile(r"|index|Unnamed: 0")
_LOCAL_OFFSET = re.compile(r":\d\d ?(?:[-+](?!00)\d\d(?::?00)?|[ecmp][sd]t)$")


class TimeColumns(NamedTuple):
    date: int
    clock: int  # the same column, where its cells hold both
    edge: Edge | None  # which end of its hour a row's time is, if the heading says
    zone: datetime.tzinfo | None  # if a heading or a title names one
    zone_from: str  # which of the two
    others: list[int]  # further columns of times, which are not needed


class _Merit(NamedTuple):
    """How little doubt a column of times leaves. The earlier a field, the more it counts."""

    is_chosen: bool  # by the user
    has_local_offset: bool  # which tells the repeated hour apart, and the market too
    is_in_utc: bool
    names_zone: bool
    names_edge: bool

    @property
    def is_decisive(self) -> bool:
        return self.is_chosen or self.has_local_offset or self.is_in_utc


@lru_cache(maxsize=2**14)  # a wide table has a heading for each point, in each file
def is_time_heading(heading: str) -> bool:
    return bool(_TIME.fullmatch(_key_without_zone(heading)))


def choose_time_columns(table: NamedTable) -> TimeColumns:
    """Name the columns that leave least in doubt, in place of any that their headings named."""
    named = {table.named.pop(name): name for name in _NAMES if name in table.named}
    columns = [k for k in table.unused() if k in named or is_time_heading(table.headers[k])]
    if not columns and _INDEX.fullmatch(table.headers[0]):
        columns = [0]
    chosen = [k for k in columns if named.get(k) in table.chosen]
    kinds = {column: _kind(table, column) for column in columns}

    def edge_of(column: int) -> Edge | None:
        words = named.get(column, "").removeprefix("date")  # A date says nothing of its edge.
        if not words:
            words = _key_without_zone(table.headers[column])
        if re.search("begin|start|^hb$", words):
            return "beginning"
        return "ending" if re.search("end|^he$", words) else None

    def merit(column: int) -> _Merit:
        _, zone = split_zone(table.headers[column])
        return _Merit(
            is_chosen=column in chosen,
            has_local_offset=bool(_LOCAL_OFFSET.search(_first_cell(table, column))),
            is_in_utc=zone is datetime.UTC,
            names_zone=zone is not None,
            names_edge=edge_of(column) is not None,
        )

    def best_first(kind: str) -> list[int]:
        of_kind = [column for column in columns if kinds[column] == kind]
        return sorted(of_kind, key=merit, reverse=True)

    stamps = best_first("stamp")
    dates = best_first("date")
    clocks = best_first("clock")
    if clocks and not dates:  # a spreadsheet writes a date as its midnight
        dates = [k for k in stamps if _holds_midnights(table, k)]
        stamps = [k for k in stamps if k not in dates]
    is_stamp_surer = bool(stamps) and merit(stamps[0]).is_decisive
    is_pair_chosen = any(k in chosen for k in (*dates, *clocks))
    if dates and clocks and (is_pair_chosen or not is_stamp_surer):
        date, *other_dates = dates
        clock = clocks[0]
        _refuse_other_days(table, date, other_dates, chosen)
    elif stamps:
        date = clock = stamps[0]
    else:
        how = table.options.how_to_read("hour_ending", "HEADING", table.headings)
        raise InputError(
            f"{table.name}: no columns give each row's date and hour. Name them `date` and "
            f"`hour_ending`, or give a `datetime_beginning`. Under another heading, {how}, and "
            f"likewise for `date` or `hour_beginning`. The columns are: {listing(table.headers)}."
        )

    edge = edge_of(clock)
    if date != clock:
        table.named["date"] = date
    table.named[f"hour_{edge}" if edge else "time"] = clock
    _, clock_zone = split_zone(table.headers[clock])
    _, date_zone = split_zone(table.headers[date])
    zone = clock_zone or date_zone
    return TimeColumns(
        date=date,
        clock=clock,
        edge=edge,
        zone=zone or zone_in_titles(table.titles),
        zone_from="heading" if zone else "title",
        others=[column for column in columns if column not in (date, clock)],
    )


def _key_without_zone(heading: str) -> str:
    words, _ = split_zone(heading)
    return key(words)


def _first_cell(table: NamedTable, column: int) -> str:
    return as_text(table.columns[column][:1])[0].as_py().lower()


def _kind(table: NamedTable, column: int) -> Literal["stamp", "date", "clock"]:
    first = _first_cell(table, column)
    if from_day_number(first):
        has_hours = (table.numbers_or_nan(column) % 1 > 0).any()
        return "stamp" if has_hours else "date"
    if DATE_AND_CLOCK.fullmatch(first) and not re.fullmatch(r"\d+ \w+ \d\d", first):
        return "stamp"
    return "date" if read_date(first) or read_date(first, day_first=True) else "clock"


def _holds_midnights(table: NamedTable, column: int) -> bool:
    _, texts = table.codes(column, required=False)
    return all(re.search(r"(?i)[ t](0?0:00(:00)?|12:00(:00)? am)$", text) for text in texts)


def _refuse_other_days(table: NamedTable, date: int, others: list[int], chosen: list[int]) -> None:
    """A day of trading beside a day of delivery: only the user knows which is which."""
    if date in chosen:
        return
    for other in others:
        end_rows = zip(_days_in(table, date), _days_in(table, other), strict=True)
        if all(ours & theirs for ours, theirs in end_rows):
            continue
        headings = [table.headers[column] for column in (date, other)]
        ways = [table.options.how_to_read("date", each, table.headings) for each in headings]
        raise InputError(
            f"{table.name}: {' and '.join(map(quoted, headings))} hold different days. For the one "
            f"that the prices are for, {' or '.join(ways)}."
        )


def _days_in(table: NamedTable, column: int) -> list[set[datetime.date | None]]:
    """What the first and the last row's cells may mean."""
    cells = as_text(table.columns[column].take([0, len(table) - 1])).to_pylist()
    return [{read_date(cell), read_date(cell, day_first=True)} - {None} for cell in cells]

"""The times that a price table's rows carry, as they are typed.

A long table repeats each time for every point, so they are read once each. What they mean may
depend on the other tables and on the market, which `hours.py` settles. Shapes: n rows, U stamps.
"""

import re
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.io.prices.time_columns import DATE_AND_CLOCK, TimeColumns, choose_time_columns
from ftrjax.io.tabular.dates import from_day_number
from ftrjax.io.tabular.headings import NamedTable
from ftrjax.io.tabular.zones import zone_named

_CLOCK = re.compile(
    r"(?:h[eb] ?)?(?P<hour>\d\d?)(?:\.0+)?(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.0+)?)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<repeat>x|\*|dst)? ?(?P<zone>.*)"
)
_FRACTION_OF_DAY = re.compile(r"0[.,]\d*[1-9]\d*")
_YES = {"y", "yes", "true", "1"}


class _Clock(NamedTuple):
    hour: int  # 0 to 24; -1 if it cannot be read
    is_repeat: bool = False
    zone: tzinfo | None = None


_UNREADABLE = _Clock(hour=-1)


@dataclass(frozen=True, eq=False)
class Stamps:
    """A table's distinct times, in the order of their first rows."""

    table: NamedTable  # with those rows alone, for messages
    columns: TimeColumns
    dates: np.ndarray  # [U] texts
    hour: np.ndarray  # [U] 0 to 24
    is_marked: np.ndarray  # [U] as the second of two alike when clocks go back, as by `02X`
    is_flagged: np.ndarray  # [U] by a column such as `DSTFlag`
    zones: np.ndarray  # [U] tzinfo, or None for the market's own
    zone_from: str  # what named them: "times", "column", "heading" or "title"


def read_stamps(table: NamedTable) -> tuple[Stamps, np.ndarray]:
    """The table's stamps, and [n] each row's place among them."""
    columns = choose_time_columns(table)
    flag_column = table.get("repeated_hour")
    zone_column = table.get("time_zone")
    stamped = {k for k in (columns.date, columns.clock, flag_column, zone_column) if k is not None}
    index = np.zeros(len(table), np.int64)
    for column in stamped:
        codes, texts = table.codes(column, required=False)
        index, _ = pd.factorize(index * len(texts) + codes)
    # Places are numbered as they first appear, so a first row is one that raises their maximum.
    is_first = np.diff(np.maximum.accumulate(index), prepend=-1) > 0
    table = table.select(is_first)

    dates, clock_texts = _dates_and_clocks(table, columns)
    clocks = _read_clocks(clock_texts)
    hour = np.array([clock.hour for clock in clocks])
    table.refuse(
        dates == "", columns.date, "is not a date, or has no hour. Write it like the others."
    )
    table.refuse(
        hour < 0,
        columns.clock,
        "is not a whole hour from 0 to 24. Day-ahead prices are hourly, and real-time ones do not "
        "serve; write the second of two hours ending at 2 as 02X.",
    )
    is_flagged = np.zeros(len(table), bool)
    if flag_column is not None:
        flags = table.text(flag_column, required=False)
        is_flagged = np.array([flag.lower() in _YES for flag in flags])
    zones, zone_from = _zones(table, columns, clocks)
    stamps = Stamps(
        table=table,
        columns=columns,
        dates=dates,
        hour=hour,
        is_marked=np.array([clock.is_repeat for clock in clocks]),
        is_flagged=is_flagged,
        zones=zones,
        zone_from=zone_from,
    )
    return stamps, index


def _dates_and_clocks(table: NamedTable, columns: TimeColumns) -> tuple[np.ndarray, list[str]]:
    clocks = [text.lower() for text in table.text(columns.clock)]
    if columns.date != columns.clock:
        return table.text(columns.date), clocks
    parts = [_split(text) for text in clocks]
    return np.array([date for date, _ in parts], object), [clock for _, clock in parts]


def _split(stamp: str) -> tuple[str, str]:
    if moment := from_day_number(stamp):
        return f"{moment:%Y-%m-%d}", f"{moment:%H:%M}"
    match = DATE_AND_CLOCK.fullmatch(stamp)
    return (match[1], match[2]) if match else ("", "")


def _read_clocks(texts: list[str]) -> list[_Clock]:
    distinct = set(texts)
    # A spreadsheet keeps a time as its fraction of the day, with 1 for 24:00.
    are_fractions = any(map(_FRACTION_OF_DAY.fullmatch, distinct))
    clocks = {text: _from_fraction(text) if are_fractions else _clock(text) for text in distinct}
    return [clocks[text] for text in texts]


def _from_fraction(text: str) -> _Clock:
    if not re.fullmatch(r"[01](?:[.,]\d*)?", text):
        return _UNREADABLE
    fraction = float(text.replace(",", "."))
    hour, minute = divmod(round(24 * 60 * fraction), 60)
    return _Clock(hour=hour) if minute == 0 and hour <= 24 else _UNREADABLE


def _clock(text: str) -> _Clock:
    match = _CLOCK.fullmatch(text)
    if not match or int(match["minute"] or 0) or int(match["second"] or 0):
        return _UNREADABLE
    hour = int(match["hour"])
    zone = zone_named(match["zone"])
    # In `1-2`, the second hour of a range would pass for an offset.
    is_range = re.match(r"-\d", match["zone"]) and not match["minute"]
    if hour > 24 or is_range or (match["zone"] and zone is None):
        return _UNREADABLE
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    return _Clock(hour=hour, is_repeat=bool(match["repeat"]), zone=zone)


def _zones(table: NamedTable, columns: TimeColumns, clocks: list[_Clock]) -> tuple[np.ndarray, str]:
    """[U] each stamp's zone, and what named it: its own cell comes first, and a title last."""
    own = np.array([clock.zone for clock in clocks], object)
    has_own = np.array([clock.zone is not None for clock in clocks])
    if has_own.all():
        return own, "times"
    column = table.get("time_zone")
    heading_says = columns.zone is not None and columns.zone_from == "heading"
    # Beside times in UTC, a column of zones describes the local times or the place.
    if column is not None and not (heading_says and str(columns.zone) == "UTC"):
        named = np.array([zone_named(_signed(text)) for text in table.text(column)], object)
        is_unknown = np.array([zone is None for zone in named])
        table.refuse(
            is_unknown, column, "is no time zone. Write it like EST, -05:00 or US/Eastern."
        )
        return np.where(has_own, own, named), "column"
    if has_own.any() and columns.zone is None:
        table.refuse(~has_own, columns.clock, "has no UTC offset, as others do. Add it.")
    return np.where(has_own, own, np.array(columns.zone, object)), columns.zone_from


def _signed(text: str) -> str:
    return f"+{text}" if text.isdecimal() else text

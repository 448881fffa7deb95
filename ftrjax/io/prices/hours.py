"""The hour that each stamp of a price table stands for. Shapes: U stamps, n prices."""

import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ftrjax.errors import InputError, warn
from ftrjax.io.names import listing, quoted
from ftrjax.io.operators.layouts import authors_of
from ftrjax.io.operators.record import Operator
from ftrjax.io.prices.stamps import Stamps
from ftrjax.io.tabular.dates import depend_on_order, read_dates, shows_day_first
from ftrjax.rights.calendars import hour_numbers

_SAMPLED_STAMPS = 13  # of each table, which is about one a month if it holds a year


class LocalHours(NamedTuple):
    """A table's stamps on their own clocks."""

    stamps: Stamps
    begins: np.ndarray  # [U] when each hour begins, in hours since 1970 on that clock


def local_hours(tables: Sequence[Stamps]) -> list[LocalHours]:
    """The order of day and month is settled over all the tables together."""
    orders = _day_orders(tables)
    return [
        LocalHours(stamps, _beginnings(stamps, day_first))
        for stamps, day_first in zip(tables, orders, strict=True)
    ]


def shown_clocks(tables: Sequence[LocalHours]) -> list[datetime]:
    """Some of the times that name a local zone, which is evidence of the market."""
    times = []
    for stamps, begins in tables:
        evenly_spread = np.linspace(0, len(begins) - 1, _SAMPLED_STAMPS).astype(int)
        for k in np.unique(evenly_spread):
            zone = stamps.zones[k]
            time = datetime(1970, 1, 1, tzinfo=zone) + timedelta(hours=int(begins[k]))
            if zone is not None and time.utcoffset():
                times.append(time)
    return times


def keeps_clock(operator: Operator, times: Sequence[datetime]) -> bool:
    """Whether the operator's clock shows these times. `EST` is not `CDT`, though both are UTC-5."""
    for time in times:
        local = time.astimezone(ZoneInfo(operator.zone))
        names = {time.tzname() or "", local.tzname() or ""}
        are_named = all(name.isalpha() for name in names)
        names_differ = are_named and len(names) > 1
        if local.utcoffset() != time.utcoffset() or names_differ:
            return False
    return True


def utc_hours(
    local: LocalHours, stamp: np.ndarray, series: np.ndarray, operator: Operator
) -> np.ndarray:
    """[n] hours since 1970 UTC, for prices with these stamps [n].

    When clocks go back, a mark tells the repeated hour, or else the order of a `series`' prices.
    """
    stamps = local.stamps
    once = np.zeros(len(local.begins), np.int64)
    again = once.copy()
    zones = [zone or ZoneInfo(operator.zone) for zone in stamps.zones]
    for zone in dict.fromkeys(zones):
        here = np.array([each == zone for each in zones])
        once[here], again[here] = _in_utc(local, here, zone)
    _note_clock(stamps, operator)

    is_twice = once != again
    is_repeat = stamps.is_marked
    if is_twice[stamps.is_flagged].all():  # or else the flag marks all of summer time
        is_repeat = is_repeat | stamps.is_flagged
    hours = np.where(is_repeat, again, once)[stamp]
    if is_twice.any() and not is_repeat.any():
        twice = np.flatnonzero(is_twice[stamp])
        is_second = pd.DataFrame({"series": series[twice], "hour": hours[twice]}).duplicated()
        second = twice[is_second.to_numpy()]
        hours[second] = again[stamp[second]]
    return hours


def _day_orders(tables: Sequence[Stamps]) -> list[bool]:
    """Whether each table has the day first. One that does not show it follows those that do."""
    texts = [set(stamps.dates) for stamps in tables]
    shown = [shows_day_first(each) for each in texts]
    orders = []
    for stamps, own_texts, order in zip(tables, texts, shown, strict=True):
        if depend_on_order(own_texts):
            basis = ""
            if order is None:
                order, basis = _borrowed_order(stamps, tables, texts, shown)
            stamps.table.notes["dates"] = ("day first" if order else "month first") + basis
        elif order is not None:
            stamps.table.notes["dates"] = "day first" if order else "month first"
        orders.append(bool(order))
    return orders


def _borrowed_order(
    stamps: Stamps, tables: Sequence[Stamps], texts: list[set[str]], shown: list[bool | None]
) -> tuple[bool, str]:
    """The order for a table whose dates fit both, and a remark on it."""
    table = stamps.table
    alike = [k for k, other in enumerate(tables) if other.table.keys == table.keys]
    is_operators = bool(authors_of("prices", table.typed_headers))
    for among in (alike, [] if is_operators else range(len(tables))):
        witnesses = {shown[k]: tables[k].table.name for k in among if shown[k] is not None}
        if len(witnesses) > 1:
            raise InputError(
                f"{table.name}: its dates may have the day or the month first, as "
                f"{witnesses[True]} and {witnesses[False]} differ. Write them like 2026-01-31."
            )
        if witnesses:
            return True in witnesses, ""
    if is_operators:
        return False, ""
    # The first days of one month would otherwise pass for one day of several months.
    together = set().union(*(texts[k] for k in alike))
    if _is_unbroken(together, day_first=True) and not _is_unbroken(together, day_first=False):
        return True, ", since the days then follow each other"
    return False, "" if _is_unbroken(together, day_first=False) else ", assumed"


def _is_unbroken(texts: set[str], day_first: bool) -> bool:
    days = set(read_dates(texts, day_first).values())
    if len(days) < 2:
        return False
    span = max(days) - min(days)
    return span.days == len(days) - 1


def _beginnings(stamps: Stamps, day_first: bool) -> np.ndarray:
    """[U] when each hour begins, in hours since 1970 on the table's own clock."""
    table = stamps.table
    columns = stamps.columns
    dates = read_dates(set(stamps.dates), day_first)
    days = np.array([dates.get(text) for text in stamps.dates], "datetime64[D]")
    table.refuse(np.isnat(days), columns.date, "is not a date. Write it like the others.")
    midnight = 24 * days.astype(np.int64)
    edge = columns.edge or _edge_shown(stamps, midnight + stamps.hour)
    table.notes["times"] = f"{edge} of the hour"
    if edge == "beginning":
        table.refuse(stamps.hour == 24, columns.clock, "begins no hour. Write 0 to 23.")
        return midnight + stamps.hour
    return midnight + _hours_ending(stamps, midnight) - 1


def _edge_shown(stamps: Stamps, times: np.ndarray) -> str:
    """Where the heading does not say: by a 24, or by the table's first and last hours."""
    table = stamps.table
    hour = stamps.hour
    heading = table.headers[stamps.columns.clock]
    if (hour == 24).any():
        return "ending"
    first_and_last = hour[times.argmin()], hour[times.argmax()]
    if (hour[0], hour[-1]) == (1, 0):  # the last hour may be 00:00 of the same date
        first_and_last = (1, 0)
    if first_and_last == (0, 23):
        return "beginning"
    if first_and_last == (1, 0):
        warn(
            f"{table.name}: the times in {quoted(heading)} run from 01:00 to 00:00, so they "
            "end their hours."
        )
        return "ending"
    if_beginning = table.options.how_to_read("hour_beginning", heading, table.headings)
    if_ending = table.options.how_to_read("hour_ending", heading, table.headings)
    raise InputError(
        f"{table.name}: the times in {quoted(heading)} may begin or end their hours. If they begin "
        f"them, {if_beginning}. If they end them, {if_ending}."
    )


def _hours_ending(stamps: Stamps, midnight: np.ndarray) -> np.ndarray:
    """[U] 0 to 24. A day's last hour may be typed as 00:00 of that day, or of the next."""
    table = stamps.table
    columns = stamps.columns
    hour = stamps.hour
    is_zero = hour == 0
    has_own_column = columns.date != columns.clock
    if has_own_column and (hour == 24).any():
        table.refuse(is_zero, columns.clock, "ends no hour of its day. Write 1 to 24.")
    if not is_zero.any():
        return hour

    # In rows that are in order, 00:00 stands next to the hour before it or the hour after it.
    times = midnight + hour
    previous = np.r_[times[0], times[:-1]]
    following = np.r_[times[1:], times[-1]]
    hours_to_neighbours = (np.stack([previous, following]) - times)[:, is_zero]
    fits_as_typed = np.isin(hours_to_neighbours, (-1, 1)).any()
    fits_as_24 = np.isin(hours_to_neighbours, (23, 25)).any()
    if fits_as_24 and not fits_as_typed:
        table.notes["times"] += ", with 00:00 for 24:00 of the same date"
        return np.where(is_zero, 24, hour)
    # Days that each run from 0 to 23 may have been sorted, or may not end their hours at all.
    are_whole_days = set(midnight[is_zero]) == set(midnight[hour == 23])
    if has_own_column and are_whole_days:
        table.refuse(
            is_zero,
            columns.clock,
            "may end its own date or the day before. Write each day's hours as 1 to 24.",
        )
    return hour


def _in_utc(local: LocalHours, here: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second time that the zone's clocks show the stamps `here` [U]."""
    begins = local.begins[here]
    if isinstance(zone, timezone):
        hours = begins - zone.utcoffset(None) // timedelta(hours=1)
        return hours, hours
    times = pd.DatetimeIndex(begins.astype("datetime64[h]").astype("datetime64[s]"))
    with warnings.catch_warnings(action="ignore"):
        is_summer = np.ones(len(times), bool)
        first = times.tz_localize(str(zone), ambiguous=is_summer, nonexistent="shift_backward")
        second = times.tz_localize(str(zone), ambiguous=~is_summer, nonexistent="shift_backward")
    # The hour before the gap runs from 01:00 to 03:00, and some tables call it hour ending 3.
    is_skipped = here.copy()
    is_skipped[here] = (first.tz_localize(None) != times) & np.isin(begins - 1, begins)
    local.stamps.table.refuse(
        is_skipped,
        local.stamps.columns.clock,
        f"is an hour that clocks skip on that day in {zone}. Give the market's local time, or "
        "name the zone in the heading, as in `hour_ending_est`.",
    )
    return hour_numbers(first), hour_numbers(second)


def _note_clock(stamps: Stamps, operator: Operator) -> None:
    zones = [str(zone) for zone in dict.fromkeys(stamps.zones) if zone is not None]
    if not zones:
        clock = f"{operator.title}'s own, {clock_name(operator)}"
    elif stamps.zone_from == "times":
        clock = "as each time's offset says"
    elif stamps.zone_from == "column":
        clock = "as each row's time zone says"
    else:
        clock = f"{listing(zones)}, as the {stamps.zone_from} says"
    stamps.table.notes["clock"] = clock


def clock_name(operator: Operator) -> str:
    """`Etc/GMT+5` would mislead, since it is five hours behind."""
    if not operator.zone.startswith("Etc/"):
        return operator.zone
    return f"UTC{datetime.now(UTC).astimezone(ZoneInfo(operator.zone)).tzname()} all year"

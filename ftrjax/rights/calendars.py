"""A market's calendar: which hours each time-of-use class covers, day by day.

A *slot* is an hour of the day on one of two kinds of day, working days and the others. So there
are 48, and a class is a set of them. Shapes: H hours.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

SLOT_COUNT = 48
Slots = np.ndarray  # [48] bool: the hours ending 1 to 24 of working days, then of the other days

_ALL_HOURS = re.compile(r"|24(?:h|hrs?|hours?)?|7x24|24[x/]7|atc|rtc|flat|base(?:load)?|all")
_SYNONYMS = {"onpeak": "peak", "on": "peak", "off": "offpeak"}
_MONDAY = 0
_THURSDAY = 3
_SUNDAY = 6


def slots(working_days: Iterable[int], other_days: Iterable[int]) -> Slots:
    """The slots of these hours ending."""
    endings = np.arange(1, 25)
    return np.r_[np.isin(endings, list(working_days)), np.isin(endings, list(other_days))]


def name_key(name: str) -> str:
    """A name without its letter case, spaces and hyphens."""
    return re.sub(r"[\s_\-\u200b]+", "", name.casefold())


def class_key(name: str) -> str:
    """What the names of one class have in common: `On-Peak`, `Peak` and `ON` are alike.

    It is empty for a name of all hours, such as `24H`.
    """
    key = name_key(name)
    if _ALL_HOURS.fullmatch(key):
        return ""
    return _SYNONYMS.get(key, key)


class Hours(NamedTuple):
    """Every hour of some days of a market, in order."""

    number: np.ndarray  # [H] of its beginning, in hours since 1970 UTC
    day: np.ndarray  # [H] its local date
    slot: np.ndarray  # [H] its place among the slots


class LocalTimes(NamedTuple):
    """When some hours are, on a market's calendar."""

    day: np.ndarray  # [H] dates
    slot: np.ndarray  # [H] places among the calendar's slots

    def take(self, chosen: np.ndarray) -> "LocalTimes":
        return LocalTimes(day=self.day[chosen], slot=self.slot[chosen])


@dataclass(frozen=True, eq=False, kw_only=True)
class Calendar:
    zone: str  # the clock of its classes, and of stamps that name no zone
    classes: Mapping[str, Slots]
    working_week: int = 5  # days from Monday, less the NERC holidays
    planning_month: int = 1  # in which its planning year starts
    seasons: tuple[str, ...] = ()  # the names of the planning year's four quarters

    def has_class(self, name: str) -> bool:
        return class_key(name) in ("", *map(class_key, self.classes))

    def slots_of(self, name: str) -> Slots:
        """The slots that a class covers. One that the market lacks covers none."""
        if not class_key(name):
            return np.ones(SLOT_COUNT, bool)
        by_key = {class_key(each): own for each, own in self.classes.items()}
        return by_key.get(class_key(name), np.zeros(SLOT_COUNT, bool))

    def hours(self, first: date, last: date) -> Hours:
        """The hours of the days from `first` to `last`, both included."""
        begins = pd.date_range(first, last + timedelta(1), freq="h", tz=self.zone, inclusive="left")
        clock = begins.tz_localize(None).to_numpy("datetime64[h]")
        times = self.local_times(clock)
        return Hours(number=hour_numbers(begins), day=times.day, slot=times.slot)

    def local_times(self, clock: np.ndarray) -> LocalTimes:
        """The days and slots of the hours that begin when the local clock shows these times."""
        day = clock.astype("datetime64[D]")
        years = np.unique(day.astype("datetime64[Y]")).tolist()
        holidays = [holiday for year in years for holiday in _nerc_holidays(year.year)]
        week = [weekday < self.working_week for weekday in range(7)]
        is_working_day = np.is_busday(day, weekmask=week, holidays=holidays)
        hour = (clock - day).astype("timedelta64[h]").astype(int)
        return LocalTimes(day=day, slot=24 * ~is_working_day + hour)

    def clock_at(self, hours: np.ndarray) -> np.ndarray:
        """What the local clock shows at the start of these hours since 1970 UTC."""
        times = pd.to_datetime(hours, unit="h", utc=True).tz_convert(self.zone)
        return times.tz_localize(None).to_numpy("datetime64[h]")

    def disjoint_classes(self) -> tuple[str, ...]:
        """The first of its classes that share no hour."""
        chosen = []
        is_taken = np.zeros(SLOT_COUNT, bool)
        for name, own in self.classes.items():
            if not (own & is_taken).any():
                chosen.append(name)
                is_taken |= own
        return tuple(chosen)

    def slot_counts(self, first: date, last: date) -> np.ndarray:
        """[days, 48] how often each slot occurs on each day. Clock changes give a 0 and a 2."""
        hours = self.hours(first, last)
        day = (hours.day - hours.day[0]).astype(int)
        counts = np.zeros((day[-1] + 1, SLOT_COUNT))
        np.add.at(counts, (day, hours.slot), 1)
        return counts


def hour_numbers(times: pd.DatetimeIndex) -> np.ndarray:
    """Whole hours since 1970 UTC, of times that have a zone."""
    return times.tz_convert(None).to_numpy("datetime64[h]").astype(np.int64)


def _nerc_holidays(year: int) -> list[date]:
    """One that falls on a Sunday is kept on the Monday; one on a Saturday stays there."""

    def first_on_or_after(weekday: int, month: int, day: int) -> date:
        start = date(year, month, day)
        return start + timedelta((weekday - start.weekday()) % 7)

    fixed = [date(year, 1, 1), date(year, 7, 4), date(year, 12, 25)]
    kept = [day + timedelta(1) if day.weekday() == _SUNDAY else day for day in fixed]
    memorial_day = first_on_or_after(_MONDAY, 5, 25)
    labor_day = first_on_or_after(_MONDAY, 9, 1)
    thanksgiving = first_on_or_after(_THURSDAY, 11, 22)
    return [*kept, memorial_day, labor_day, thanksgiving]

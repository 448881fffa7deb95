"""An operator's hours: which of them a time-of-use class covers, day by day."""

import re
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.io.operators.declared import OPERATORS
from ftrjax.io.operators.record import Operator, Slots
from ftrjax.io.tabular.columns import key

_ALL_HOURS = re.compile(r"|24(?:h|hrs?|hours?)?|7x24|24[x/]7|atc|rtc|flat|base(?:load)?|all")
_SYNONYMS = {"onpeak": "peak", "on": "peak", "off": "offpeak"}
_MONDAY, _THURSDAY, _SUNDAY = 0, 3, 6


def class_key(name: str) -> str:
    """What the names of one class have in common: `On-Peak`, `Peak` and `ON` are alike."""
    if _ALL_HOURS.fullmatch(key(name)):
        return ""
    return _SYNONYMS.get(key(name), key(name))


def class_slots(name: str, operator: Operator) -> Slots | None:
    """The hours of a class, or None if the operator has no such class."""
    if not class_key(name):
        return np.ones((2, 24), bool)
    known = {class_key(each): slots for each, slots in operator.classes.items()}
    return known.get(class_key(name))


def is_class(name: str) -> bool:
    return any(class_slots(name, operator) is not None for operator in OPERATORS)


class Hours(NamedTuple):
    """Every hour of some days of a market, in order."""

    number: np.ndarray  # [H] of its beginning, in hours since 1970 UTC
    day: np.ndarray  # [H] its local date
    slot: np.ndarray  # [H] its place among the flattened slots


def market_hours(first: date, last: date, operator: Operator) -> Hours:
    begins = pd.date_range(first, last + timedelta(1), freq="h", tz=operator.zone, inclusive="left")
    days = begins.tz_localize(None).normalize()
    holidays = [day for year in range(first.year, last.year + 1) for day in _nerc_holidays(year)]
    is_day_off = (days.day_of_week >= operator.working_week) | days.isin(pd.DatetimeIndex(holidays))
    slot = 24 * is_day_off + begins.hour.to_numpy()
    return Hours(hour_numbers(begins), days.to_numpy("datetime64[D]"), slot)


def hour_numbers(times: pd.DatetimeIndex) -> np.ndarray:
    """Whole hours since 1970 UTC, of times that have a zone."""
    return times.tz_convert(None).to_numpy("datetime64[h]").astype(np.int64)


def slot_hours(days: pd.DatetimeIndex, operator: Operator) -> np.ndarray:
    """[days, 2, 24] how often each slot occurs on each of some consecutive days."""
    hours = market_hours(days[0].date(), days[-1].date(), operator)
    place = 48 * (hours.day - hours.day[0]).astype(int) + hours.slot
    return np.bincount(place, minlength=48 * len(days)).reshape(-1, 2, 24).astype(float)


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

"""The markets' calendars: their time-of-use classes, their holidays and the names of periods.

A class is a set of slots [2, 24]: the hours ending 1 to 24 of working days, then of other days.
"""

import calendar
import re
from collections.abc import Collection, Iterable
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.errors import InputError
from ftrjax.io.names import quoted, suggestion
from ftrjax.io.tabular.columns import key


def _slots(working: Iterable[int], other: Iterable[int]) -> np.ndarray:
    return np.array([np.isin(np.arange(1, 25), list(hours)) for hours in (working, other)])


_EARLY, _LATE = range(7, 23), range(8, 24)
_TWO_CLASSES = {"OnPeak": _slots(_LATE, ()), "OffPeak": ~_slots(_LATE, ())}
CLASSES = {
    "pjm": _TWO_CLASSES | {"WkndOnPeak": _slots((), _LATE), "DailyOffPeak": ~_slots(_LATE, _LATE)},
    "isone": _TWO_CLASSES,
    "ercot": {
        "PeakWD": _slots(_EARLY, ()),
        "PeakWE": _slots((), _EARLY),
        "Off-peak": ~_slots(_EARLY, _EARLY),
    },
    "miso": {"Peak": _slots(_EARLY, ()), "Off-peak": ~_slots(_EARLY, ())},
}
TIME_ZONES = dict.fromkeys(("pjm", "isone"), "America/New_York")
TIME_ZONES |= {"ercot": "America/Chicago", "miso": "Etc/GMT+5"}  # MISO keeps standard time
_ALL_HOURS = re.compile(r"|24(?:h|hrs?|hours?)?|7x24|24[x/]7|atc|rtc|flat|base(?:load)?|all")
_OWN_HEADINGS = {"timeofuse": "ercot", "classtype": "pjm", "periodtype": "pjm"}
_OWN_HEADINGS |= {"accountholder": "ercot", "marketparticipant": "miso"}
_OWN_HEADINGS |= {"awardftrmw": "isone"}

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in map(str.lower, calendar.month_name[1:]))
# The planning years of PJM and MISO begin in June.
_QUARTERS = {"pjm": ("q1", "q2", "q3", "q4"), "miso": ("summer", "fall", "winter", "spring")}
_YEARS = range(1990, 2101)


class Period(NamedTuple):
    """Dates, or months of any year, or a bare name. Without even a name it is all time."""

    name: str = ""
    first: date | None = None
    last: date | None = None  # included; without it, `first` stands for the rest of its month
    months: tuple[int, ...] = ()

    @property
    def is_understood(self) -> bool:
        return bool(self.first or self.months or not self.name)

    def lies_within(self, other: "Period") -> bool:
        if not (self.first and self.last and other.first and other.last):
            return False
        return other.first <= self.first and self.last <= other.last


def check_market(market: str | None) -> str | None:
    if market is not None and key(market) not in CLASSES:
        raise InputError(f"--market {quoted(market)} is unknown. {suggestion(market, CLASSES)}")
    return market and key(market)


def likely_markets(classes: Collection[str], headings: Collection[str]) -> list[str]:
    """The markets that these classes fit best, narrowed by the headings of the operators' files."""
    named = {
        market: len(set(map(key, classes)) & set(map(key, own))) for market, own in CLASSES.items()
    }
    best = [market for market in CLASSES if named[market] == max(named.values())]
    hinted = {_OWN_HEADINGS.get(key(heading)) for heading in headings}
    return [market for market in best if market in hinted] or best


def class_slots(name: str, market: str) -> np.ndarray | None:
    """[2, 24] the hours of a class, or None if the market has no such class."""
    if _ALL_HOURS.fullmatch(key(name)):
        return np.ones((2, 24), bool)
    known = {key(each).removeprefix("on"): slots for each, slots in CLASSES[market].items()}
    return known.get(key(name).removeprefix("on"))


class Hours(NamedTuple):
    """Every hour of some days of a market, in order."""

    number: np.ndarray  # [H] of its beginning, in hours since 1970 UTC
    day: np.ndarray  # [H] its local date
    slot: np.ndarray  # [H] its place among the flattened slots


def market_hours(first: date, last: date, market: str) -> Hours:
    zone = TIME_ZONES[market]
    begins = pd.date_range(first, last + timedelta(1), freq="h", tz=zone, inclusive="left")
    days = begins.tz_localize(None).normalize()
    holidays = [day for year in range(first.year, last.year + 1) for day in _nerc_holidays(year)]
    is_other = (days.day_of_week > 4) | days.isin(pd.DatetimeIndex(holidays))
    slot = 24 * is_other + begins.hour.to_numpy()
    return Hours(hour_numbers(begins), days.to_numpy("datetime64[D]"), slot)


def hour_numbers(times: pd.DatetimeIndex) -> np.ndarray:
    """Whole hours since 1970 UTC, of times that have a zone."""
    return times.tz_convert(None).to_numpy("datetime64[h]").astype(np.int64)


def slot_hours(days: pd.DatetimeIndex, market: str) -> np.ndarray:
    """[days, 2, 24] how often each slot occurs on each of some consecutive days."""
    _, day, slot = market_hours(days[0].date(), days[-1].date(), market)
    place = 48 * (day - day[0]).astype(int) + slot
    return np.bincount(place, minlength=48 * len(days)).reshape(-1, 2, 24).astype(float)


def _nerc_holidays(year: int) -> list[date]:
    """One that falls on a Sunday is kept on the Monday; one on a Saturday stays there."""

    def first_on_or_after(weekday: int, month: int, day: int) -> date:
        start = date(year, month, day)
        return start + timedelta((weekday - start.weekday()) % 7)

    fixed = [date(year, 1, 1), date(year, 7, 4), date(year, 12, 25)]
    memorial, labor = first_on_or_after(0, 5, 25), first_on_or_after(0, 9, 1)
    thanksgiving = first_on_or_after(3, 11, 22)
    return [day + timedelta(day.weekday() == 6) for day in fixed] + [memorial, labor, thanksgiving]


def read_dates(texts: Collection[str]) -> dict[str, date]:
    """Those texts that are dates. `01/02/2026` has its month first, unless others cannot."""
    month_first, day_first = (
        {text: day for text in texts if (day := _date(text, first))} for first in (False, True)
    )
    return day_first if len(day_first) > len(month_first) else month_first


def _date(text: str, day_first: bool) -> date | None:
    text = re.sub(r"[ t]+\d\d?:\d\d.*", "", text.lower().lstrip("'"))
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[1].isalpha() or (parts[0].isdigit() and (day_first or "." in text)):
        day, month, year = parts
    else:
        month, day, year = parts
    try:
        found = date(_year(year), _month(month), int(day))
    except (ValueError, OverflowError):
        return None
    return found if found.year in _YEARS else None


def _year(text: str) -> int:
    return int(text) + 2000 * (len(text) == 2)


def _month(text: str) -> int:
    return int(text) if text.isdigit() else _MONTHS.index(text[:3]) + 1


def named_period(name: str, market: str) -> Period:
    """What a name such as `FEB`, `Feb 2026` or `2026-Q1` stands for. A date names its month."""
    text, quarters = name.lower().strip("' "), _QUARTERS.get(market, ())
    if text in ("all", "annual"):
        return Period(name, months=tuple(range(1, 13)))
    if text in quarters:
        return Period(
            name, months=tuple((5 + 3 * quarters.index(text) + k) % 12 + 1 for k in range(3))
        )
    if re.fullmatch(_MONTH, text):
        return Period(name, months=(_month(text),))
    if day := _date(text, day_first=False) or _date(text, day_first=True):
        return months_from(name, day.year, day.month, 1)
    part, gap = rf"(?P<part>{_MONTH}|q[1-4]|\d\d?)", "[-/. _']*"
    match = re.fullmatch(rf"(?P<year>\d{{4}})(?:{gap}{part})?", text)
    match = match or re.fullmatch(rf"{part}{gap}(?P<year>\d{{4}}|(?<![\d/.])(?<!\d-)\d\d)", text)
    if not match or (year := _year(match["year"])) not in _YEARS:
        return Period(name)
    if not match["part"]:
        return months_from(name, year, 1, 12)
    if match["part"][0] == "q":
        is_calendar = market != "pjm"
        return (
            months_from(name, year, 3 * int(match["part"][1]) - 2, 3)
            if is_calendar
            else Period(name)
        )
    month = _month(match["part"])
    return months_from(name, year, month, 1) if 1 <= month <= 12 else Period(name)


def months_from(name: str, year: int, month: int, count: int) -> Period:
    later, end = divmod(month + count - 1, 12)
    return Period(name, date(year, month, 1), date(year + later, end + 1, 1) - timedelta(1))

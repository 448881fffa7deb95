"""Dates as people and spreadsheets write them: `2026-02-01`, `1/2/26`, `1-Feb-26` or `46054`."""

import calendar
import re
from collections.abc import Collection
from datetime import date, datetime, timedelta

MONTH_NAMES = [name.lower() for name in calendar.month_name[1:]]
MONTH = "sept|" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in MONTH_NAMES)
YEARS = range(1990, 2101)

_DAY_NUMBER = re.compile(r"\d{5}(?:[.,]\d+)?|\d\.\d+e\+04")
_DAY_ZERO = datetime(1899, 12, 30)  # a spreadsheet's day numbers count from here


def read_dates(texts: Collection[str], day_first: bool | None = None) -> dict[str, date]:
    """Those texts that are dates. Unless `day_first` says, they settle the order themselves."""
    if day_first is None:
        day_first = bool(shows_day_first(texts))
    dates = {text: read_date(text, day_first) for text in texts}
    return {text: day for text, day in dates.items() if day}


def shows_day_first(texts: Collection[str]) -> bool | None:
    """Whether more of the texts are dates with the day first. None if they do not show it."""
    with_month_first = len(read_dates(texts, day_first=False))
    with_day_first = len(read_dates(texts, day_first=True))
    if with_month_first == with_day_first:
        return None
    return with_day_first > with_month_first


def depend_on_order(texts: Collection[str]) -> bool:
    """Whether it matters to any of the texts if the day comes first."""
    return read_dates(texts, day_first=False) != read_dates(texts, day_first=True)


def read_date(text: str, day_first: bool = False) -> date | None:
    """The date in a text, whatever time follows it. One with points always has its day first."""
    text = text.lower().lstrip("'")
    if moment := from_day_number(text):
        return moment.date()
    text = re.sub(r"[ t]+\d\d?:\d\d.*", "", text)  # the time of day
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?:\.0+)?$", r"\1-\2-\3", text)  # 20260201
    parts = re.findall(r"\d+|[a-z]+", text)
    if len(parts) != 3:
        return None
    first, middle, _ = parts
    if len(first) == 4 and first.isdigit():
        year, month, day = parts
    elif middle.isalpha() or (first.isdigit() and (day_first or "." in text)):
        day, month, year = parts
    else:
        month, day, year = parts
    try:
        found = date(year_number(year), month_number(month), int(day))
    except (ValueError, OverflowError):
        return None
    return found if found.year in YEARS else None


def from_day_number(text: str) -> datetime | None:
    """The time that a spreadsheet's day number stands for, such as 46054.25."""
    if not _DAY_NUMBER.fullmatch(text.lower()):
        return None
    # An hour is 0.041666..., of which a spreadsheet may save only a few decimals.
    minutes = round(24 * 60 * float(text.replace(",", ".")))
    moment = _DAY_ZERO + timedelta(minutes=minutes)
    return moment if moment.year in YEARS else None


def year_number(text: str) -> int:
    return 2000 + int(text) if len(text) == 2 else int(text)


def month_number(text: str) -> int:
    """From a number, or from a name in lower case. Anything else is a ValueError."""
    if not re.fullmatch(MONTH, text):
        return int(text)
    return [name[:3] for name in MONTH_NAMES].index(text[:3]) + 1

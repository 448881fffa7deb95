"""A right's term: a period, and the time-of-use class whose hours it covers in that period."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ftrjax.rights.calendars import Calendar, Hours


class Period(NamedTuple):
    """Dates, or months of any year, or a bare name. Without even a name it is all time."""

    name: str = ""
    first: date | None = None
    last: date | None = None  # included
    months: tuple[int, ...] = ()  # in their order, where the year is not known
    # Which of a long-term auction's planning years it is, from 1, where they are not known
    year_on_sale: int = 0

    @property
    def is_dated(self) -> bool:
        return self.first is not None

    @property
    def is_understood(self) -> bool:
        """Whether it is known which days of a year it covers."""
        return bool(self.first or self.months or not self.name)

    @property
    def lacks_year(self) -> bool:
        return bool(self.months or self.year_on_sale)

    @property
    def is_planning_year(self) -> bool:
        """Whether it is one, and it is not known which."""
        return len(self.months) == 12 or bool(self.year_on_sale)

    @property
    def days(self) -> tuple[date, date]:
        """The first and the last of a period that is dated."""
        assert self.first and self.last
        return self.first, self.last

    def contains(self, days: np.ndarray) -> np.ndarray:
        """Which of these dates it covers. It must be understood."""
        if self.is_dated:
            first, last = np.array(self.days, "datetime64[D]")
            return (first <= days) & (days <= last)
        if self.months:
            months_since_1970 = days.astype("datetime64[M]").astype(int)
            return np.isin(months_since_1970 % 12 + 1, self.months)
        return np.ones(len(days), bool)

    def lies_within(self, other: "Period") -> bool:
        if self.first and self.last and other.first and other.last:
            return other.first <= self.first and self.last <= other.last
        return bool(self.months) and set(self.months) <= set(other.months)

    def overlaps(self, other: "Period") -> bool:
        """Both must be dated."""
        first, last = self.days
        other_first, other_last = other.days
        return first <= other_last and other_first <= last


ALL_TIME = Period()


def months_from(name: str, year: int, month: int, count: int) -> Period:
    """The period of `count` whole months, of which this is the first."""
    years_later, months_into = divmod(month - 1 + count, 12)
    day_after = date(year + years_later, months_into + 1, 1)
    return Period(name, date(year, month, 1), day_after - timedelta(1))


def between(first: date, last: date) -> Period:
    """The period of these days, which is named as its month if it is one."""
    month = months_from(f"{first:%Y-%m}", first.year, first.month, 1)
    return month if month.days == (first, last) else Period(f"{first} to {last}", first, last)


@dataclass(frozen=True)
class Term:
    """Empty names stand for all hours."""

    period: Period = ALL_TIME
    time_of_use: str = ""

    @property
    def name(self) -> str:
        return " ".join(filter(None, (self.time_of_use, self.period.name)))

    def covered(self, hours: Hours, calendar: Calendar) -> np.ndarray:
        """The places among `hours` of those that it covers. Its period must be dated."""
        first, last = np.array(self.period.days, "datetime64[D]")
        start = np.searchsorted(hours.day, first, side="left")
        stop = np.searchsorted(hours.day, last, side="right")
        is_in_class = calendar.slots_of(self.time_of_use)[hours.slot[start:stop]]
        return start + np.flatnonzero(is_in_class)

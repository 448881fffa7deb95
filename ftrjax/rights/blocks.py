"""Blocks: the sets of hours that the same terms cover. Each has a feasibility test of its own.

The hours are a table of days by slots. Days that the same terms cover form a group, and so do
slots. A block is then a group of days and a group of slots. Shapes: T terms, A blocks, R rights.
"""

from calendar import month_abbr
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.rights.calendars import Calendar, name_key
from ftrjax.rights.table import RightsTable
from ftrjax.rights.terms import Period, Term

ORDINARY_YEAR = 2025  # stands in where no table has a date


class Blocks(NamedTuple):
    """The hours that some terms cover, cut wherever one of them starts or ends."""

    terms: Sequence[Term]  # [T]
    covers: np.ndarray  # [T, A] bool
    hours: np.ndarray  # [A]; those of an ordinary year where the terms have no dates
    names: list[str]  # [A]

    def covered_by(self, rights: RightsTable) -> np.ndarray:
        """[R, A] for rights whose terms are among those that the blocks were cut for."""
        row = {term: k for k, term in enumerate(self.terms)}
        of_terms = self.covers[[row[term] for term in rights.terms]]
        return of_terms[rights.term]

    def select(self, kept: np.ndarray) -> "Blocks":
        """The blocks for which `kept` [A] is true."""
        names = [name for name, keep in zip(self.names, kept, strict=True) if keep]
        return self._replace(covers=self.covers[:, kept], hours=self.hours[kept], names=names)


def cut_into_blocks(terms: Sequence[Term], calendar: Calendar) -> Blocks:
    """A period or class that is not understood gets a day or a slot that only its name covers."""
    days = _Days([term.period for term in terms])
    slots = _Slots([term.time_of_use for term in terms], calendar)
    counts = calendar.slot_counts(days.first, days.last)
    counts = np.pad(counts, [(0, len(days.unknown)), (0, len(slots.unknown))], constant_values=1)

    hours = days.groups.members @ counts @ slots.groups.members.T
    terms_covering = days.groups.covers.T.astype(int) @ slots.groups.covers
    day_group, slot_group = np.nonzero(hours * terms_covering)
    names = [
        f"{slots.name(slot)} {days.name(day)}".strip()
        for day, slot in zip(day_group.tolist(), slot_group.tolist(), strict=True)
    ]
    return Blocks(
        terms=terms,
        covers=days.groups.covers[:, day_group] & slots.groups.covers[:, slot_group],
        hours=hours[day_group, slot_group],
        names=names,
    )


def count_hours(terms: Sequence[Term], calendars: Sequence[Calendar]) -> np.ndarray:
    """[T] each term's hours. NaN without dates, or where the calendars that may apply differ."""
    counts = []
    for calendar in calendars:
        blocks = cut_into_blocks(terms, calendar)
        is_known = [term.period.is_dated and calendar.has_class(term.time_of_use) for term in terms]
        counts.append(np.where(np.array(is_known, bool), blocks.covers @ blocks.hours, np.nan))
    # A clock change alone leaves no doubt worth an error: the first calendar's count stands.
    return np.where(np.ptp(counts, axis=0) <= 1, counts[0], np.nan)


class _Groups(NamedTuple):
    """Days or slots, put together where the same terms cover them."""

    covers: np.ndarray  # [T, groups] bool
    members: np.ndarray  # [groups, days or slots] 1.0 or 0.0


def _grouped(covers: np.ndarray) -> _Groups:
    """The distinct columns of `covers`, in order."""
    group, _ = pd.factorize(np.array([column.tobytes() for column in covers.T], object))
    _, first = np.unique(group, return_index=True)
    members = np.arange(len(first))[:, None] == group
    return _Groups(covers=covers[:, first], members=members.astype(float))


class _Days:
    """The whole years that some periods touch, and then a day for each unknown period."""

    def __init__(self, periods: list[Period]) -> None:
        self.periods = periods
        years = [day.year for period in periods if period.is_dated for day in period.days]
        self.has_dates = bool(years)
        self.first = date(min(years, default=ORDINARY_YEAR), 1, 1)
        self.last = date(max(years, default=ORDINARY_YEAR), 12, 31)
        self.dates = pd.date_range(self.first, self.last)
        unknown = (name_key(period.name) for period in periods if not period.is_understood)
        self.unknown = list(dict.fromkeys(unknown))
        self.groups = _grouped(np.array([self._covered(period) for period in periods], bool))

    def _covered(self, period: Period) -> np.ndarray:
        if not period.name and not period.is_dated:
            return np.ones(len(self.dates) + len(self.unknown), bool)
        if period.is_dated:
            on_dates = (self.dates >= str(period.first)) & (self.dates <= str(period.last))
        else:
            on_dates = self.dates.month.isin(period.months)
        by_name = [name_key(period.name) == name for name in self.unknown]
        return np.r_[on_dates, by_name]

    def name(self, group: int) -> str:
        members = self.groups.members[group]
        on_dates = members[: len(self.dates)]
        if members.all() or not on_dates.any():
            covering = np.flatnonzero(self.groups.covers[:, group])
            return next(filter(None, (self.periods[k].name for k in covering)), "")
        if not self.has_dates:
            months = self.dates[on_dates > 0].month.unique()
            return " ".join(month_abbr[month] for month in months)
        runs = np.flatnonzero(np.diff(on_dates, prepend=0, append=0)).reshape(-1, 2)
        return ", ".join(
            f"{self.dates[start].date()} to {self.dates[stop - 1].date()}" for start, stop in runs
        )


class _Slots:
    """The 48 slots of the calendar's days, and then one for each unknown class."""

    def __init__(self, classes: list[str], calendar: Calendar) -> None:
        self.classes = classes
        self.calendar = calendar
        unknown = (name_key(name) for name in classes if not calendar.has_class(name))
        self.unknown = list(dict.fromkeys(unknown))
        self.groups = _grouped(np.array([self._covered(name) for name in classes], bool))

    def _covered(self, name: str) -> np.ndarray:
        in_slots = self.calendar.slots_of(name)
        by_name = [in_slots.all() or name_key(name) == other for other in self.unknown]
        return np.r_[in_slots, by_name]

    def name(self, group: int) -> str:
        for name in dict.fromkeys((*self.classes, *self.calendar.classes)):
            if np.array_equal(self._covered(name), self.groups.members[group]):
                return name
        return "other hours"

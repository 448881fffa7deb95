"""Blocks: the sets of hours that the same terms cover. Shapes: T terms, A blocks."""

import calendar
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.io.books.calendars import class_slots, slot_hours
from ftrjax.io.books.periods import Period
from ftrjax.io.books.terms import Term
from ftrjax.io.operators.record import Operator
from ftrjax.io.tabular.columns import key

ORDINARY_YEAR = 2025  # stands in where no table has a date


class Blocks(NamedTuple):
    """The hours that some terms cover, cut wherever one of them starts or ends."""

    covers: np.ndarray  # [T, A] bool
    hours: np.ndarray  # [A]; those of an ordinary year where the terms have no dates
    names: list[str]  # [A]


def cut_into_blocks(terms: Sequence[Term], operator: Operator) -> Blocks:
    """The hours are a table of days by slots. A block is a group of days and a group of slots.

    A period or class that is not understood gets a day or a slot of its own, which only its name
    covers.
    """
    days = _Days([term.period for term in terms])
    slots = _Slots([term.time_of_use for term in terms], operator)
    counts = slot_hours(days.dates, operator).reshape(len(days.dates), -1)
    counts = np.pad(counts, [(0, len(days.unknown)), (0, len(slots.unknown))], constant_values=1)

    hours = days.groups.members @ counts @ slots.groups.members.T
    terms_covering = days.groups.covers.T.astype(int) @ slots.groups.covers
    day_group, slot_group = np.nonzero(hours * terms_covering)
    names = [
        f"{slots.name(slot)} {days.name(day)}".strip()
        for day, slot in zip(day_group.tolist(), slot_group.tolist(), strict=True)
    ]
    return Blocks(
        covers=days.groups.covers[:, day_group] & slots.groups.covers[:, slot_group],
        hours=hours[day_group, slot_group],
        names=names,
    )


def count_hours(terms: Sequence[Term], operators: Sequence[Operator]) -> np.ndarray:
    """[T] each term's hours. NaN without dates, or where the operators that it may be of differ."""
    counts = []
    for operator in operators:
        blocks = cut_into_blocks(terms, operator)
        is_known = [
            term.period.is_dated and class_slots(term.time_of_use, operator) is not None
            for term in terms
        ]
        counts.append(np.where(np.array(is_known, bool), blocks.covers @ blocks.hours, np.nan))
    # A clock change alone leaves no doubt worth an error: the first operator's count stands.
    return np.where(np.ptp(counts, axis=0) <= 1, counts[0], np.nan)


class _Groups(NamedTuple):
    """Days or slots, put together where the same terms cover them."""

    covers: np.ndarray  # [T, groups] bool
    members: np.ndarray  # [groups, days or slots] 1.0 or 0.0


def _grouped(covers: np.ndarray) -> _Groups:
    """The distinct columns of `covers`, in order."""
    group = pd.factorize(np.array([column.tobytes() for column in covers.T], object))[0]
    first = np.unique(group, return_index=True)[1]
    members = np.arange(len(first))[:, None] == group
    return _Groups(covers[:, first], members.astype(float))


class _Days:
    """The whole years that some periods touch, and then a day for each unknown period."""

    def __init__(self, periods: list[Period]) -> None:
        self.periods = periods
        years = [day.year for period in periods if period.is_dated for day in period.days]
        self.has_dates = bool(years)
        years = years or [ORDINARY_YEAR]
        self.dates = pd.date_range(date(min(years), 1, 1), date(max(years), 12, 31))
        self.unknown = list(dict.fromkeys(key(p.name) for p in periods if not p.is_understood))
        self.groups = _grouped(np.array([self._covered(period) for period in periods], bool))

    def _covered(self, period: Period) -> np.ndarray:
        if not period.name and not period.is_dated:
            return np.ones(len(self.dates) + len(self.unknown), bool)
        if period.is_dated:
            on_dates = (self.dates >= str(period.first)) & (self.dates <= str(period.last))
        else:
            on_dates = self.dates.month.isin(period.months)
        return np.r_[on_dates, [key(period.name) == name for name in self.unknown]]

    def name(self, group: int) -> str:
        members = self.groups.members[group]
        on_dates = members[: len(self.dates)]
        if members.all() or not on_dates.any():
            covering = np.flatnonzero(self.groups.covers[:, group])
            return next(filter(None, (self.periods[k].name for k in covering)), "")
        if not self.has_dates:
            months = self.dates[on_dates > 0].month.unique()
            return " ".join(calendar.month_abbr[month] for month in months)
        runs = np.flatnonzero(np.diff(on_dates, prepend=0, append=0)).reshape(-1, 2)
        return ", ".join(
            f"{self.dates[start].date()} to {self.dates[stop - 1].date()}" for start, stop in runs
        )


class _Slots:
    """The 48 slots of the operator's days, and then one for each unknown class."""

    def __init__(self, classes: list[str], operator: Operator) -> None:
        self.classes = classes
        self.operator = operator
        unknown = (key(name) for name in classes if class_slots(name, operator) is None)
        self.unknown = list(dict.fromkeys(unknown))
        self.groups = _grouped(np.array([self._covered(name) for name in classes], bool))

    def _covered(self, name: str) -> np.ndarray:
        slots = class_slots(name, self.operator)
        in_slots = np.zeros(48, bool) if slots is None else slots.ravel()
        return np.r_[in_slots, [in_slots.all() or key(name) == other for other in self.unknown]]

    def name(self, group: int) -> str:
        for name in dict.fromkeys((*self.classes, *self.operator.classes)):
            if np.array_equal(self._covered(name), self.groups.members[group]):
                return name
        return "other hours"

"""The hours that each row of a book or of holdings covers, and the blocks that they fall into.

A row's *term* is its period and its time-of-use class. A *block* is a set of hours that the same
terms cover. Shapes: R rows, T terms, A blocks.
"""

import calendar
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from ftrjax.io.books.calendars import (
    CLASSES,
    Period,
    class_slots,
    named_period,
    read_dates,
    slot_hours,
)
from ftrjax.io.tabular.columns import Table, key

AUCTION = "market_name"
PERIODS = ("period", "period_type", "month")
START, END = ("StartDate", "begin_date"), ("EndDate", "stop_date")
CLASS = ("TimeOfUse", "class_type", "tou", "class")
ORDINARY_YEAR = 2025  # stands in where no table has a date


class Term(NamedTuple):
    """What some rows of a table have in common. Empty names stand for all hours."""

    period: Period = Period()
    time_of_use: str = ""
    auction: str = ""
    words: tuple[str, ...] = ()  # the cells that name the auction and the period, as typed

    @property
    def name(self) -> str:
        return " ".join(filter(None, (self.time_of_use, self.period.name)))


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a table's rows."""

    table: Table
    distinct: list[Term]  # [T]
    index: np.ndarray  # [R] place in `distinct`

    def select(self, kept: np.ndarray) -> "Terms":
        """The rows of the terms `kept` [T]."""
        rows = kept[self.index]
        distinct = [term for term, keep in zip(self.distinct, kept, strict=True) if keep]
        return Terms(self.table.select(rows), distinct, (np.cumsum(kept) - 1)[self.index[rows]])

    def changed(self, **fields: object) -> "Terms":
        return replace(self, distinct=[term._replace(**fields) for term in self.distinct])  # type: ignore[arg-type]

    def first_row(self, term: int) -> int:
        return int(np.argmax(self.index == term))


def class_names(table: Table) -> list[str]:
    column = table.find(*CLASS)
    return [] if column is None else table.codes(column, required=False)[1]


def read_terms(table: Table, market: str, auction_names: Sequence[str] = ()) -> Terms:
    """Dates say most about a period, and then its name. An auction's name is the last resort."""
    found = [table.find(AUCTION, *auction_names), *map(table.find, PERIODS)]
    found += [table.find(*names) for names in (START, END, CLASS)]
    texts = [
        np.full(len(table), "", object) if k is None else table.text(k, required=False)
        for k in found
    ]
    cells = pd.DataFrame(dict(enumerate(texts)))
    index = cells.groupby(list(cells), sort=False).ngroup().to_numpy()
    rows = cells.drop_duplicates().to_numpy().tolist()
    dates = read_dates({text for row in rows for text in row[-3:-1]})
    distinct = []
    for auction, *names, start, end, time_of_use in rows:
        named = [named_period(name, market) for name in names if name]
        period = Period(" ".join(filter(None, (*names, start, end))) or auction)
        if start in dates and end in dates:
            period = Period(f"{dates[start]} to {dates[end]}", dates[start], dates[end])
        elif understood := [each for each in named if each.is_understood]:
            period = understood[0]
        elif start in dates and not end:
            period = Period(f"from {dates[start]}", dates[start])
        words = tuple(filter(None, (auction, *names, start, end)))
        distinct.append(Term(period, time_of_use, auction, words))
    if (end_column := found[-2]) is not None:
        crossed = [bool(p.last and p.first > p.last) for p, *_ in distinct]  # type: ignore[operator]
        table.refuse(np.array(crossed)[index], end_column, "is before the row's start. Correct it.")
    return Terms(table, distinct, index)


class Blocks(NamedTuple):
    """The hours that some terms cover, cut wherever one of them starts or ends."""

    covers: np.ndarray  # [T, A] bool
    hours: np.ndarray  # [A]; those of an ordinary year where the terms have no dates
    names: list[str]  # [A]


def cut_into_blocks(terms: Sequence[Term], market: str) -> Blocks:
    """A period or class that is not understood has hours of its own, which only its name covers."""
    periods, classes = [term.period for term in terms], [term.time_of_use for term in terms]
    years = [day.year for period in periods for day in (period.first, period.last) if day]
    first, last = min(years, default=ORDINARY_YEAR), max(years, default=ORDINARY_YEAR)
    days = pd.date_range(date(first, 1, 1), date(last, 12, 31))
    other_periods = list(dict.fromkeys(key(p.name) for p in periods if not p.is_understood))
    other_classes = list(dict.fromkeys(key(c) for c in classes if class_slots(c, market) is None))

    def on_days(period: Period) -> np.ndarray:
        covered = days.month.isin(period.months) | (not period.name)
        if period.first:
            end = period.last or (period.first + pd.offsets.MonthEnd(0)).date()
            covered = (days >= str(period.first)) & (days <= str(end))
        return np.r_[covered, [key(period.name) in ("", name) for name in other_periods]]

    def in_slots(name: str) -> np.ndarray:
        slots = class_slots(name, market)
        slots = np.zeros(48, bool) if slots is None else slots.ravel()
        return np.r_[slots, [slots.all() or key(name) == other for other in other_classes]]

    counts = slot_hours(days, market).reshape(len(days), -1)
    counts = np.pad(counts, [(0, len(other_periods)), (0, len(other_classes))], constant_values=1)
    by_day, day_groups = _groups(np.array([on_days(period) for period in periods], bool))
    by_slot, slot_groups = _groups(np.array([in_slots(name) for name in classes], bool))
    hours = day_groups @ counts @ slot_groups.T
    d, s = np.nonzero(hours * (by_day.T.astype(int) @ by_slot))

    def day_name(group: int) -> str:
        own, covering = (
            day_groups[group],
            [p for p, c in zip(periods, by_day[:, group], strict=True) if c],
        )
        if own.all() or not own[: len(days)].any():
            return max((period.name for period in covering), key=bool)
        if not years:
            return " ".join(
                calendar.month_abbr[m] for m in days[own[: len(days)] > 0].month.unique()
            )
        edges = np.flatnonzero(np.diff(own[: len(days)], prepend=0, append=0)).reshape(-1, 2)
        return ", ".join(f"{days[a].date()} to {days[b - 1].date()}" for a, b in edges)

    def slot_name(group: int) -> str:
        own = slot_groups[group]
        names = (
            name for name in (*classes, *CLASSES[market]) if np.array_equal(in_slots(name), own)
        )
        return next(names, "other hours")

    names = [f"{slot_name(j)} {day_name(i)}".strip() for i, j in np.c_[d, s].tolist()]
    return Blocks(by_day[:, d] & by_slot[:, s], hours[d, s], names)


def _groups(covers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of `covers` [T, n] in order, and [groups, n] the members of each."""
    group = pd.factorize(np.array([column.tobytes() for column in covers.T], object))[0]
    first = np.unique(group, return_index=True)[1]
    return covers[:, first], (np.arange(len(first))[:, None] == group).astype(float)


def count_hours(terms: Sequence[Term], markets: Sequence[str]) -> np.ndarray:
    """[T] each term's hours. NaN without dates, or where the `markets` that it may be of differ."""
    counts = []
    for market in markets:
        blocks = cut_into_blocks(terms, market)
        known = [t.period.last and class_slots(t.time_of_use, market) is not None for t in terms]
        counts.append(np.where(np.array(known, bool), blocks.covers @ blocks.hours, np.nan))
    # A clock change alone leaves no doubt worth an error: the first market's count stands.
    return np.where(np.ptp(counts, axis=0) <= 1, counts[0], np.nan)

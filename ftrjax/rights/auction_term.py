"""The term of an auction: the period for which it sells rights, with its classes.

Amounts in $/h are means over the term's hours. Shapes: D days, R rights.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ftrjax.rights.calendars import SLOT_COUNT, Calendar, Slots
from ftrjax.rights.table import RightsTable
from ftrjax.rights.terms import Period, Term, between


@dataclass(frozen=True, eq=False, kw_only=True)
class AuctionTerm:
    period: Period  # dated
    calendar: Calendar
    classes: tuple[str, ...]  # those on sale
    time_of_use: str = ""  # a class to which all its hours are narrowed

    @cached_property
    def days(self) -> np.ndarray:
        """[D] the period's dates."""
        first, last = np.array(self.period.days, "datetime64[D]")
        return np.arange(first, last + 1)

    @cached_property
    def slot_counts(self) -> np.ndarray:
        """[D, 48] how often the term has each slot on each day."""
        counts = self.calendar.slot_counts(*self.period.days)
        return counts * self.calendar.slots_of(self.time_of_use)

    @property
    def hours(self) -> float:
        return float(self.slot_counts.sum())

    @property
    def terms_on_sale(self) -> list[Term]:
        return [Term(self.period, name) for name in self.classes]

    def slots_of(self, term: Term) -> Slots:
        """The slots of a right's class that the term has."""
        return self.calendar.slots_of(term.time_of_use) & self.slot_counts.any(axis=0)

    def hours_by_slot(self, term: Term) -> np.ndarray:
        """[48] the hours that a right's term covers within this one."""
        own_days = self.slot_counts[term.period.contains(self.days)]
        return own_days.sum(axis=0) * self.slots_of(term)

    def hours_of(self, rights: RightsTable) -> np.ndarray:
        """[R] each right's hours within the term."""
        by_term = np.array([self.hours_by_slot(term).sum() for term in rights.terms])
        return by_term[rights.term]

    def slot_groups(self) -> list[Slots]:
        """The term's slots, put together where the same classes cover them."""
        covers = np.array([self.calendar.slots_of(name) for name in self.classes])
        _, group = np.unique(covers, axis=1, return_inverse=True)
        in_term = self.slot_counts.any(axis=0)
        group = group.reshape(SLOT_COUNT)
        return [in_term & (group == each) for each in np.unique(group[in_term])]

    def describe(self) -> dict[str, Any]:
        """What the record of a run keeps."""
        first, last = self.period.days
        return {
            "period": between(first, last).name,
            "first_day": str(first),
            "last_day": str(last),
            "time_of_use": self.time_of_use,
            "classes": list(self.classes),
            "hours": self.hours,
        }

"""For how much of its MW a right counts in each dated hour that stands for its own.

    the hours                    a right counts
    simulate its period          in its own hours
    have other dates             in the hours of its class, for its share of the period's days

Either way, rights that pass the test of each block never count for more than the grid can carry.
Shapes: R rights, T hours.
"""

import numpy as np

from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.calendars import Calendar, LocalTimes
from ftrjax.rights.table import RightsTable
from ftrjax.rights.terms import Term


def covers(own: Term, times: LocalTimes, calendar: Calendar) -> np.ndarray:
    """[T] whether each hour is one of a right's own."""
    return calendar.slots_of(own.time_of_use)[times.slot] & own.period.contains(times.day)


def in_own_hours(rights: RightsTable, times: LocalTimes, calendar: Calendar) -> np.ndarray:
    """[R, T] 1.0 or 0.0."""
    by_term = np.array([covers(own, times, calendar) for own in rights.terms], float)
    return by_term[rights.term]


def in_hours_for(
    term: AuctionTerm, rights: RightsTable, times: LocalTimes, simulates_period: bool
) -> np.ndarray:
    """[R, T] in hours that stand for the `term`."""
    if simulates_period:
        return in_own_hours(rights, times, term.calendar)
    all_hours = np.maximum(term.slot_counts.sum(axis=0), 1)
    by_term = np.array([term.hours_by_slot(own) / all_hours for own in rights.terms])
    return by_term[:, times.slot][rights.term]

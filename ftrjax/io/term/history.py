"""Which dated hours stand for a term, and whether there are enough of them.

Shapes: T hours.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.books.periods import named_period
from ftrjax.io.names import counted, listing, quoted
from ftrjax.io.operators.declared import OPERATORS
from ftrjax.io.tabular.dates import read_date
from ftrjax.io.term.options import TermInput
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.calendars import LocalTimes, Slots
from ftrjax.rights.outcomes import WEEK, History
from ftrjax.rights.terms import Period, Term, between


class ShortHistory(InputError):
    """Too few days to put an outcome together."""


class ChosenHours(NamedTuple):
    rows: np.ndarray  # [T] their places among all the scenarios, or all the hours with a price
    history: History

    def take(self, kept: np.ndarray) -> "ChosenHours":
        """Some of the hours, on the same days."""
        history = replace(self.history, times=self.history.times.take(kept))
        return ChosenHours(rows=self.rows[kept], history=history)


def history_of_scenarios(
    times: LocalTimes, term: AuctionTerm, given: TermInput, name: str
) -> ChosenHours:
    """The period's own days if the scenarios cover it, and otherwise all of them."""
    in_period = term.period.contains(times.day)
    if given.history:
        is_chosen = _history_asked(given, times, name).contains(times.day)
        simulates_period = np.array_equal(is_chosen, in_period) and _covers(times, term)
    else:
        simulates_period = _covers(times, term)
        is_chosen = in_period if simulates_period else np.ones(len(in_period), bool)
    return _chosen(times, is_chosen, term, simulates_period)


def history_of_prices(
    times: LocalTimes, term: AuctionTerm, given: TermInput, name: str
) -> ChosenHours:
    """All hours before the period. Later ones would not have been known when rights were sold."""
    if given.history:
        is_chosen = _history_asked(given, times, name).contains(times.day)
    else:
        is_chosen = times.day < term.days[0]
    if not is_chosen.any():
        raise ShortHistory(
            f"{name}: the history is too short, since the prices start on {times.day.min()} and"
            f" only those before {term.days[0]} are used. Add earlier prices; or for what rights"
            " did pay, use `ftrjax backtest`."
        )
    return _chosen(times, is_chosen, term, simulates_period=False)


def check_history(history: History, term: AuctionTerm, needed: Iterable[Term], name: str) -> None:
    """Refuse a history that is too short, or has no hour of a class that is `needed`."""
    if len(history.days) < WEEK and not history.simulates_period:
        raise ShortHistory(
            f"{name}: the history is too short to stand for {term.period.name}. It has"
            f" {counted(len(history.days), 'day')}, and needs at least {WEEK}. Add more days; three"
            " times the period's length serves best."
        )
    require_classes(history.times, term, needed, name)


def require_classes(
    times: LocalTimes, term: AuctionTerm, needed: Iterable[Term], name: str
) -> None:
    for each in needed:
        if _lacks(times, term.slots_of(each)):
            class_name = each.time_of_use or term.time_of_use
            hours = f"no hour of the class {quoted(class_name)}" if class_name else "no hour"
            raise InputError(
                f"{name}: the history has {hours}, so nothing tells what it pays. Add such hours,"
                " or leave that class out."
            )


def warn_of_absent_classes(history: History, term: AuctionTerm, name: str) -> None:
    """Without one of the market's classes, a mean over the hours that there are is lopsided."""
    absent = [
        quoted(class_name)
        for class_name in term.calendar.disjoint_classes()
        if _lacks(history.times, term.slots_of(Term(time_of_use=class_name)))
    ]
    if absent:
        warn(
            f"{name}: the history has no hour of {listing(absent)}. So a right that also covers"
            " such hours is valued as if they were like its others, and a player's charge may have"
            " no figures. Add such hours, or settle one class with --time-of-use."
        )


def _lacks(times: LocalTimes, slots: Slots) -> bool:
    return bool(slots.any() and not slots[times.slot].any())


def _chosen(
    times: LocalTimes, is_chosen: np.ndarray, term: AuctionTerm, simulates_period: bool
) -> ChosenHours:
    """A day without any hour of `--time-of-use` still takes its place in the runs."""
    all_days = np.unique(times.day[is_chosen])
    rows = np.flatnonzero(is_chosen & term.calendar.slots_of(term.time_of_use)[times.slot])
    history = History(times=times.take(rows), days=all_days, simulates_period=simulates_period)
    return ChosenHours(rows=rows, history=history)


def _covers(times: LocalTimes, term: AuctionTerm) -> bool:
    """Whether the dates reach over the whole period, and have most of its days."""
    reaches_over = times.day.min() <= term.days[0] and term.days[-1] <= times.day.max()
    days_had = np.isin(term.days, times.day)
    # Weekdays alone, or a table with a blank first day, still simulate their month.
    lies_within = term.period.contains(times.day).all()
    return bool((reaches_over or lies_within) and days_had.mean() > 0.5)


def _history_asked(given: TermInput, times: LocalTimes, name: str) -> Period:
    assert given.history
    where = given.places["history"]
    first, _ = _days_named(given.history[0], where).days
    _, last = _days_named(given.history[1], where).days
    if last < first:
        raise InputError(f"{where}: its last day, {last}, is before its first. Swap them.")
    asked = between(first, last)
    if not asked.contains(times.day).any():
        raise InputError(
            f"{where}: the history has no hour, since {name} runs from {times.day.min()} to"
            f" {times.day.max()}. Choose days between those."
        )
    return asked


def _days_named(text: str, where: str) -> Period:
    """A date, or else a month or a year."""
    if day := read_date(text):
        return between(day, day)
    period = named_period(text, OPERATORS[0])
    if not period.is_dated:
        raise InputError(f"{where}: {quoted(text)} is not a date. Write it like 2024-01-31.")
    return period

"""Which scenarios are settled, and for how much of its MW each right counts in each.

In scenarios without dates, a right counts for its share of the hours that are settled.
Shapes: R rights, S scenarios.
"""

from dataclasses import dataclass

import numpy as np

from ftrjax.commands.settle.accounts import Book
from ftrjax.errors import InputError, warn
from ftrjax.io.books.held import Portfolio
from ftrjax.io.books.selection import Selection
from ftrjax.io.names import counted, quoted
from ftrjax.io.studies import StudyInput
from ftrjax.io.term.dated_scenarios import choose_history, scenario_times
from ftrjax.io.term.history import ChosenHours, ShortHistory, require_classes
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.calendars import Calendar, LocalTimes, class_key
from ftrjax.rights.schedule import covers, in_hours_for, in_own_hours
from ftrjax.rights.terms import Term


@dataclass(frozen=True, kw_only=True)
class Schedule:
    calendar: Calendar
    term: AuctionTerm | None = None  # if the period has dates
    times: LocalTimes | None = None  # of all the study's scenarios, if their dates count
    rows: np.ndarray | None = None  # the scenarios that are settled; None for all
    history: ChosenHours | None = None  # the same, if they are enough to stand for the term

    def weights(self, book: Book, scenario: np.ndarray) -> np.ndarray:
        """[R, S] the share of each right's MW that counts in these scenarios, or [R, 1]."""
        if self.times is None:
            return book.share[:, None]
        times = self.times.take(scenario)
        if self.term is None:
            return in_own_hours(book.rights, times, self.calendar)
        simulates_period = self.history is not None and self.history.history.simulates_period
        return in_hours_for(self.term, book.rights, times, simulates_period)


def schedule_of(
    inputs: StudyInput,
    selection: Selection,
    meant: Term,
    term: AuctionTerm | None,
    awards: Portfolio,
) -> Schedule:
    """`meant` are the hours that are settled, and `term` the same if they have dates."""
    calendar = selection.operator
    terms = [meant, *awards.rights.terms]
    if term is None:
        _warn_of_idle_history(inputs)
    names_hours = any(each.period.name or class_key(each.time_of_use) for each in terms)
    times = _times(inputs, selection, terms) if names_hours else None
    if times is None:
        _warn_of_parts(awards, term)
        return Schedule(calendar=calendar, term=term)
    if term is None:
        return _without_term(inputs, calendar, times, meant, awards)
    try:
        chosen = choose_history(inputs, times, term, awards.rights.terms)
    except ShortHistory as error:
        if inputs.term.is_in_study or inputs.term.history:
            raise
        require_classes(times, term, awards.rights.terms, inputs.name)
        warn(f"{error} Until then, its hours are settled one by one, with no dollars for the term.")
        rows = np.flatnonzero(term.slots_of(meant)[times.slot])
        return Schedule(calendar=calendar, term=term, times=times, rows=rows)
    return Schedule(calendar=calendar, term=term, times=times, rows=chosen.rows, history=chosen)


def _times(inputs: StudyInput, selection: Selection, terms: list[Term]) -> LocalTimes | None:
    """None where the scenarios have no dates, or the rights' hours cannot be told by them."""
    fallback = "every scenario is taken as an hour of each right, whatever its date."
    try:
        times = scenario_times(inputs, selection.operator)
    except InputError as error:
        if inputs.term.is_in_study:
            raise
        warn(f"{error} Until then, {fallback}")
        return None
    unknown = selection.unknown_hours(terms)
    if times is not None and unknown:
        warn(f"The hours of {quoted(unknown[0])} are not known, so {fallback}")
        return None
    return times


def _without_term(
    inputs: StudyInput, calendar: Calendar, times: LocalTimes, meant: Term, awards: Portfolio
) -> Schedule:
    """The rights have classes or months of any year, and each is paid in the scenarios of those."""
    assert inputs.timeline

    is_meant = covers(meant, times, calendar)
    for term in awards.rights.terms:
        if not (is_meant & covers(term, times, calendar)).any():
            raise InputError(
                f"{inputs.timeline.name}: no scenario is an hour of"
                f" {quoted(term.name or meant.name)}, so nothing tells what such a right pays. Add"
                " such hours, or leave those rights out."
            )
    return Schedule(calendar=calendar, times=times, rows=np.flatnonzero(is_meant))


def _warn_of_parts(awards: Portfolio, term: AuctionTerm | None) -> None:
    partial = int(np.sum(awards.share < 1))
    if partial and term is None:
        warn(
            f"{awards.rights.name}: {counted(partial, 'row')} for only some of the hours chosen."
            " Each counts for its share of them in an ordinary year. For the true hours, and for"
            " dollars, give the --period with its year."
        )


def _warn_of_idle_history(inputs: StudyInput) -> None:
    if inputs.term.history:
        warn(f"{inputs.term.places['history']} has no effect, since no period has dates.")

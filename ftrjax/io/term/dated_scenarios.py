"""A grid study's scenarios on the calendar: which of them stand for a term."""

from collections.abc import Iterable

import numpy as np

from ftrjax.errors import InputError, warn
from ftrjax.io.operators.record import Operator
from ftrjax.io.studies import StudyInput
from ftrjax.io.term.history import (
    ChosenHours,
    check_history,
    history_of_scenarios,
    warn_of_absent_classes,
)
from ftrjax.io.term.scenario_times import has_dates, local_clock
from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.calendars import LocalTimes
from ftrjax.rights.outcomes import Outcomes
from ftrjax.rights.terms import Term


def scenario_times(inputs: StudyInput, operator: Operator) -> LocalTimes | None:
    """Each scenario's day and slot, or None if they have no dates."""
    if inputs.timeline is not None and has_dates(inputs.timeline):
        return operator.local_times(local_clock(inputs.timeline, operator))
    if inputs.term.history:
        warn(f"{inputs.term.places['history']} has no effect, since the scenarios have no dates.")
    return None


def choose_history(
    inputs: StudyInput, times: LocalTimes, term: AuctionTerm, needed: Iterable[Term]
) -> ChosenHours:
    """The scenarios to dispatch, which must have hours of the classes that are `needed`."""
    assert inputs.timeline
    chosen = history_of_scenarios(times, term, inputs.term, inputs.timeline.name)
    check_history(chosen.history, term, [*needed, Term()], inputs.timeline.name)
    return chosen


def solved_outcomes(
    inputs: StudyInput,
    chosen: ChosenHours,
    is_solved: np.ndarray,
    term: AuctionTerm,
    needed: Iterable[Term],
) -> Outcomes:
    """The outcomes from those of the chosen scenarios that were solved."""
    history = chosen.take(is_solved).history
    try:
        check_history(history, term, needed, inputs.name)
    except InputError as error:
        raise InputError(
            f"{error} It had them, but {np.sum(~is_solved):,} of its scenarios were not solved;"
            " `ftrjax dispatch` says why."
        ) from None
    warn_of_absent_classes(history, term, inputs.name)
    return Outcomes.of(term, history, inputs.term.seed)

"""What rights pay, and what players are charged, in each outcome of a term.

Shapes: R rights, P points, N players, T hours of history, O outcomes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftrjax.rights.outcomes import DailySums, History, Outcomes
from ftrjax.rights.payoffs import Payoff, payoffs
from ftrjax.rights.table import RightsTable

_CACHED_DOUBLES = 2**18  # hourly payoffs at a time, which then stay in the processor's cache
_BATCH = 1024  # rights at a time, whose outcomes are one product of matrices


class PricedHistory(NamedTuple):
    """A term's history with its prices, whether they are published or dispatched."""

    outcomes: Outcomes
    price: np.ndarray  # [P, T] $/MWh; NaN where one is missing
    charge: np.ndarray  # [N, T] $/h


class DailyPayoffs(NamedTuple):
    """Some rights of one term, with the daily sums of their payoffs."""

    rows: np.ndarray  # their places in the table
    term: int  # its place among the table's terms
    sums: DailySums


def daily_payoffs(
    outcomes: Outcomes, rights: RightsTable, price: np.ndarray, payoff: Payoff = payoffs
) -> Iterator[DailyPayoffs]:
    """All the rights, a batch at a time, from the `price` [P, T] at their points."""
    history = outcomes.history
    for term in np.unique(rights.term).tolist():
        slots = outcomes.term.slots_of(rights.terms[term])
        own_price = np.take(price, history.hours_in(slots), axis=1)
        at_once = 1 + _CACHED_DOUBLES // max(own_price.shape[1], 1)
        for batch in _split(np.flatnonzero(rights.term == term), _BATCH):
            parts = [
                history.daily_sums(slots, payoff(rights, own_price, rows))
                for rows in _split(batch, at_once)
            ]
            yield DailyPayoffs(rows=batch, term=term, sums=_stacked(history, parts))


def outcome_payoffs(outcomes: Outcomes, rights: RightsTable, daily: DailyPayoffs) -> np.ndarray:
    """[rows, O] in $/MWh of each right's own hours."""
    return outcomes.means(daily.sums, rights.terms[daily.term].period)


class TermPayoffs:
    """The payoffs of a few rights, kept by day so that they can be taken for any resample."""

    def __init__(self, outcomes: Outcomes, rights: RightsTable, price: np.ndarray) -> None:
        self._rights = rights
        self._daily = list(daily_payoffs(outcomes, rights, price))

    def in_outcomes(self, outcomes: Outcomes) -> np.ndarray:
        """[R, O] in $/MWh of each right's own hours."""
        payoff = np.zeros((len(self._rights), len(outcomes)))
        for daily in self._daily:
            payoff[daily.rows] = outcome_payoffs(outcomes, self._rights, daily)
        return payoff


class TermAmounts:
    """Hourly amounts [N, T] in $/h, such as charges. They are scaled to the term class by class."""

    def __init__(self, outcomes: Outcomes, hourly: np.ndarray) -> None:
        history = outcomes.history
        self._daily = [
            history.daily_sums(slots, hourly[:, history.hours_in(slots)])
            for slots in outcomes.term.slot_groups()
        ]

    def in_outcomes(self, outcomes: Outcomes) -> np.ndarray:
        """[N, O] as means over the term's hours."""
        share_of_slot = outcomes.term.slot_counts.sum(axis=0) / outcomes.term.hours
        parts = [share_of_slot[daily.slots].sum() * outcomes.means(daily) for daily in self._daily]
        return np.sum(parts, axis=0)


def _split(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _stacked(history: History, parts: list[DailySums]) -> DailySums:
    slots = parts[0].slots
    total = np.vstack([part.total for part in parts])
    if all(part.known_hours is None for part in parts):
        return DailySums(slots=slots, total=total, known_hours=None)
    every_hour = history.hours_by_day(slots)
    known = [
        np.broadcast_to(every_hour, part.total.shape)
        if part.known_hours is None
        else part.known_hours
        for part in parts
    ]
    return DailySums(slots=slots, total=total, known_hours=np.vstack(known))

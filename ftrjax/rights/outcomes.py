"""Outcomes: ways that a whole term could go, put together from the days of a history.

Congestion lasts for weeks, so hours are not independent, and neither are days. An outcome is
therefore a run of consecutive days as long as the period. One starts on each day of the history,
and runs wrap round at its end. In an outcome a right pays, for each of its hours in the period,
its mean payoff over its class's hours in the run.

A short history has too few different runs. Its outcomes are drawn instead, from runs of seven days
(a circular block bootstrap), which understates the risk.

Shapes: T hours and Y days of history, D days of the period, O outcomes, R series.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ftrjax.rights.auction_term import AuctionTerm
from ftrjax.rights.calendars import LocalTimes, Slots
from ftrjax.rights.terms import ALL_TIME, Period

WEEK = 7
LONG_HISTORY = 3  # periods; from this length on, every run of days is an outcome
DRAWN_OUTCOMES = 1000

_LEAST_KNOWN = 0.5  # the share of a run's hours that a series must have, for its mean to count
_RAKING_ROUNDS = 100


class DailySums(NamedTuple):
    """Some hourly series, over the hours of some slots."""

    slots: Slots
    total: np.ndarray  # [R, Y]
    known_hours: np.ndarray | None  # [R, Y]; None if no series lacks an hour


@dataclass(frozen=True, eq=False, kw_only=True)
class History:
    """The hours that stand for a term."""

    times: LocalTimes
    days: np.ndarray  # [Y] in order, and with those of the `times`; runs pass over any gap
    simulates_period: bool  # whether they are scenarios of the period's own days

    @cached_property
    def _day_of_hour(self) -> np.ndarray:
        return np.searchsorted(self.days, self.times.day)

    def hours_in(self, slots: Slots) -> np.ndarray:
        """The places of the hours in these slots, day by day."""
        places = np.flatnonzero(slots[self.times.slot])
        return places[np.argsort(self._day_of_hour[places], kind="stable")]

    def hours_by_day(self, slots: Slots) -> np.ndarray:
        """[Y] how many hours each day has in these slots."""
        return np.bincount(self._day_of_hour, slots[self.times.slot], len(self.days))

    def daily_sums(self, slots: Slots, values: np.ndarray) -> DailySums:
        """Of `values` with a column for each of `hours_in(slots)`. NaN is a missing hour."""
        counts = self.hours_by_day(slots).astype(int)
        has_hours = counts > 0
        starts = (np.cumsum(counts) - counts)[has_hours]

        def by_day(hourly: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(hourly), len(counts)))
            if len(starts):
                sums[:, has_hours] = np.add.reduceat(hourly, starts, axis=1, dtype=float)
            return sums

        total = by_day(values)
        if not np.isnan(total).any():
            return DailySums(slots=slots, total=total, known_hours=None)
        is_known = ~np.isnan(values)
        return DailySums(
            slots=slots, total=by_day(np.where(is_known, values, 0)), known_hours=by_day(is_known)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcomes:
    """Which day of the history stands for each day of the period, in each outcome."""

    term: AuctionTerm
    history: History
    runs: np.ndarray  # [O, D] places among the history's days
    is_drawn: bool  # from runs of a week
    keeps_mean: bool  # whether the days are weighted so that the outcomes have the history's mean
    seed: int
    _weights: dict[Any, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, term: AuctionTerm, history: History, seed: int) -> "Outcomes":
        day_count = len(history.days)
        is_drawn = day_count < LONG_HISTORY * len(term.days)
        if is_drawn:
            runs = _drawn_runs(term, history, np.random.default_rng([seed, 2]))
        else:
            runs = (np.arange(day_count)[:, None] + np.arange(len(term.days))) % day_count
        return cls(
            term=term, history=history, runs=runs, is_drawn=is_drawn, keeps_mean=is_drawn, seed=seed
        )

    def __len__(self) -> int:
        return len(self.runs)

    def resampled(self, number: int) -> "Outcomes":
        """The outcomes of another history as long, which is drawn from this one's runs of days."""
        random = np.random.default_rng([self.seed, 3, number])
        length = WEEK if self.is_drawn else len(self.term.days)
        order = np.arange(len(self.history.days))
        for pool in _pools(self.term, self.history):
            count = len(pool.sources)
            starts = random.integers(count, size=(1, math.ceil(count / length)))
            order[pool.sources] = pool.sources[_joined_runs(starts, length, count)[0, :count]]
        return replace(self, runs=order[self.runs], keeps_mean=False)

    def means(self, daily: DailySums, period: Period = ALL_TIME) -> np.ndarray:
        """[R, O] each series' mean in the part of each run that stands for the `period`.

        It is NaN where that part has none of the hours, or the series lacks most of them.
        """
        weights = self._day_weights(daily.slots, period)
        hours = weights @ self.history.hours_by_day(daily.slots)
        hours = np.where(hours > 0, hours, np.nan)
        if daily.known_hours is not None:
            known = daily.known_hours @ weights.T
            hours = np.where(known >= _LEAST_KNOWN * hours, known, np.nan)
        return daily.total @ weights.T / hours

    def _day_weights(self, slots: Slots, period: Period) -> np.ndarray:
        """[O, Y] how much each day of the history counts in each outcome."""
        is_own_day = period.contains(self.term.days)
        key = (slots.tobytes(), is_own_day.tobytes())
        if key not in self._weights:
            weights = self._day_counts(is_own_day)
            if self.keeps_mean:
                weights *= _raking_factors(weights, self.history.hours_by_day(slots))
            self._weights[key] = weights
        return self._weights[key]

    def _day_counts(self, is_own_day: np.ndarray) -> np.ndarray:
        """[O, Y] how often each day of the history occurs in this part of each run."""
        counts = np.zeros((len(self), len(self.history.days)))
        days = self.runs[:, is_own_day]
        if self.history.simulates_period:
            # A right for some days of a simulated month is paid on those very days.
            own = np.flatnonzero(np.isin(self.history.days, self.term.days[is_own_day]))
            if not len(own):
                return counts
            days = own[(days - own[0]) % len(own)]
        np.add.at(counts, (np.arange(len(self))[:, None], days), 1)
        return counts

    def describe(self) -> dict[str, Any]:
        """What the record of a run keeps."""
        days = self.history.days
        span = int((days[-1] - days[0]).astype(int)) + 1
        return {
            "first_day": str(days[0]),
            "last_day": str(days[-1]),
            "days": len(days),
            "missing_days": span - len(days),
            "hours": len(self.history.times.day),
            "simulates_period": self.history.simulates_period,
            "outcomes": len(self),
            "run_days": WEEK if self.is_drawn else len(self.term.days),
            "is_drawn": self.is_drawn,
            "seed": self.seed,
        }


class _Pool(NamedTuple):
    """Some days of the period, and the days of the history that may stand for them."""

    targets: np.ndarray
    sources: np.ndarray


def _pools(term: AuctionTerm, history: History) -> list[_Pool]:
    """Each month of a simulated period is drawn from itself, and any other period from all days."""
    every_day = np.arange(len(history.days))
    if not history.simulates_period:
        return [_Pool(targets=np.arange(len(term.days)), sources=every_day)]
    term_months = term.days.astype("datetime64[M]")
    history_months = history.days.astype("datetime64[M]")
    pools = []
    for month in np.unique(term_months):
        sources = np.flatnonzero(history_months == month)
        targets = np.flatnonzero(term_months == month)
        pools.append(_Pool(targets=targets, sources=sources if len(sources) else every_day))
    return pools


def _drawn_runs(term: AuctionTerm, history: History, random: np.random.Generator) -> np.ndarray:
    """[O, D] each day starts each week of the period about equally often (a balanced bootstrap)."""
    runs = np.zeros((DRAWN_OUTCOMES, len(term.days)), int)
    for pool in _pools(term, history):
        weeks = math.ceil(len(pool.targets) / WEEK)
        evenly = np.arange(DRAWN_OUTCOMES) * len(pool.sources) // DRAWN_OUTCOMES
        starts = np.column_stack([random.permutation(evenly) for _ in range(weeks)])
        places = _joined_runs(starts, WEEK, len(pool.sources))
        runs[:, pool.targets] = pool.sources[places[:, : len(pool.targets)]]
    return runs


def _joined_runs(starts: np.ndarray, length: int, day_count: int) -> np.ndarray:
    """For each row of `starts`, the days of its runs one after another, wrapping round."""
    days = starts[:, :, None] + np.arange(length)
    return days.reshape(len(starts), -1) % day_count


def _raking_factors(counts: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """[Y] factors near 1 on the days, with which every hour weighs alike over all the outcomes.

    The seed then moves the spread of the outcomes but not their mean. This is iterative
    proportional fitting. `counts` [O, Y] are those of the days, and `hours` [Y] each day's.
    """
    counts = counts[counts @ hours > 0]
    is_used = counts.any(axis=0)
    factors = np.ones(len(hours))
    for _ in range(_RAKING_ROUNDS if len(counts) else 0):
        weight_of_an_hour = factors * ((1 / (counts @ (factors * hours))) @ counts)
        even = len(counts) / hours[is_used].sum()
        factors[is_used] *= even / weight_of_an_hour[is_used]
    return factors

"""Bid curves as steps that can be sent to an auction: sound, rounded, and within the budget.

A bid wins at its price or less, and an offer to sell at its price or more. It is on the host.
Shapes: K rights, J price outcomes, S rungs, n steps.
"""

from typing import NamedTuple

import numpy as np

from ftrjax.market.bids.ladder import marginal_values, value_slopes
from ftrjax.market.bids.types import BidProblem

CENT = 0.01  # $/MWh
TENTH = 0.1  # MW
_PASSES = 10
_ROUNDING = 1e-6  # of a cent or a tenth; what a solver leaves of an exact figure


class Curves(NamedTuple):
    """Right by right: the bids from the highest down, and then the offers from the lowest up."""

    right: np.ndarray  # [n]
    price: np.ndarray  # [n] $/MWh
    mw: np.ndarray  # [n] negative for an offer to sell

    def wins(self, prices: np.ndarray) -> np.ndarray:
        """[J, n] whether each step wins at the `prices` [J, K]."""
        own = prices[:, self.right]
        return np.where(self.mw > 0, own <= self.price, own >= self.price)

    def by_right(self, step_mw: np.ndarray, rights: int) -> np.ndarray:
        """[J, K] the sums of MW that are given by step [J, n]."""
        return step_mw @ (self.right[:, None] == np.arange(rights))

    def awards(self, prices: np.ndarray) -> np.ndarray:
        """[J, K] for a player who does not move the `prices`."""
        return self.by_right(self.wins(prices) * self.mw, prices.shape[1])

    def greatest_cost(self, share: np.ndarray) -> float:
        """In $/h, the most that the bids could cost. It is what the budget limits."""
        cost = 0.0
        for right in np.unique(self.right):
            is_bid = (self.right == right) & (self.mw > 0)
            by_step = np.maximum(self.price[is_bid], 0) * np.cumsum(self.mw[is_bid])
            cost += share[right] * by_step.max(initial=0)
        return cost


def rounded_up(price: np.ndarray) -> np.ndarray:
    """To cents, but never below the price itself, so that a bid there still wins."""
    nearest = np.round(price, 2)
    return np.where(nearest >= price, nearest, np.round(nearest + CENT, 2)) + 0.0


class _Values(NamedTuple):
    """[K, S + 1] the marginal value of a right's first MW, at each rung and under the lowest."""

    to_buy: np.ndarray
    to_sell: np.ndarray


def curves_from(
    problem: BidProblem,
    ladder: np.ndarray,
    award_mw: np.ndarray,
    prices: np.ndarray,
) -> Curves:
    """The steps that give the `award_mw` [K, S] at the rungs of a ladder in cents, made sound.

    `prices` [J, K] are those at which the outcomes then clear. No bid is above the mean marginal
    value of its MW, and no offer below it. That value depends on the player's other awards. They
    are taken at their mean in the outcomes next to the step, and also at their mean over all the
    outcomes. So a step is sound whether its price moves with the others or by itself.
    """
    least = -_tenths_down(-np.asarray(problem.min_mw))
    levels = np.maximum(_in_tenths(problem, ladder, award_mw), least[:, None])
    levels = np.column_stack([least, levels])  # the first is the award above every rung
    interval = np.sum(prices[:, :, None] <= ladder, axis=2)
    awards = np.take_along_axis(levels, interval.T, axis=1).T
    chances = np.asarray(problem.chances)
    slope = np.asarray(value_slopes(problem))

    def first_mw_value(beside: np.ndarray) -> np.ndarray:
        return np.asarray(marginal_values(problem, beside)) + slope * beside

    by_right = zip(first_mw_value(awards).T, interval.T, strict=True)
    nearby = np.array([_means_at_rungs(*own, chances, ladder.shape[1]) for own in by_right])
    values = _Values(to_buy=nearby, to_sell=nearby)
    curves = _steps(ladder, levels, values, slope, prices.max(axis=0))

    # Moving one right's steps changes its mean award, and with it the others' values.
    for _ in range(_PASSES):
        overall = first_mw_value(np.average(curves.awards(prices), axis=0, weights=chances))[
            :, None
        ]
        if np.all(values.to_buy <= overall) and np.all(values.to_sell >= overall):
            break
        values = _Values(
            to_buy=np.minimum(values.to_buy, overall), to_sell=np.maximum(values.to_sell, overall)
        )
        curves = _steps(ladder, levels, values, slope, prices.max(axis=0))
    return curves


def _steps(
    ladder: np.ndarray,
    levels: np.ndarray,
    values: _Values,
    slope: np.ndarray,
    highest_price: np.ndarray,
) -> Curves:
    steps = []
    for right, rungs in enumerate(ladder):
        own_values = _Values(to_buy=values.to_buy[right], to_sell=values.to_sell[right])
        for price, mw in _steps_of(rungs, levels[right], own_values, slope[right]):
            # An offer that no outcome reaches would only be clutter.
            if mw > 0 or price <= highest_price[right]:
                steps.append((right, price, mw))
    right_of_step, prices, step_mw = np.array(steps).reshape(-1, 3).T
    return Curves(right=right_of_step.astype(int), price=prices + 0.0, mw=step_mw)


def _in_tenths(problem: BidProblem, ladder: np.ndarray, award_mw: np.ndarray) -> np.ndarray:
    """[K, S] the nearest tenths within the limits, or lower ones where the budget needs it."""
    most = _tenths_down(np.asarray(problem.max_mw))[:, None]
    unit_cost = np.asarray(problem.share)[:, None] * np.maximum(ladder, 0)

    def greatest_costs(levels: np.ndarray) -> np.ndarray:
        return np.max(unit_cost * levels, axis=1, initial=0)

    levels = np.minimum(np.round(award_mw, 1), most)
    if greatest_costs(levels).sum() > problem.budget:
        allowed = greatest_costs(award_mw)
        allowed *= min(1.0, problem.budget / max(allowed.sum(), np.finfo(float).tiny))
        is_over = unit_cost * levels > allowed[:, None]
        affordable = allowed[:, None] / np.where(is_over, unit_cost, 1.0)
        levels = np.where(is_over, _tenths_down(affordable, slack=1e-3), levels)
    while greatest_costs(levels).sum() > problem.budget:
        dearest = np.unravel_index(np.argmax(unit_cost * levels), levels.shape)
        levels[dearest] = np.round(levels[dearest] - TENTH, 1)
    # An award may not fall with the price.
    return np.minimum.accumulate(levels[:, ::-1], axis=1)[:, ::-1]


def _tenths_down(mw: np.ndarray, slack: float = _ROUNDING) -> np.ndarray:
    return np.floor(mw / TENTH + slack) / 10


def _means_at_rungs(
    value: np.ndarray, interval: np.ndarray, chances: np.ndarray, rungs: int
) -> np.ndarray:
    """[S + 1] the mean of a `value` [J] around each rung, and last under the lowest one."""
    weight = np.bincount(interval, chances, rungs + 1)
    has_outcomes = np.flatnonzero(weight)
    means = np.bincount(interval, chances * value, rungs + 1)[has_outcomes] / weight[has_outcomes]
    return np.interp(np.arange(rungs + 1) + 0.5, has_outcomes, means)


def _steps_of(
    rungs: np.ndarray, levels: np.ndarray, values: _Values, slope: float
) -> list[tuple[float, float]]:
    """One right's prices and MW. Its marginal value at each rung is `values - slope * MW`."""
    # What is sold even at the lowest rung is offered at any price that is sound.
    rungs = np.append(rungs, -np.inf)
    levels = np.append(levels, max(levels[-1], 0))
    bids = []
    offers = []
    for place, rung in enumerate(rungs):
        start = levels[place]
        stop = levels[place + 1]
        if stop > max(start, 0):
            mean_value = values.to_buy[place] - slope * (max(start, 0) + stop) / 2
            bids.append((min(rung, _cents_down(mean_value)), stop - max(start, 0)))
        if start < min(stop, 0):
            mean_value = values.to_sell[place] - slope * (start + min(stop, 0)) / 2
            # Mirrored, so that offers are merged as bids are.
            offers.append((min(-rung - CENT, _cents_down(-mean_value)), min(stop, 0) - start))
    most = len(rungs) - 1
    merged_bids = _merged(bids, most)
    merged_offers = [(-price, -mw) for price, mw in _merged(offers[::-1], most)]
    if merged_bids:  # the player must not trade with itself
        lowest_offer = round(merged_bids[0][0] + CENT, 2)
        merged_offers = [(max(price, lowest_offer), mw) for price, mw in merged_offers]
    return [*merged_bids, *merged_offers]


def _cents_down(price: float) -> float:
    return float(np.floor(price / CENT + 1e-3) / 100)


def _merged(steps: list[tuple[float, float]], most: int) -> list[tuple[float, float]]:
    """Bids in falling order of price, and at most so many. A merged step has the lower price."""
    merged: list[tuple[float, float]] = []
    for price, mw in steps:
        price = round(price, 2)
        if merged and (price >= merged[-1][0] or len(merged) == most):
            last_price, last_mw = merged.pop()
            merged.append((min(price, last_price), round(mw + last_mw, 1)))
        else:
            merged.append((price, round(mw, 1)))
    return merged

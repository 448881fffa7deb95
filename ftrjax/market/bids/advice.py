"""The best curves of a player who does not move prices, the bound on them, and the frontier.

It is on the host, and takes a `BidProblem` of NumPy arrays that all have their full shapes.
Shapes: K rights, J price outcomes, S rungs.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ftrjax._jax.compiled import compiled
from ftrjax.market.bids.curves import Curves, curves_from
from ftrjax.market.bids.ladder import best_on_ladder, mean_utility, utilities
from ftrjax.market.bids.outcomes import filled_ladder, first_ladder, with_unseen_prices
from ftrjax.market.bids.types import BidProblem, LadderBids
from ftrjax.status import Status

TOLERANCE_FACTORS = np.array([0.25, 0.5, 1.0, 2.0, 4.0])  # of the frontier
OWN = 2  # the place of the player's own tolerance among those

_REFITS = 2
_BOUND_WORK = 2e9  # the outcomes that are bounded, times the cube of the rights


class Cleared(NamedTuple):
    """Curves, and what becomes of them in each price outcome."""

    curves: Curves
    prices: np.ndarray  # [J, K] $/MWh
    award_mw: np.ndarray  # [J, K]


class Advice(NamedTuple):
    cleared: Cleared
    frontier: list[Cleared | None]  # for each of `TOLERANCE_FACTORS`; None where it failed
    utility: float  # $/h
    budget_value: float
    bound: float  # $/h, on the utility of any curves
    share_of_bound: float  # that the curves reach; NaN if the bound is 0 or not known


def advise(problem: BidProblem, steps: int) -> Advice | None:
    """None if the solver fails."""
    fitted = with_unseen_prices(problem)
    ladder = first_ladder(problem, steps)
    found = solve_frontier(fitted, ladder)
    if found[OWN].status != Status.OK:
        return None

    frontier: list[Cleared | None] = []
    for factor, each in zip(TOLERANCE_FACTORS, found, strict=True):
        own = fitted._replace(risk_tolerance=factor * fitted.risk_tolerance)
        curves = curves_from(own, ladder, np.asarray(each.award_mw), np.asarray(own.prices))
        frontier.append(_cleared(problem, curves) if each.status == Status.OK else None)

    curves, budget_value = _refitted(fitted, ladder, found[OWN])
    cleared = frontier[OWN] = _cleared(problem, curves)
    utility = float(mean_utility(problem, cleared.award_mw))
    regret = _regret(problem, cleared.award_mw)
    return Advice(
        cleared=cleared,
        frontier=frontier,
        utility=utility,
        budget_value=budget_value,
        bound=utility + regret,
        share_of_bound=share_of_bound(utility, regret),
    )


def no_bids(prices: np.ndarray) -> Advice:
    """The advice to stay out of an auction with these price outcomes [J, K]."""
    none = Curves(right=np.zeros(0, int), price=np.zeros(0), mw=np.zeros(0))
    cleared = Cleared(curves=none, prices=prices, award_mw=np.zeros(prices.shape))
    return Advice(
        cleared=cleared,
        frontier=[cleared if factor == 1 else None for factor in TOLERANCE_FACTORS],
        utility=0.0,
        budget_value=0.0,
        bound=np.nan,
        share_of_bound=np.nan,
    )


def share_of_bound(utility: float, regret: float) -> float:
    bound = utility + regret
    return utility / bound if bound > 1e-9 else np.nan


def solve_frontier(
    problem: BidProblem, ladder: np.ndarray, bids: np.ndarray | None = None
) -> list[LadderBids]:
    """The optimum for each of `TOLERANCE_FACTORS`, as one batch."""
    tolerances = problem.risk_tolerance * TOLERANCE_FACTORS
    found = jax.device_get(compiled(for_tolerances)(problem, ladder, bids, tolerances))
    return [LadderBids._make(fields) for fields in zip(*found, strict=True)]


def for_tolerances(problem: BidProblem, ladder: Any, bids: Any, tolerances: Any) -> LadderBids:
    def solve(tolerance: Any) -> LadderBids:
        return best_on_ladder(problem._replace(risk_tolerance=tolerance), ladder, bids)

    return jax.vmap(solve)(tolerances)


def with_foresight(problem: BidProblem) -> LadderBids:
    """The optimum in each price outcome by itself: a ladder of one rung, at that very price."""

    def solve(prices: Any) -> LadderBids:
        alone = problem._replace(prices=prices[None], chances=np.ones(1))
        return best_on_ladder(alone, prices[:, None])

    return jax.lax.map(solve, problem.prices)


def _cleared(problem: BidProblem, curves: Curves) -> Cleared:
    prices = np.asarray(problem.prices)
    return Cleared(curves=curves, prices=prices, award_mw=curves.awards(prices))


def _refitted(problem: BidProblem, ladder: np.ndarray, found: LadderBids) -> tuple[Curves, float]:
    """The best curves of a few ladders, and the value of the budget there.

    Making steps sound moves their prices, and rungs without a step are wasted. So each new ladder
    has the last steps' prices, with the spare rungs among them.
    """
    prices = np.asarray(problem.prices)
    candidates = []
    for refit in range(_REFITS + 1):
        curves = curves_from(problem, ladder, np.asarray(found.award_mw), prices)
        utility = float(mean_utility(problem, curves.awards(prices)))
        candidates.append((utility, curves, float(found.budget_value)))
        new_ladder = _ladder_of_steps(curves, ladder)
        if refit == _REFITS or np.array_equal(new_ladder, ladder):
            break
        ladder = new_ladder
        found = jax.device_get(compiled(best_on_ladder)(problem, ladder))
        if found.status != Status.OK:
            break
    _, curves, budget_value = max(candidates, key=lambda candidate: candidate[0])
    return curves, budget_value


def _ladder_of_steps(curves: Curves, ladder: np.ndarray) -> np.ndarray:
    new_ladder = ladder.copy()
    for right in np.unique(curves.right):
        is_own = curves.right == right
        # An offer's rung is the last price at which it does not sell.
        used = np.round(curves.price[is_own] - 0.01 * (curves.mw[is_own] < 0), 2)
        old = ladder[right]
        above = old[old > used.max()].min(initial=np.inf)
        below = old[old < used.min()].max(initial=-np.inf)
        highest = above if np.isfinite(above) else used.max()
        lowest = below if np.isfinite(below) else used.min()
        new_ladder[right] = filled_ladder(used, len(old), lowest, highest)
    return new_ladder


def _regret(problem: BidProblem, award_mw: np.ndarray) -> float:
    """What seeing the prices first would add to the mean utility. NaN if the solver fails.

    With many rights it is taken over evenly spaced outcomes.
    """
    count, rights = award_mw.shape
    taken = int(np.clip(_BOUND_WORK / rights**3, 1, count))
    sample = np.linspace(0, count - 1, taken).astype(int)
    problem = problem._replace(
        prices=np.asarray(problem.prices)[sample], chances=np.asarray(problem.chances)[sample]
    )
    best = jax.device_get(compiled(with_foresight)(problem))
    if np.any(best.status != Status.OK):
        return np.nan
    regrets = np.maximum(best.utility - utilities(problem, award_mw[sample]), 0)
    return float(np.average(regrets, weights=problem.chances))

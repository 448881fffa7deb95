"""A player's exact best response in the forward auction, by branch and bound on the host.

The convex relaxation drops the complementarity of the traders' and the operator's conditions.
Where its bound is loose, branching makes one pair at a time complementary again: in one branch the
slack is 0, and in the other the price. The branch with the highest bound is explored first.
Everything is in the units of a `ScaledMarket`.
"""

import heapq
import itertools
import time
from typing import NamedTuple

import numpy as np

from ftrjax.market.forward.limits import Holdings
from ftrjax.market.forward.player import FringeOutcome, PlayerProblem
from ftrjax.market.forward.relaxation import Branching, Pair, Relaxed, relax

_COMPLEMENTARY = 0.01  # of the regret allowed; a relaxation whose gaps add up to less is exact
_CLOSE_ENOUGH = 1.1  # once a player fails, its regret is only narrowed down to this ratio
_OVERSHOOT = 1e-3  # of a move; where a price is about to drop, a little more settles the tie


class BestHoldings(NamedTuple):
    """The best holdings found. Gains are in utility, over that of the present holdings."""

    gain: float
    bound: float  # on the gain of any holdings
    holdings: Holdings
    fringe: FringeOutcome  # the response to them


class _Branch(NamedTuple):
    """A branch that waits to be explored. The heap sorts by the first two fields."""

    minus_bound: float  # its parent's bound, negated since the heap gives the least first
    age: int  # among equal bounds, the older branch goes first
    branching: Branching


def best_holdings(problem: PlayerProblem, allowed: float, seconds: float) -> BestHoldings:
    """Branch until the gain is known to be under or over `allowed`, or for so many `seconds`."""
    deadline = time.monotonic() + seconds
    best = BestHoldings(
        gain=0.0, bound=np.inf, holdings=problem.present_holdings, fringe=problem.present_fringe
    )
    ages = itertools.count()
    waiting = [_Branch(minus_bound=-np.inf, age=next(ages), branching={})]
    pruned_bound = 0.0  # the highest bound of a branch that is not pursued
    while waiting:
        branch = heapq.heappop(waiting)
        relaxed = relax(problem, branch.branching)

        # If the solver fails, the parent's bound stands and there is nothing to branch on.
        bound = -branch.minus_bound
        gaps: dict[Pair, float] = {}
        is_exact = True
        if relaxed is not None:
            bound = min(relaxed.bound, bound)
            gaps = {pair: gap for pair, gap in relaxed.gaps.items() if pair not in branch.branching}
            is_exact = sum(gaps.values()) < _COMPLEMENTARY * allowed
            if bound > max(allowed, _CLOSE_ENOUGH * best.gain):
                best = _improved(problem, best, relaxed, is_exact)

        good_enough = _CLOSE_ENOUGH * best.gain if best.gain > allowed else allowed
        if is_exact or bound <= good_enough:
            pruned_bound = max(pruned_bound, bound)
        else:
            widest = max(gaps, key=gaps.__getitem__)
            for zero in ("price", "slack"):
                branching: Branching = {**branch.branching, widest: zero}
                child = _Branch(minus_bound=-bound, age=next(ages), branching=branching)
                heapq.heappush(waiting, child)
        if time.monotonic() > deadline:
            break

    waiting_bounds = [-branch.minus_bound for branch in waiting]
    return best._replace(bound=max(pruned_bound, best.gain, *waiting_bounds))


def _improved(
    problem: PlayerProblem, best: BestHoldings, relaxed: Relaxed, is_exact: bool
) -> BestHoldings:
    """Try the relaxation's holdings in the real auction, and keep them if they beat `best`."""
    candidates = [relaxed.holdings]
    if is_exact:
        move = relaxed.holdings - problem.present_holdings
        candidates.append(relaxed.holdings + _OVERSHOOT * move)
    for candidate in candidates:
        holdings = candidate.clip(problem.lower, problem.upper)
        fringe = problem.clear(holdings)
        if fringe is None:
            continue
        gain = problem.utility(holdings, fringe.price) - problem.present_utility
        if gain > best.gain:
            best = BestHoldings(gain=gain, bound=np.inf, holdings=holdings, fringe=fringe)
    return best

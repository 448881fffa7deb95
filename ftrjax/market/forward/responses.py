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

from ftrjax.market.forward.player import Bundle, Response
from ftrjax.market.forward.relaxation import Branching, Pair, Relaxed, relax_jointly

_COMPLEMENTARY = 0.01  # of the regret allowed; a relaxation whose gaps add up to less is exact
_CLOSE_ENOUGH = 1.1  # once a player fails, its regret is only narrowed down to this ratio
_OVERSHOOT = 1e-3  # of a move; where a price is about to drop, a little more settles the tie


class BestHoldings(NamedTuple):
    """The best holdings found, and a bound on the gain of any holdings."""

    response: Response
    bound: float


class _Branch(NamedTuple):
    """A branch that waits to be explored. The heap sorts by the first two fields."""

    minus_bound: float  # its parent's bound, negated since the heap gives the least first
    age: int  # among equal bounds, the older branch goes first
    branching: Branching


def best_holdings(bundle: Bundle, allowed: float, seconds: float) -> BestHoldings:
    """Branch until the gain is known to be under or over `allowed`, or for so many `seconds`."""
    deadline = time.monotonic() + seconds
    best = bundle.present()
    ages = itertools.count()
    waiting = [_Branch(minus_bound=-np.inf, age=next(ages), branching={})]
    pruned_bound = 0.0  # the highest bound of a branch that is not pursued
    while waiting:
        branch = heapq.heappop(waiting)
        relaxed = relax_jointly(bundle, branch.branching)

        # If the solver fails, the parent's bound stands and there is nothing to branch on.
        bound = -branch.minus_bound
        gaps: dict[Pair, float] = {}
        is_exact = True
        if relaxed is not None:
            bound = min(relaxed.bound, bound)
            gaps = {pair: gap for pair, gap in relaxed.gaps.items() if pair not in branch.branching}
            is_exact = sum(gaps.values()) < _COMPLEMENTARY * allowed
            if bound > max(allowed, _CLOSE_ENOUGH * best.gain):
                best = _improved(bundle, best, relaxed, is_exact)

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
    return BestHoldings(response=best, bound=max(pruned_bound, best.gain, *waiting_bounds))


def _improved(bundle: Bundle, best: Response, relaxed: Relaxed, is_exact: bool) -> Response:
    """Try the relaxation's holdings in the real auction, and keep them if they beat `best`."""
    best = bundle.better_of(best, relaxed.holdings)
    if is_exact:
        move = relaxed.holdings - bundle.problems[0].present_holdings
        best = bundle.better_of(best, relaxed.holdings + _OVERSHOOT * move)
    return best

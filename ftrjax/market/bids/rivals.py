"""The best curves of a player whose bids move prices.

Around a cleared auction, prices are linear in the player's awards. So curves are fitted on a ladder
with that slope, and then cleared again in full. The best that are found in a few such rounds stand,
and the equilibrium's own fixed MW are among the candidates. It is on the host.
"""

import numpy as np

from ftrjax.market.bids.advice import (
    OWN,
    TOLERANCE_FACTORS,
    Advice,
    Cleared,
    share_of_bound,
    solve_frontier,
)
from ftrjax.market.bids.clearing import Auctioneer, Candidate
from ftrjax.market.bids.curves import CENT, Curves, curves_from, rounded_up
from ftrjax.market.bids.ladder import marginal_values, value_slopes
from ftrjax.market.bids.outcomes import first_ladder
from ftrjax.market.bids.types import LadderBids
from ftrjax.status import Status

_ROUNDS = 3
_MOVES = (1.0, 0.5, 0.2)  # shares of the way from the best awards so far to a ladder's optimum


def advise_against(
    auctioneer: Auctioneer, judge: Auctioneer, steps: int
) -> tuple[Advice, float] | None:
    """The advice, and the utility of the equilibrium's fixed MW. None if the solver fails.

    The curves are fitted on the `auctioneer`'s profiles, and their figures are on the `judge`'s.
    """
    fixed = _fixed_mw(auctioneer)
    if fixed is None:
        return None
    best = fixed
    for _ in range(_ROUNDS):
        fit = _Fit(auctioneer, best, steps)
        candidates = (auctioneer.clear(fit.curves(fit.frontier[OWN], move)) for move in _MOVES)
        better = next((c for c in candidates if c and c.utility > best.utility), None)
        if better is None:
            break
        best = better

    fit = _Fit(auctioneer, best, steps)
    judged = judge.clear(best.cleared.curves)
    judged_fixed = judge.clear(fixed.cleared.curves)
    if judged is None or judged_fixed is None:
        return None
    frontier: list[Cleared | None] = []
    for place, (factor, each) in enumerate(zip(TOLERANCE_FACTORS, fit.frontier, strict=True)):
        candidate = judged if place == OWN else judge.clear(fit.curves(each, 1.0, factor))
        frontier.append(candidate.cleared if candidate and each.status == Status.OK else None)
    regret = judge.regret(judged)
    advice = Advice(
        cleared=judged.cleared,
        frontier=frontier,
        utility=judged.utility,
        budget_value=float(fit.frontier[OWN].budget_value),
        bound=judged.utility + regret,
        share_of_bound=share_of_bound(judged.utility, regret),
    )
    return advice, judged_fixed.utility


def _fixed_mw(auctioneer: Auctioneer) -> Candidate | None:
    """The equilibrium's MW as one step for each right, at the highest price that is sound."""
    problem = auctioneer.problem
    own_mw = auctioneer.rivals.own_mw[auctioneer.traded]
    mean_value = marginal_values(problem, own_mw) + value_slopes(problem) * own_mw / 2
    ladder = rounded_up(mean_value)[:, None]
    alone = problem._replace(chances=np.ones(1))
    return auctioneer.clear(curves_from(alone, ladder, own_mw[:, None], ladder.T))


class _Fit:
    """The ladder QP around some cleared curves, solved for each tolerance of the frontier."""

    def __init__(self, auctioneer: Auctioneer, around: Candidate, steps: int) -> None:
        self._problem = auctioneer.linearised(around)
        self._mean_mw = np.average(around.cleared.award_mw, axis=0, weights=self._problem.chances)
        # The rungs sort the profiles by their prices at no award, which the curves do not move.
        ladder = first_ladder(self._problem, steps)
        self._rung = np.sum(np.asarray(self._problem.prices)[:, :, None] <= ladder, axis=2) - 1

        # The bids depend on the awards, and under a budget the awards depend on the bids.
        levels = np.repeat(self._mean_mw[:, None], steps, axis=1)
        for _ in range(2 if np.isfinite(self._problem.budget) else 1):
            bids = self._bids(self._prices(levels), steps)
            self.frontier = solve_frontier(self._problem, ladder, bids)
            levels = np.asarray(self.frontier[OWN].award_mw)

    def curves(self, found: LadderBids, move: float, tolerance_factor: float = 1.0) -> Curves:
        """Those that go the share `move` of the way from the mean awards to the ones `found`."""
        start = self._mean_mw[:, None]
        levels = start + move * (np.asarray(found.award_mw) - start)
        prices = self._prices(levels)
        tolerance = tolerance_factor * self._problem.risk_tolerance
        problem = self._problem._replace(risk_tolerance=tolerance)
        return curves_from(problem, self._bids(prices, levels.shape[1]), levels, prices)

    def _prices(self, levels: np.ndarray) -> np.ndarray:
        """[J, F] if each profile wins the award of its rung."""
        awards = np.take_along_axis(levels, self._rung.T, axis=1).T
        return np.asarray(self._problem.prices + np.sum(self._problem.impact * awards[:, None], 2))

    def _bids(self, prices: np.ndarray, steps: int) -> np.ndarray:
        """[F, S] for each rung, a bid that wins in its own profiles and not in the dearer ones."""
        is_at_or_under = self._rung[:, :, None] >= np.arange(steps)
        dearest = np.where(is_at_or_under, prices[:, :, None], -np.inf).max(axis=0)
        dearest = np.maximum(dearest, prices.min(axis=0)[:, None] - CENT)
        next_dearer = np.where(is_at_or_under, np.inf, prices[:, :, None]).min(axis=0)

        # The first step should always win. That costs nothing, unless it takes up a budget.
        margin = np.ptp(prices, axis=0) / 10
        if not np.isfinite(self._problem.budget):
            margin += 10 * np.sqrt(np.diagonal(self._problem.covariance))
        above_all = dearest + margin[:, None]
        bids = np.where(np.isfinite(next_dearer), (dearest + next_dearer) / 2, above_all)
        return np.minimum.accumulate(rounded_up(np.maximum(bids, dearest)), axis=1)

"""The price outcomes that curves are fitted to, and the prices on their ladder. It is on the host.

Shapes: K rights, J price outcomes, S rungs.
"""

import numpy as np

from ftrjax.market.bids.curves import CENT, rounded_up
from ftrjax.market.bids.ladder import marginal_values
from ftrjax.market.bids.types import BidProblem

FEW_OUTCOMES = 50
_ADDED = 400  # outcomes of each kind
_WIDE_WEIGHT = 1e-4  # so little that the awards at the prices seen stay as they are


def with_unseen_prices(problem: BidProblem) -> BidProblem:
    """The problem with more outcomes, if it has only a few. A fit to those alone would be brittle.

    A few outcomes show the rights' prices moving together by chance. Curves would count on that,
    and could all win at once. So the prices seen are also recombined at random, with the weight of
    two more outcomes. Nor do they say what to bid at other prices. So widely scattered ones are
    added, with a tiny weight.
    """
    prices = np.asarray(problem.prices)
    count, rights = prices.shape
    if count >= FEW_OUTCOMES:
        return problem
    random = np.random.default_rng(0)
    chance = np.asarray(problem.chances) / np.sum(problem.chances)
    # Each outcome occurs equally often, so that each right's own prices keep their chances.
    repeats = _ADDED // count
    in_turn = np.tile(np.arange(count), repeats)
    picks = np.column_stack([random.permutation(in_turn) for _ in range(rights)])
    recombined = np.take_along_axis(prices, picks, axis=0)

    std = np.sqrt(np.diagonal(problem.covariance)) + CENT
    correlation = problem.covariance / np.outer(std, std)
    as_payoffs = random.multivariate_normal(np.zeros(rights), correlation, _ADDED, "ignore")
    shock = (as_payoffs + random.normal(size=(_ADDED, rights))) / np.sqrt(2)
    scattered = prices[random.integers(count, size=_ADDED)] + _reach(problem) * shock

    chances = [
        chance * count,
        np.full(len(recombined), 2 / len(recombined)),
        np.full(_ADDED, _WIDE_WEIGHT * count / _ADDED),
    ]
    return problem._replace(
        prices=np.vstack([prices, recombined, scattered]), chances=np.concatenate(chances)
    )


def first_ladder(problem: BidProblem, rungs: int) -> np.ndarray:
    """[K, S] in cents: each right's prices if they are few, and otherwise their quantiles.

    Rungs that are left over go where the gaps are widest, between the highest value that the right
    could have and well under its prices.
    """
    prices = np.asarray(problem.prices)
    chance = np.asarray(problem.chances) / np.sum(problem.chances)
    highest = np.maximum(marginal_values(problem, np.asarray(problem.min_mw)), prices.max(axis=0))
    lowest = prices.min(axis=0) - _reach(problem)
    shares = np.arange(1, rungs + 1) / rungs
    ladder = []
    for right, own in enumerate(prices.T):
        seen = np.unique(rounded_up(own))
        if len(seen) > rungs:
            seen = rounded_up(np.quantile(own, shares, weights=chance, method="inverted_cdf"))
        ladder.append(filled_ladder(seen, rungs, lowest[right], highest[right]))
    return np.array(ladder)


def filled_ladder(prices: np.ndarray, rungs: int, lowest: float, highest: float) -> np.ndarray:
    """[S] these prices, and others that halve the widest gaps, from the highest down."""
    ladder = np.unique(prices)[::-1][:rungs]
    while len(ladder) < rungs:
        edges = np.concatenate(
            [[max(highest, *ladder, lowest)], ladder, [min(lowest, *ladder, highest)]]
        )
        widest = np.argmax(edges[:-1] - edges[1:])
        ladder = np.insert(ladder, widest, rounded_up(edges[widest : widest + 2].mean()))
    return np.sort(ladder)[::-1]


def _reach(problem: BidProblem) -> np.ndarray:
    """[K] how far from its prices so far a right's price may turn out to be, in $/MWh."""
    prices = np.asarray(problem.prices)
    value = marginal_values(problem, np.zeros(prices.shape[1]))
    to_value = np.abs(value - prices.mean(axis=0))
    return np.max(
        [np.ptp(prices, axis=0), to_value, np.sqrt(np.diagonal(problem.covariance)) / 2], 0
    )

"""The player's problem, with the prices that the auction could have if its bids move none.

Shapes: K rights on sale, of which the player may trade F; J price outcomes.
"""

from typing import Any, NamedTuple

import numpy as np

from ftrjax.commands.bid.hedger import Hedger
from ftrjax.errors import InputError, warn
from ftrjax.io.books.auction_prices import AuctionPrices
from ftrjax.io.names import listing
from ftrjax.market.bids.types import BidProblem
from ftrjax.rights.products import right_names

MOST_OUTCOMES = 2000  # of the term, to take as price outcomes
LEAST_MW = 0.1  # a right with a narrower range than this cannot be bid for


class PriceOutcomes(NamedTuple):
    traded: np.ndarray  # [F] places among the rights on sale
    prices: np.ndarray  # [J, F] $/MWh
    summary: dict[str, Any]


def tradable(hedger: Hedger) -> np.ndarray:
    return np.flatnonzero((hedger.max_mw >= LEAST_MW) | (hedger.min_mw <= -LEAST_MW))


def bid_problem(hedger: Hedger, outcomes: PriceOutcomes, budget: float | None) -> BidProblem:
    """`budget` is in dollars for the term, or in $/h without one."""
    traded = outcomes.traded
    covariance = hedger.payoff_covariance[np.ix_(traded, traded)]
    return BidProblem(
        mean_payoff=hedger.mean_payoff[traded],
        covariance=covariance + hedger.model_risk**2 * np.eye(len(traded)),
        charge_covariance=hedger.charge_covariance[traded],
        risk_tolerance=np.array(hedger.risk_tolerance, float),
        max_mw=hedger.max_mw[traded],
        prices=outcomes.prices,
        budget=np.array(np.inf if budget is None else budget / (hedger.term_hours or 1)),
        min_mw=hedger.min_mw[traded],
        chances=np.ones(len(outcomes.prices)),
        share=hedger.share[traded],
    )


def from_payoffs(hedger: Hedger) -> PriceOutcomes:
    """With nothing known of the auction: each outcome's payoffs, moved halfway to their mean."""
    traded = tradable(hedger)
    stride = 1 + (len(hedger.payoff) - 1) // MOST_OUTCOMES
    prices = (hedger.payoff[::stride] + hedger.mean_payoff)[:, traded] / 2
    return PriceOutcomes(traded, prices, {"source": "payoffs", "count": len(prices)})


def from_past_auctions(hedger: Hedger, auctions: AuctionPrices) -> PriceOutcomes:
    """A right that they lack is left out. Where only some lack it, it takes the others' in turn."""
    wanted = tradable(hedger)
    rights = hedger.rights.take(wanted)
    prices = auctions.of_rights(rights, hedger.place_of).to_numpy(copy=True)
    names = np.array(right_names(rights.frame), object)
    is_known = ~np.isnan(prices)
    has_price = is_known.any(axis=0)
    if len(wanted) and not has_price.any():
        raise InputError(
            f"{auctions.name}: there is no price for any right that the player could trade:"
            f" {listing(names, 6)}. Add rows for those, list `paths` and `classes` that it has, or"
            " leave out --auction-prices."
        )
    if not has_price.all():
        warn(
            f"{auctions.name}: there is no price for {listing(names[~has_price], 6)}, so those get"
            " no bid. Add rows for them, or leave out --auction-prices."
        )
    for right in np.flatnonzero(has_price):
        known = prices[is_known[:, right], right]
        prices[~is_known[:, right], right] = np.resize(known, len(prices) - len(known))
    summary = {
        "source": "auctions",
        "count": len(prices),
        "lacking": names[~has_price].tolist(),
        "filled": int(np.sum(~is_known[:, has_price])),
        "lacks_classes": auctions.lacks_classes and "class" in rights.frame,
    }
    return PriceOutcomes(wanted[has_price], prices[:, has_price], summary)

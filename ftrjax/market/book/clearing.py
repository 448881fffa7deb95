"""Clear one book by row generation: limits join its linear program as they are violated.

The simplex method gives the answer. In a large book it would spend its time on bids far from their
price, so Newton's method on a smoothed book first finds the limits that bind, and interior-point
steps then come so near the optimum that few pivots are left.
"""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ftrjax.grid.security import Numbers
from ftrjax.market.book.auction import Auction, ByTier
from ftrjax.market.book.interior_point import sharpen
from ftrjax.market.book.products import Tiers
from ftrjax.market.book.screening import Screen
from ftrjax.market.book.simplex import Simplex
from ftrjax.market.book.smoothed_dual import SmoothedDual
from ftrjax.market.book.ties import MET, equal_shares, lowest_prices

LARGE = 2000  # tiers
BLURS = (0.3, 0.1, 0.03)  # in typical bids; less as fewer limits come in
FIRST_LIMITS = 256
MOST_ROUNDS = 60

log = logging.getLogger(__name__)


class Cleared(NamedTuple):
    is_solved: bool
    ties_are_settled: bool  # if not, the awards are optimal and their prices support them even so
    filled: ByTier  # MW
    price: Float[np.ndarray, " Q"]
    limits: Numbers
    shadow_price: Float[np.ndarray, " R"]


def clear_tiers(screen: Screen, tiers: Tiers) -> Cleared:
    """The awards of most value, with the lowest prices and equal fractions for equal bids."""
    nothing = np.zeros(len(tiers.mw)), np.zeros(len(screen.held)), np.zeros(0, int), np.zeros(0)
    if not len(tiers.mw):
        return Cleared(True, True, *nothing)
    auction = Auction(screen, tiers)
    start, limits, shadow = (
        _roughly(auction) if len(tiers.mw) > LARGE else (nothing[0], *nothing[2:])
    )
    margin = auction.margins(limits, shadow)
    near, far = np.split(np.argsort(np.abs(margin), kind="stable"), [max(LARGE, 2 * len(limits))])
    start[far] = (auction.width * (margin > 0))[far]

    def violated(move: ByTier, known: Numbers) -> Numbers:
        log.info("clearing within %s limits", f"{len(known):,}")
        return auction.violated(start + move, known)

    simplex = Simplex(auction, -start, auction.width - start, lambda new: auction.slack(new, start))
    simplex.add_tiers(near)
    simplex.add_limits(limits)
    simplex.start_near(margin, shadow)
    if not simplex.solve(violated, margin):
        return Cleared(False, False, *nothing)
    x, prices = np.clip(start + simplex.move, 0, auction.width), (simplex.limits, simplex.shadow)
    log.info("settling ties")
    if is_lowest := lowest_prices(simplex, x):
        prices = simplex.limits, simplex.shadow
    shared = equal_shares(auction, x, *prices)
    x = x if shared is None else shared
    near = np.minimum(MET / 10, auction.width / 4)
    filled = np.select([x < near, x > auction.width - near], [0, tiers.mw], x * auction.mw_unit)
    limits, shadow = prices[0], prices[1] * auction.price_unit
    settled = is_lowest and shared is not None
    return Cleared(
        True, settled, tiers.in_order(filled), auction.prices(limits, shadow), limits, shadow
    )


def _roughly(auction: Auction) -> tuple[ByTier, Numbers, np.ndarray]:
    """Awards near the optimum, and the limits that are near with their shadow prices."""
    x, limits, shadow = auction.width * (auction.value > 0), np.zeros(0, int), np.zeros(0)
    new, dropped, stage, sharp = auction.violated(x, limits), limits, 0, shadow
    for done in range(MOST_ROUNDS if len(new) else 0):
        log.info("round %d, after %s limits", done + 1, f"{len(limits):,}")
        new, blur = new[: max(len(limits), FIRST_LIMITS)], BLURS[min(stage, len(BLURS) - 1)]
        limits, shadow = np.append(limits, new), np.append(shadow, np.full(len(new), blur / 30))
        dual = SmoothedDual.of(auction, limits, blur)
        sharp = shadow = dual.solve(shadow)
        x = dual.filled(margin := dual.margins(shadow))
        is_near = (dual.slack(x) < 1 + dual.room / 20) | np.isin(limits, dropped)  # only once
        if is_last := stage == len(BLURS):
            nearest = np.argsort(np.abs(margin), kind="stable")
            count = max(int(np.sum(np.abs(margin) < 10 * blur)), 10 * len(limits))
            x, sharp = sharpen(dual, shadow, nearest[:count])
        new = auction.violated(x, limits, 1e-5 if is_last else blur)
        if is_last and not len(new):
            break
        stage += not is_last and len(new) <= len(limits) / 5
        dropped = np.append(dropped, limits[~is_near])
        limits, shadow, sharp = (each[is_near | is_last] for each in (limits, shadow, sharp))
    is_near = auction.slack(limits, x) < 0.1
    return x, limits[is_near], sharp[is_near]

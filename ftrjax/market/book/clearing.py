"""Clear one book by row generation: limits join its linear program as they are violated.

The simplex method gives the answer. In a large book it would spend its time on bids far from their
price, so Newton's method on a smoothed book first finds the few that are near it, and the limits that bind.
"""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ftrjax.grid.security import Numbers
from ftrjax.market.book.auction import Auction, ByTier
from ftrjax.market.book.products import Tiers
from ftrjax.market.book.screening import Screen
from ftrjax.market.book.simplex import Simplex
from ftrjax.market.book.ties import MET, equal_shares, lowest_prices

LARGE = 2000  # tiers
RAMPS = (1, 0.2, 0.04, 0.008, 0.002)  # in typical bids; shorter as fewer limits come in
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
    auction, count = Auction(screen, tiers), len(tiers.mw)
    start, limits, queue, first = nothing[0], nothing[2], np.arange(count), count
    if count > LARGE:
        start, limits, queue, first = _roughly(auction)

    def violated(move: ByTier, known: Numbers) -> Numbers:
        log.info("clearing: %s limits", f"{len(known):,}")
        return auction.violated(start + move, known)

    simplex = Simplex(auction, -start, auction.width - start, lambda new: auction.slack(new, start))
    simplex.add_tiers(queue[:first])
    simplex.add_limits(limits)
    if not simplex.solve(violated, queue):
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


def _roughly(auction: Auction) -> tuple[ByTier, Numbers, np.ndarray, int]:
    """Awards near the optimum, the limits that are near, the tiers by their distance from their
    price, and how many of those to begin with."""
    x, everyone = auction.width * (auction.value > 0), np.arange(len(auction.value))
    limits, shadow, stage = np.zeros(0, int), np.zeros(0), 0
    new = auction.violated(x, limits)
    for done in range(MOST_ROUNDS if len(new) else 0):
        log.info("round %d: %s limits bind or nearly", done + 1, f"{len(limits):,}")
        new, ramp = new[: max(len(limits), FIRST_LIMITS)], RAMPS[stage]
        limits, shadow = np.append(limits, new), np.append(shadow, np.full(len(new), ramp / 100))
        program = auction.smoothed(x, everyone, limits, ramp)
        program = program._replace(value=program.value + ramp / 2)
        product = ramp * max(ramp * len(x) / len(limits) / 1000, 0.01)
        shadow = program.solve(shadow, product, ramp / 10)
        x = program.filled(shadow)
        new = auction.violated(x, limits, ramp / 10)
        is_near = program.slack(x) < min(10 * ramp, 0.05) * (1 + program.room)
        limits, shadow = limits[is_near], shadow[is_near]
        if len(new) <= len(limits) / 5:
            if stage == len(RAMPS) - 1:
                break
            stage += 1
    distance = np.abs(auction.margins(limits, shadow))
    first = max(int(np.sum(distance < RAMPS[stage])), 2 * len(limits)) + 64
    return x, np.append(limits, new), np.argsort(distance, kind="stable"), first

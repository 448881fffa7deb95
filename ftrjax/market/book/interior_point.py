"""Mehrotra's primal-dual steps, from a smoothed book's solution to nearly the exact one.

Only the tiers near their price move, so the steps stay long. Shapes: n of those, R limits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ftrjax.market.book.auction import Auction, ByTier
from ftrjax.market.book.smoothed_dual import PRODUCT, ByLimit, SmoothedDual

MOST_STEPS = 40
TO_BOUNDARY = 0.99
GAP = 1e-9  # the mean product of the pairs at which to stop


class _Pairs(NamedTuple):
    """Three amounts, and then the price of each."""

    filled: Float[np.ndarray, " n"]
    rest: Float[np.ndarray, " n"]
    slack: ByLimit
    shortfall: Float[np.ndarray, " n"]  # of a tier's value under its price
    surplus: Float[np.ndarray, " n"]
    shadow: ByLimit

    def products(self) -> list[np.ndarray]:
        return [amount * price for amount, price in zip(self[:3], self[3:], strict=True)]

    def gap(self) -> float:
        return float(np.concatenate(self.products()).mean())

    def moved(self, step: "_Pairs") -> "_Pairs":
        """As far as all stay positive. Amounts and prices go their own lengths."""
        falls = [
            -np.min(change / now) / TO_BOUNDARY for now, change in zip(self, step, strict=True)
        ]
        lengths = [1 / max(1, *falls[:3])] * 3 + [1 / max(1, *falls[3:])] * 3
        return _Pairs(
            *(now + k * change for now, k, change in zip(self, lengths, step, strict=True))
        )


def sharpen(dual: SmoothedDual, shadow: ByLimit, near: np.ndarray) -> tuple[ByTier, ByLimit]:
    """Awards and shadow prices without the blur. Tiers that are not `near` go to a bound."""
    auction, margin = dual.auction, dual.margins(shadow)
    x, filled, width = auction.width * (margin > 0), dual.filled(margin)[near], auction.width[near]
    x[near] = filled
    hypot, slack = np.hypot(margin[near], dual.blur), dual.slack(x)
    slack = np.maximum(slack, 10 * PRODUCT * dual.blur / shadow)
    prices = (hypot - margin[near]) / 2, (hypot + margin[near]) / 2, shadow
    point = _Pairs(filled, width - filled, slack, *prices)
    for _ in range(MOST_STEPS):
        x[near] = point.filled
        if point.gap() < GAP:
            break
        try:
            point = _step(auction, dual, near, point, point.slack - dual.slack(x))
        except np.linalg.LinAlgError:
            break
    return x, point.shadow


def _step(
    auction: Auction, dual: SmoothedDual, near: np.ndarray, point: _Pairs, excess: ByLimit
) -> _Pairs:
    filled, rest, slack, shortfall, surplus, shadow = point
    totals, give = auction.totals[:, near], 1 / (shortfall / filled + surplus / rest)
    margin = auction.value[near] - (shadow @ dual.rows) @ totals
    solve = dual.newton_solver(near, give, slack / shadow)

    def toward(*products: np.ndarray) -> _Pairs:
        """The Newton step to these products of the pairs."""
        low, high, limit = products[0] / filled, products[1] / rest, products[2] / shadow
        free = give * (low - high + margin)
        d_shadow = solve(excess + dual.rows @ (totals @ free) + limit - slack)
        move = free - give * ((d_shadow @ dual.rows) @ totals)
        d_prices = low - shortfall * (1 + move / filled), high - surplus * (1 - move / rest)
        return _Pairs(move, -move, limit - slack * (1 + d_shadow / shadow), *d_prices, d_shadow)

    plain, gap = toward(*np.zeros((3, 1))), point.gap()
    target = gap * (point.moved(plain).gap() / gap) ** 2
    return point.moved(toward(*(target - product for product in plain.products())))
